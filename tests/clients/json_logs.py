"""Prints one error through each of two libraries. Argument: a trace id."""

import logging
import sys

import structlog
from pythonjsonlogger.json import JsonFormatter

fields = {"trace_id": sys.argv[1], "order": 7}

handler = logging.StreamHandler(sys.stdout)
handler.setFormatter(JsonFormatter("%(levelname)s %(message)s", timestamp=True))
logger = logging.getLogger("checkout")
logger.addHandler(handler)
logger.error("payment failed", extra={"service": "logging", **fields})

structlog.configure(
    processors=[
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.JSONRenderer(),
    ]
)
structlog.get_logger().error("payment failed", service="structlog", **fields)
