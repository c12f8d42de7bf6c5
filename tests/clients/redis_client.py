"""Uses a list and a channel through redis-py. Arguments: PROTOCOL PORT"""

import sys

import redis

client = redis.Redis(
    "127.0.0.1", int(sys.argv[2]), protocol=int(sys.argv[1]), decode_responses=True
)
listener = client.pubsub()
listener.psubscribe("news.*")
listener.get_message(timeout=10)
print(
    client.rpush("q", "a", "b"),
    *client.pipeline().rpush("q", "c").rpush("q", "d").execute(),
    client.lpop("q"),
    client.blpop(["none", "q"], 1)[1],
    client.publish("news.today", "hello"),
    listener.get_message(timeout=10)["data"],
)
