"""Logs 50 records through a library. Arguments: loki|fluent PORT"""

import logging
import sys

import logging_loki
from fluent import sender

library, port = sys.argv[1:]
if library == "loki":
    url = f"http://127.0.0.1:{port}/loki/api/v1/push"
    logger = logging.getLogger("checkout")
    logger.addHandler(logging_loki.LokiHandler(url, tags={"app": "shop"}, version="1"))
    for number in range(50):
        logger.error("record %d", number)
else:
    fluent = sender.FluentSender(
        "shop", "127.0.0.1", int(port), nanosecond_precision=True
    )
    for number in range(50):
        assert fluent.emit("checkout", {"message": f"record {number}", "order": number})
    fluent.close()
