"""Makes the same random calls to Quintet and to moto, and compares the answers.

Usage: sqs_likeness.py MOTO_URL SEED. The calls keep clear of the differences that docs/sqs.md lists.
"""

import json
import os
import random
import sys

import boto3
from botocore.exceptions import ClientError

CALLS = 1000
QUEUES = ["jobs", "jobs-2", "mail", "orders.fifo"]
COUNTS = [
    f"ApproximateNumberOfMessages{state}" for state in ["", "NotVisible", "Delayed"]
]
SETTINGS = ["VisibilityTimeout", "DelaySeconds", "ReceiveMessageWaitTimeSeconds"]
# Ids, times and sentences are each server's own, so only their presence is compared.
OPAQUE = {"MessageId", "ReceiptHandle", "SequenceNumber", "SentTimestamp", "Message"}

dice = random.Random(sys.argv[2])


class Server:
    def __init__(self, url):
        self.url = url
        self.client = boto3.client("sqs", endpoint_url=url)
        self.handles = {}

    def call(self, operation, queue, fields):
        """In `fields`, a body stands for its receipt handle."""
        fields = json.loads(json.dumps(fields), object_hook=self.with_handle)
        if queue:
            fields["QueueUrl"] = f"{self.url}/123456789012/{queue}"
        try:
            answer = getattr(self.client, operation)(**fields)
        except ClientError as error:
            return error.response["Error"]["Code"]
        for message in answer.get("Messages", []):
            self.handles[message["Body"]] = message["ReceiptHandle"]
        del answer["ResponseMetadata"]
        return comparable(answer)

    def with_handle(self, fields):
        if handle := self.handles.get(fields.get("ReceiptHandle")):
            fields["ReceiptHandle"] = handle
        return fields


def comparable(value, name=""):
    if name in OPAQUE:
        return "given"
    if name.startswith("QueueUrl") and isinstance(value, str):
        return value.rsplit("/", 1)[1]
    if isinstance(value, dict):
        return {
            key: comparable(it, key) for key, it in value.items() if it not in ([], {})
        }
    if isinstance(value, list):
        items = [comparable(it, name) for it in value]
        return sorted(items) if name == "QueueUrls" else items
    return value


class Player:
    def __init__(self):
        self.servers = [Server(os.environ["AWS_ENDPOINT_URL"]), Server(sys.argv[1])]
        self.calls = 0
        self.sent = 0
        # The bodies that are in flight, for each queue that exists.
        self.held = {}
        self.purged = set()

    def call(self, operation, queue=None, **fields):
        self.calls += 1
        ours, theirs = (it.call(operation, queue, fields) for it in self.servers)
        assert ours == theirs, (
            f"call {self.calls}: {operation} {queue} {fields}\nQuintet: {ours}\nmoto:    {theirs}"
        )
        return ours

    def message(self, queue):
        self.sent += 1
        fields = {"MessageBody": f"größe <{self.sent}> & 日本"}
        attributes = {
            "text": {"DataType": "String", "StringValue": "naïve"},
            "size.x": {"DataType": "Number", "StringValue": str(self.sent)},
            "size.y": {"DataType": "Number.float", "StringValue": "1.5"},
            "bytes": {"DataType": "Binary", "BinaryValue": "\0ÿ"},
        }
        if chosen := dice.sample(sorted(attributes), dice.randrange(4)):
            fields["MessageAttributes"] = {name: attributes[name] for name in chosen}
        if queue.endswith(".fifo"):
            fields["MessageGroupId"] = dice.choice("abc")
            fields["MessageDeduplicationId"] = str(self.sent)
        elif dice.random() < 0.1:
            fields["DelaySeconds"] = 900
        return fields

    def release(self, queue, most):
        held = self.held[queue]
        bodies = dice.sample(held, min(len(held), most))
        self.held[queue] = [body for body in held if body not in bodies]
        return [{"ReceiptHandle": body} for body in bodies]

    def batch(self, operation, queue, entries):
        ids = [str(at) for at in range(len(entries))]
        if operation == "send_message_batch" and len(ids) > 1 and dice.random() < 0.1:
            ids[0] = dice.choice([ids[1], "no blanks"])
        entries = [{"Id": id, **entry} for id, entry in zip(ids, entries)]
        self.call(operation, queue, Entries=entries)

    def manage(self, queue):
        match dice.randrange(9):
            case 0 | 1:
                attributes = {"VisibilityTimeout": dice.choice(["600", "700"])}
                if queue.endswith(".fifo"):
                    attributes["FifoQueue"] = "true"
                self.call("create_queue", QueueName=queue, Attributes=attributes)
                self.held.setdefault(queue, [])
            case 2:
                self.call("get_queue_url", QueueName=queue)
            case 3:
                self.call("list_queues", QueueNamePrefix=dice.choice("jmox"))
            case 4:
                names = dice.sample([*COUNTS, *SETTINGS], 4)
                names += ["Colour"] * (dice.random() < 0.1)
                self.call("get_queue_attributes", queue, AttributeNames=names)
            case 5:
                attributes = {"VisibilityTimeout": dice.choice(["600", "700"])}
                self.call("set_queue_attributes", queue, Attributes=attributes)
            case 6:
                self.call("tag_queue", queue, Tags={dice.choice("abc"): "größe"})
                self.call("untag_queue", queue, TagKeys=[dice.choice("abc")])
                self.call("list_queue_tags", queue)
            case 7 if dice.random() < 0.3:
                self.call("delete_queue", queue)
                self.held.pop(queue, None)
                self.purged.discard(queue)
            case 8 if queue in self.held.keys() - self.purged:
                self.call("purge_queue", queue)
                self.held[queue].clear()
                self.purged.add(queue)

    def work(self, queue):
        match dice.randrange(9):
            case 0:
                self.call("send_message", queue, **self.message(queue))
            case 1:
                entries = [self.message(queue) for _ in range(dice.randrange(6))]
                # moto forgets an id once its message has gone, so only a batch repeats one.
                if queue.endswith(".fifo") and entries and dice.random() < 0.5:
                    entries.append({**entries[0], "MessageBody": "a duplicate"})
                self.batch("send_message_batch", queue, entries)
            case 2 | 3:
                answer = self.call(
                    "receive_message",
                    queue,
                    MaxNumberOfMessages=dice.randint(1, 4),
                    MessageSystemAttributeNames=[
                        "ApproximateReceiveCount",
                        "MessageGroupId",
                        "SentTimestamp",
                    ],
                    MessageAttributeNames=["All"],
                )
                self.held[queue] += [it["Body"] for it in answer.get("Messages", [])]
            case 4:
                for entry in self.release(queue, 1):
                    self.call("delete_message", queue, **entry)
            case 5 if self.held[queue]:
                self.batch("delete_message_batch", queue, self.release(queue, 3))
            case 6:
                for entry in self.release(queue, 1):
                    self.call(
                        "change_message_visibility", queue, VisibilityTimeout=0, **entry
                    )
            case 7 if self.held[queue]:
                entries = [
                    {"ReceiptHandle": body, "VisibilityTimeout": 800}
                    for body in self.held[queue][:3]
                ]
                self.batch("change_message_visibility_batch", queue, entries)
            case 8:
                self.call("delete_message", queue, ReceiptHandle="nonsense")


player = Player()
while player.calls < CALLS:
    name = dice.choice(QUEUES)
    if name in player.held and dice.random() < 0.7:
        player.work(name)
    else:
        player.manage(name)
print(CALLS, "calls were answered alike")
