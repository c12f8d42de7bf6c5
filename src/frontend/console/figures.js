// The overviews of a broker's processes, added up.

/**
 * @typedef {{name: string, depth?: number, leased?: number, delayed?: number, bytes?: number, paused: boolean}} QueueRow
 * @typedef {{name: string, subscribers: number, messages: number | null, bytes: number | null}} RoomRow
 * @typedef {{name: string, queue: string, state: string, since: string, delivered: number, rejected: number,
 *   partly_stored: number, failure: string | null, last_refusal?: {text: string, time: string}}} Sink
 * @typedef {{limit: string, available: number, used_ratio: number, full_in_seconds: number | null}} Capacity
 * @typedef {{name: string, limit: string, most: number, has: number, has_refused: boolean}} FullQueue
 * @typedef {{name: string, stream: string, lag: number, share?: number, age_seconds?: number}} Reader
 * @typedef {[time: number, received: number, delivered: number, depth: number | null]} Point
 * @typedef {{version: string, user: string | null, process: string, time: string, uptime_seconds: number, unready: string[],
 *   storage: string, capacity: Capacity[], connections: Record<string, number>, received: number, delivered: number,
 *   depth: number, total_depth: number, dropped: Record<string, number>, refused: Record<string, number>, sinks: Sink[], full: FullQueue[], behind: Reader[],
 *   listed: {queues: QueueRow[], rooms: RoomRow[]}, history: Point[] | null, replicas?: (Overview | null)[]}} Overview
 * @typedef {ReturnType<typeof combine>} Figures
 */

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string | number} keyOf
 * @param {(a: T, b: T) => T} merge
 */
function merged(items, keyOf, merge) {
  /** @type {Map<string | number, T>} */
  const all = new Map();
  for (const item of items) {
    const earlier = all.get(keyOf(item));
    all.set(keyOf(item), earlier === undefined ? item : merge(earlier, item));
  }
  return [...all.values()];
}

/**
 * `a`, with the numbers of `b` added to its own.
 * @template {object} T
 * @param {T} a
 * @param {T} b
 * @returns {T}
 */
function added(a, b) {
  const numbers = Object.entries(b).filter(([, value]) => typeof value === "number");
  return { ...a, ...Object.fromEntries(numbers.map(([key, value]) => [key, value + (Reflect.get(a, key) ?? 0)])) };
}

/** Only the replica that runs a sink knows how it is doing. */
const urgency = (/** @type {Sink} */ sink) => (sink.failure ? Infinity : Date.parse(sink.since) * Math.sign(sink.delivered));

const nameOf = (/** @type {{name: string}} */ item) => item.name;

/**
 * @param {Overview} own
 * @param {Overview[]} earlier The processes as they were last seen. A rate never spans a restart.
 */
export function combine(own, earlier) {
  const processes = [own, ...(own.replicas ?? []).filter((other) => other !== null)];
  const rate = (/** @type {"received" | "delivered"} */ counter) => {
    const rates = processes.map((now) => {
      const before = earlier.find((it) => it.process === now.process && it.uptime_seconds < now.uptime_seconds);
      if (before) return (now[counter] - before[counter]) / (now.uptime_seconds - before.uptime_seconds);
      return now.history?.at(-1)?.[counter === "received" ? 1 : 2] ?? 0;
    });
    return rates.reduce((a, b) => a + b);
  };
  /** @type {(a: Point, b: Point) => Point} */
  const addPoints = (a, b) => [a[0], a[1] + b[1], a[2] + b[2], a[3] === null || b[3] === null ? null : a[3] + b[3]];
  const byName = (/** @type {{name: string}} */ a, /** @type {{name: string}} */ b) => (a.name < b.name ? -1 : 1);
  return {
    own,
    processes,
    silent: 1 + (own.replicas?.length ?? 0) - processes.length,
    now: Date.parse(own.time),
    received: rate("received"),
    delivered: rate("delivered"),
    unready: [...new Set(processes.flatMap((it) => it.unready))],
    capacity: merged(processes.flatMap((it) => it.capacity), (it) => it.limit, (a, b) => (a.used_ratio < b.used_ratio ? b : a)),
    connections: processes.map((it) => it.connections).reduce(added),
    refused: processes.map((it) => it.refused).reduce(added),
    dropped: processes.map((it) => it.dropped).reduce(added),
    sinks: merged(processes.flatMap((it) => it.sinks), nameOf, (a, b) => (urgency(a) < urgency(b) ? added(b, a) : added(a, b))),
    full: processes.flatMap((it) => it.full),
    behind: merged(processes.flatMap((it) => it.behind), nameOf, (a, b) => ({ ...a, ...b })),
    queues: merged(processes.flatMap((it) => it.listed.queues), nameOf, added).sort((a, b) => (b.depth ?? 0) - (a.depth ?? 0) || byName(a, b)),
    rooms: merged(processes.flatMap((it) => it.listed.rooms), nameOf, added).sort(
      (a, b) => Number(a.messages === null) - Number(b.messages === null) || byName(a, b),
    ),
    history: merged(processes.flatMap((it) => it.history ?? []), (it) => it[0], addPoints).sort((a, b) => a[0] - b[0]),
  };
}
