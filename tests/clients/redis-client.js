// Uses a list and a channel. Arguments: ioredis|redis PORT
import { Redis } from "ioredis";
import { createClient } from "redis";

const [library, port] = process.argv.slice(2);
const url = `redis://127.0.0.1:${port}`;
let hear;
const heard = new Promise((resolve) => {
  hear = resolve;
});
const said = [];

if (library === "ioredis") {
  const [client, listener] = [new Redis(url), new Redis(url)];
  listener.on("pmessage", (_pattern, _channel, message) => hear(message));
  await listener.psubscribe("news.*");
  said.push(await client.rpush("q", "a", "b"));
  const pushed = await client.multi().rpush("q", "c").rpush("q", "d").exec();
  said.push(...pushed.map(([, length]) => length), await client.lpop("q"));
  said.push((await client.blpop("none", "q", 1))[1]);
  said.push(await client.publish("news.today", "hello"), await heard);
  await Promise.all([client.quit(), listener.quit()]);
} else {
  const client = await createClient({ url }).connect();
  const listener = await client.duplicate().connect();
  await listener.pSubscribe("news.*", hear);
  said.push(await client.rPush("q", ["a", "b"]));
  said.push(...(await client.multi().rPush("q", "c").rPush("q", "d").exec()));
  said.push(await client.lPop("q"), (await client.blPop(["none", "q"], 1)).element);
  said.push(await client.publish("news.today", "hello"), await heard);
  await Promise.all([client.close(), listener.close()]);
}
console.log(said.join(" "));
