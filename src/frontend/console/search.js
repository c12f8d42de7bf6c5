// One search of a stream: its newest lines, its matches over time, and what arrives afterwards.
//
// The broker does a bounded amount of work for each request, so a search is many requests, and can be cancelled
// between any two. Matches are counted first, and lines are fetched only where the counts have found some.

import { PREVIEW, call, isFinal, pathOf, sleep } from "./api.js";

/** @typedef {import("./api.js").Message & {offset: number, fields: Record<string, string>}} Line */

/** How many lines are fetched at a time, and how many are kept while it follows. */
const PAGE = 100;
const KEPT = 300;

const FOLLOW_MS = 1000;

const UNITS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const STEP_SECONDS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400];
const BARS = 100;

/**
 * Milliseconds since 1970.
 * @param {string} text A time, or a duration that means so long ago.
 * @param {number} now
 */
function readTime(text, now) {
  const [, amount, unit] = /^(\d+)([smhd])$/.exec(text) ?? [];
  const time = unit ? now - Number(amount) * UNITS[/** @type {keyof typeof UNITS} */ (unit)] : Date.parse(text);
  if (Number.isNaN(time)) throw new Error(`"${text}" is neither a time nor a duration such as 15m.`);
  return Math.max(time, 0);
}

export class Search {
  /** @type {Line[]} The newest first, without gaps. */
  lines = [];
  /** @type {number | null} The offset from which older lines are looked for. */
  older = null;
  /** @type {Map<number, number>} */
  counts = new Map();
  step = 1000;
  from = 0;
  to = 0;
  matches = 0;
  /** @type {number | null} From 0 to 1, while it looks through history. */
  progress = 0;
  isCancelled = false;
  /** The new matches that are not among the lines yet, and those that have been passed over for newer ones. */
  unseen = 0;
  skipped = 0;
  isPaused = false;
  /** @type {unknown} */
  error;

  #path;
  #changed;
  /** @type {import("./api.js").Query} */
  #query = {};
  #first = 0;
  #next = 0;
  #closed = new AbortController();
  #looking = new AbortController();

  /**
   * @param {string} room
   * @param {() => void} changed
   */
  constructor(room, changed) {
    this.#path = pathOf("rooms", room);
    this.#changed = changed;
  }

