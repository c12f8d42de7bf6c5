// Brokers for the browser tests. tests/broker/web.rs passes the binary's path in QUINTET.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

assert(process.env.QUINTET, "run this with `tests/run web`");

/** The tests' own requests have this token, which has every right. */
const GOD = "open sesame";

/** Gives a browser without a token every right too. */
export const OPEN = `[[user]]
name = "anonymous"
send = ["queue:*", "room:*"]
receive = ["queue:*", "room:*"]
admin = ["queue:*", "room:*"]
`;

/** A broker at `origin`. */
export class Api {
  constructor(origin) {
    this.origin = origin;
  }

  async call(method, path, body) {
    const headers = { Authorization: `Bearer ${GOD}`, Connection: "close" };
    const response = await fetch(`${this.origin}/v1/${path}`, { method, headers, body });
    const answer = await response.json();
    assert.equal(response.status, 200, JSON.stringify(answer));
    return answer;
  }

  get(path) {
    return this.call("GET", path);
  }

  /** `to` is `queues/NAME` or `rooms/NAME`. */
  put(to, lines, query = "") {
    return this.call("POST", `${to}/batch?${query}`, lines.join("\n"));
  }

  /** Makes dead letters of these, in a queue that has a `dead_letter`. */
  async bury(queue, bodies, error = "exit code 3") {
    await this.put(`queues/${queue}`, bodies);
    for (let left = bodies.length; left > 0; left -= 1000) {
      const { messages } = await this.call("POST", `queues/${queue}/take?lease=30&max=1000`);
      await this.call("POST", `queues/${queue}/nack?dead=true`, JSON.stringify({ ids: messages.map(({ id }) => id), error }));
    }
  }

  async bodies(queue) {
    return (await this.get(`queues/${queue}/messages?max=1000`)).messages.map(({ body }) => body);
  }
}

export class Broker extends Api {
  #directory = mkdtempSync(join(tmpdir(), "quintet-"));
  #child;

  /** No other test has this host, so none takes the port during a restart. */
  static async start(config) {
    const broker = new Broker("http://127.0.32.1:0");
    writeFileSync(join(broker.#directory, "quintet.toml"), config);
    await broker.resume();
    return broker;
  }

  async resume() {
    const listeners = `http=${new URL(this.origin).host},ops=127.0.0.1:0`;
    const args = ["serve", "--log-format", "json", "--config", "quintet.toml", "--listen", listeners];
    this.#child = spawn(process.env.QUINTET, args, { cwd: this.#directory, env: { god_token: GOD }, stdio: ["ignore", "ignore", "pipe"] });
    const log = [];
    for await (const line of createInterface({ input: this.#child.stderr })) {
      const { message, listener, address } = JSON.parse(line);
      if (message === "listening") this[listener === "ops" ? "ops" : "origin"] = `http://${address}`;
      if (message === "ready") return this.#child.stderr.resume();
      log.push(line);
    }
    throw new Error(`the broker exited at start: ${log.join("\n")}`);
  }

  signal(name) {
    this.#child.kill(name);
  }

  async kill() {
    if (this.#child.kill("SIGKILL")) await once(this.#child, "exit");
  }

  async remove() {
    await this.kill();
    rmSync(this.#directory, { recursive: true });
  }
}

export function logLine(number) {
  const level = number % 50 === 7 ? "error" : "info";
  return JSON.stringify({ level, service: ["shop", "pay"][number % 2], msg: `line ${number}`, http: { path: `/a b/${number % 3}*` } });
}

export function numbered(count, make = String, first = 0) {
  return Array.from({ length: count }, (_, at) => make(first + at));
}
