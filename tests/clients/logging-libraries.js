// Logs 50 records through a library. Arguments: winston|winston-json|pino PORT

import pino from "pino";
import { pinoLoki } from "pino-loki";
import winston from "winston";
import LokiTransport from "winston-loki";

const [library, port] = process.argv.slice(2);
const options = { host: `http://127.0.0.1:${port}`, labels: { app: "shop" } };
const logFifty = (logger) => {
  for (let number = 0; number < 50; number++) logger.error(`record ${number}`);
};

if (library === "pino") {
  logFifty(pino(pinoLoki({ ...options, batching: false })));
} else {
  const json = library === "winston-json";
  const transport = new LokiTransport({ ...options, json, interval: 0.1, onConnectionError: console.error });
  logFifty(winston.createLogger({ transports: [transport] }));
  await transport.flush();
  process.exit(0);
}
