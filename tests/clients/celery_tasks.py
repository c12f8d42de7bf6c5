"""Tasks that note each run in the file $DONE."""

import os
import time
from pathlib import Path

from celery import Celery

DONE = Path(os.environ["DONE"])
app = Celery(
    broker=os.environ["AWS_ENDPOINT_URL"].replace("http://", "sqs://app:secret@"),
    broker_transport_options={
        "visibility_timeout": int(os.environ["VISIBILITY"]),
        "wait_time_seconds": 1,
        "polling_interval": 0.02,
    },
    task_acks_late=True,
    worker_prefetch_multiplier=20,
)


@app.task
def note(word):
    with DONE.open("a") as file:
        print(word, file=file)


@app.task(bind=True)
def flaky(self):
    note(f"attempt {self.request.retries}")
    if self.request.retries < 2:
        raise self.retry(countdown=0.1)


@app.task
def slow():
    note("begun")
    while not DONE.with_name("go").exists():
        time.sleep(0.02)
    note("finished")
