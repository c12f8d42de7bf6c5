"""Logs through the OpenTelemetry SDK. Arguments: TRANSPORT ENDPOINT COUNT [gzip]"""

import sys
import time

import grpc
from opentelemetry.exporter.otlp.proto.grpc import log_exporter as over_grpc
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http import log_exporter as over_http
from opentelemetry.logs import SeverityNumber
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.resources import Resource

BATCH = 512

transport, endpoint, count, *options = sys.argv[1:]
if transport == "grpc":
    compression = grpc.Compression.Gzip if options else None
    exporter = over_grpc.OTLPLogExporter(endpoint, compression=compression)
else:
    compression = Compression.Gzip if options else None
    exporter = over_http.OTLPLogExporter(f"{endpoint}/v1/logs", compression=compression)

export_once = exporter.export


def export_until_confirmed(batch):
    for _ in range(100):
        result = export_once(batch)
        if result.name == "SUCCESS":
            break
        time.sleep(0.1)
    return result


exporter.export = export_until_confirmed
provider = LoggerProvider(Resource.create({"service.name": "shop"}))
provider.add_log_record_processor(BatchLogRecordProcessor(exporter))
logger = provider.get_logger("checkout")
for number in range(int(count)):
    logger.emit(
        body=f"record sdk {number}",
        severity_number=SeverityNumber.WARN,
        attributes={"order": number, "tags": ["a", "b"]},
    )
    if number % BATCH == BATCH - 1:
        provider.force_flush(120_000)
provider.shutdown()
