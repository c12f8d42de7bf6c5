"""Actors that note each run in the file $DONE. As a program, it sends their messages."""

import os
from pathlib import Path

import dramatiq
from dramatiq_sqs import SQSBroker

DONE = Path(os.environ["DONE"])
dramatiq.set_broker(
    SQSBroker(endpoint_url=os.environ["AWS_ENDPOINT_URL"], tags={"team": "shop"})
)


@dramatiq.actor(min_backoff=100, max_backoff=1000)
def note(word):
    with DONE.open("a") as file:
        print(word, file=file)
    if word == "flaky" and DONE.read_text().count(word) == 1:
        raise RuntimeError("the first attempt fails")


if __name__ == "__main__":
    note.send("plain")
    note.send("flaky")
    note.send_with_options(args=["delayed"], delay=1000)
