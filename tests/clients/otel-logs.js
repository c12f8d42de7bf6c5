// Logs through the OpenTelemetry SDK. Arguments: TRANSPORT ENDPOINT COUNT [gzip]

import { resourceFromAttributes } from "@opentelemetry/resources";
import { BatchLogRecordProcessor, LoggerProvider } from "@opentelemetry/sdk-logs";

const WARN = 13;

const [transport, endpoint, count, compression] = process.argv.slice(2);
const { OTLPLogExporter } = await import(`@opentelemetry/exporter-logs-otlp-${transport}`);
const exporter = new OTLPLogExporter({ url: transport === "grpc" ? endpoint : `${endpoint}/v1/logs`, compression });
const provider = new LoggerProvider({
  resource: resourceFromAttributes({ "service.name": "shop" }),
  processors: [new BatchLogRecordProcessor({ exporter })],
});
const logger = provider.getLogger("checkout");
for (let order = 0; order < Number(count); order++) {
  logger.emit({ body: `record sdk ${order}`, severityNumber: WARN, attributes: { order, tags: ["a", "b"] } });
}
await provider.shutdown();