  /**
   * @param {{since: string, until: string, where: string}} options
   * @param {number} now By the broker's clock.
   */
  start({ since, until, where }, now) {
    return this.#look(async (signal) => {
      const [from, to] = [since === "all" ? 0 : readTime(since, now), until ? readTime(until, now) : now];
      if (from >= to) throw new Error("This time ends before it begins.");
      const range = { since: new Date(from).toISOString(), until: until && new Date(to).toISOString() };
      this.#query = { ...range, where };
      const stream = await call(this.#path, { signal: this.#closed.signal });
      this.to = to;
      this.from = Math.max(from, Math.min(now - 1000 * stream.age_seconds, to - UNITS.m));
      this.step = 1000 * (STEP_SECONDS.find((seconds) => 1000 * seconds * BARS >= to - this.from) ?? 86_400);
      this.#next = stream.next;
      this.older = stream.next > stream.first ? stream.next - 1 : null;
      const newest = this.older;
      if (!until) this.#follow();
      await this.#fetchOlder(signal);
      const oldest = await call(`${this.#path}/messages`, { query: { ...range, max: 1, preview: 0 }, signal });
      this.#first = oldest.messages[0]?.offset ?? stream.first;
      if (newest !== null) await this.#countHistory(newest, signal);
    });
  }

  /** It pauses, since new lines would push the old ones out again. */
  showOlder() {
    this.isPaused = true;
    const [wanted, start] = [this.lines.length + PAGE, this.older ?? 0];
    return this.#look(async (signal) => {
      while (this.older !== null && this.lines.length < wanted) {
        await this.#fetchOlder(signal);
        this.#advance(start, this.older ?? 0);
      }
    });
  }

  /** @param {boolean} isPaused */
  setPaused(isPaused) {
    this.isPaused = isPaused;
    this.#changed();
  }

  cancel() {
    this.isCancelled = true;
    this.#looking.abort();
  }

  close() {
    this.#looking.abort();
    this.#closed.abort();
  }

  /**
   * @param {number} offset
   * @returns {Promise<Line>}
   */
  async fetchWhole(offset) {
    const [line] = (await call(`${this.#path}/messages`, { query: { offset, max: 1 } })).messages;
    if (line?.offset !== offset) throw new Error("This line has left the stream.");
    return line;
  }

  /** @param {(signal: AbortSignal) => Promise<void>} work */
  async #look(work) {
    const { signal } = (this.#looking = new AbortController());
    this.progress = 0;
    this.error = undefined;
    this.#changed();
    await work(signal).catch((error) => signal.aborted || (this.error = error));
    this.progress = null;
    this.#changed();
  }

  /**
   * @param {number} start
   * @param {number} offset
   */
  #advance(start, offset) {
    this.progress = Math.min((start - offset) / Math.max(start - this.#first, 1), 1);
    this.#changed();
  }

  /**
   * @param {string} part
   * @param {import("./api.js").Query} query
   * @param {AbortSignal} signal
   */
  #get(part, query, signal) {
    return call(`${this.#path}/${part}`, { query: { ...this.#query, ...query }, signal });
  }

  /**
   * @param {number} offset
   * @param {number} max
   * @param {AbortSignal} signal
   * @returns {Promise<{messages: Line[], next: number, end: boolean}>}
   */
  #readBack(offset, max, signal) {
    return this.#get("messages", { order: "newest", offset, max, preview: PREVIEW, fields: true }, signal);
  }

  /**
   * Adds one page of counts.
   * @param {number} offset
   * @param {string} order
   * @param {AbortSignal} signal
   * @returns {Promise<{found: number, next: number, end: boolean}>}
   */
  async #count(offset, order, signal) {
    const { buckets, next, end } = await this.#get("histogram", { offset, order, step: `${this.step}ms` }, signal);
    let found = 0;
    for (const { time, count } of buckets) {
      this.counts.set(Date.parse(time), (this.counts.get(Date.parse(time)) ?? 0) + count);
      found += count;
    }
    this.matches += found;
    return { found, next, end };
  }

  /** @param {AbortSignal} signal */
  async #fetchOlder(signal) {
    const offset = this.older;
    if (offset === null) return;
    const page = await this.#readBack(offset, PAGE, signal);
    // New lines may have replaced those that this page follows.
    if (this.older !== offset) return;
    this.lines = [...this.lines, ...page.messages];
    this.older = page.end ? null : page.next;
    this.#changed();
  }

  /**
   * @param {number} newest
   * @param {AbortSignal} signal
   */
  async #countHistory(newest, signal) {
    for (let offset = newest; offset >= 0; ) {
      const { found, next, end } = await this.#count(offset, "newest", signal);
      const below = end ? -1 : next;
      const isAbove = () => this.older !== null && this.older > below;
      if (found === 0 && isAbove() && Number(this.older) <= offset) this.older = end ? null : below;
      while (isAbove() && this.lines.length < PAGE) await this.#fetchOlder(signal);
      offset = below;
      this.#advance(newest, offset);
    }
  }

  async #follow() {
    const { signal } = this.#closed;
    while (!signal.aborted) {
      try {
        const began = Date.now();
        const { found, next, end } = await this.#count(this.#next, "oldest", signal);
        this.unseen += found;
        this.#next = next;
        if (!end) continue;
        if (this.unseen > 0 && !this.isPaused) await this.#showUnseen(signal);
        this.#changed();
        await sleep(FOLLOW_MS);
        this.to += Date.now() - began;
      } catch (error) {
        // The page already says so if the broker is away.
        if (isFinal(error)) {
          this.error = error;
          return this.#changed();
        }
        await sleep(FOLLOW_MS);
      }
    }
  }

  /** @param {AbortSignal} signal */
  async #showUnseen(signal) {
    const wanted = Math.min(this.unseen, PAGE);
    /** @type {Line[]} */
    const fresh = [];
    for (let page = { next: this.#next - 1, end: false }; fresh.length < wanted && !page.end; ) {
      const read = await this.#readBack(page.next, wanted - fresh.length, signal);
      fresh.push(...read.messages);
      page = read;
    }
    if (this.isPaused) return;
    const hasGap = this.unseen > fresh.length;
    const all = hasGap ? fresh : [...fresh, ...this.lines];
    this.skipped += this.unseen - fresh.length;
    this.unseen = 0;
    this.lines = all.slice(0, KEPT);
    const last = this.lines.at(-1)?.offset ?? 0;
    if (hasGap || all.length > KEPT) this.older = last > 0 ? last - 1 : null;
  }
}
