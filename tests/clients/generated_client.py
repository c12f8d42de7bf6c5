"""Sends with headers, takes and acknowledges, by the package that openapi-python-client has made."""

import importlib
import io
import os
import pkgutil

import quintet_client.api.default as operations
from quintet_client import Client
from quintet_client.api.default import ack, send, send_batch, take, update_policy
from quintet_client.models import AckBody, PolicyKeys
from quintet_client.types import File

for operation in pkgutil.iter_modules(operations.__path__):
    importlib.import_module(f"{operations.__name__}.{operation.name}")

client = Client(os.environ["QUINTET_URL"], raise_on_unexpected_status=True)
assert update_policy.sync(
    "a/b", client=client, body=PolicyKeys(ordered=True)
).stored.ordered
options = {"client": client, "header": ["first=a=b", "second=c&d"], "group": "g"}
send.sync("a/b", body=File(io.BytesIO(b"one")), **options)
send_batch.sync("a/b", body=["two"], **options)
messages = take.sync("a/b", client=client, max_=9, lease="1m").messages
for message in messages:
    print(
        message.body,
        *(message.headers[name] for name in ["first", "second", "quintet.group"]),
    )
print(
    ack.sync("a/b", client=client, body=AckBody(ids=[it.id for it in messages])).settled
)
