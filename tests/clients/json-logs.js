// Prints one error through each of two libraries. Argument: a trace id.

import pino from "pino";
import winston from "winston";

const fields = { trace_id: process.argv[2], order: 7 };

pino(pino.destination({ sync: true })).error({ service: "pino", ...fields }, "payment failed");

winston
  .createLogger({
    format: winston.format.combine(winston.format.timestamp(), winston.format.json()),
    defaultMeta: { service: "winston" },
    transports: [new winston.transports.Console()],
  })
  .error("payment failed", fields);
