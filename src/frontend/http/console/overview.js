// The first page: the whole broker, and its queues.

import { call } from "./api.js";
import { DROPS, REFUSALS } from "./reasons.js";
import { button, card, chart, count, element, fill, note, queueLink, size, span, table } from "./view.js";

/**
 * @typedef {import("./api.js").Counts} Counts
 * @typedef {{name: string, queue: string, state: string, since: string, delivered: number, rejected: number,
 *   partly_stored: number, failure: string | null, last_refusal?: {text: string, time: string}}} Sink
 * @typedef {{version: string, user: string, uptime_seconds: number, unready: string[], storage: string,
 *   capacity: {limit: string, available: number, used_ratio: number}[], connections: Record<string, number>,
 *   received: number, delivered: number, dropped: Record<string, number>, refused: Record<string, number>,
 *   sinks: Sink[], queues: number, depth: number, deepest: Counts[]}} Overview
 */

const PAGE = 25;

/** @returns {import("./view.js").Page} */
export function overviewPage() {
  const perSecond = (/** @type {number} */ rate) => `${count(rate)}/s`;
  const [incoming, outgoing, depth] = [chart("In", perSecond), chart("Out", perSecond), chart("Ready messages", count)];
  const [about, notices, cards, deepest] = [note(""), element("div"), element("div", { class: "cards" }), element("div")];
  const deepestCard = card("Deepest queues", deepest);
  deepestCard.hidden = true;
  const list = queueList();
  /** @type {Overview | undefined} */
  let last;

  async function refresh() {
    /** @type {[Overview, void]} */
    const [now] = await Promise.all([call("overview"), list.refresh()]);
    const elapsed = now.uptime_seconds - (last?.uptime_seconds ?? Infinity);
    if (last && elapsed > 0) {
      incoming.add((now.received - last.received) / elapsed);
      outgoing.add((now.delivered - last.delivered) / elapsed);
    }
    last = now;
    depth.add(now.depth);
    const scope = now.storage === "cluster" ? " The figures above the list of queues are this replica's." : "";
    about.textContent = `Version ${now.version}, up for ${span(now.uptime_seconds)}, as ${now.user}.${scope}`;
    const warnings = now.unready.map((reason) => `Not ready: ${reason}.`);
    if (now.storage === "memory") warnings.push("Memory only: a restart loses every message. Add --data-dir to keep them.");
    fill(notices, ...warnings.map((text) => element("p", { class: "notice" }, text)));
    notices.hidden = warnings.length === 0;
    fill(cards, ...summary(now));
    deepestCard.hidden = now.queues <= PAGE;
    fill(deepest, queueTable(now.deepest));
  }

  const charts = element("div", { class: "cards" }, incoming.node, outgoing.node, depth.node);
  return { nodes: [element("h1", {}, "Overview"), about, notices, charts, cards, deepestCard, list.node], refresh };
}

/** @param {Sink} sink */
function describeSink({ name, queue, state, since, delivered, rejected, partly_stored: partly, failure, last_refusal: refusal }) {
  const when = (/** @type {string} */ moment) => new Date(moment).toLocaleString();
  const counts = `${count(delivered)} delivered, ${count(rejected)} rejected${partly > 0 ? `, ${count(partly)} partly stored` : ""}`;
  const source = queue.includes("*") ? queue : queueLink(queue);
  const cause = element("span", { class: "bad" }, failure ?? "");
  return [
    element("p", {}, `${name}, from `, source, `: ${state} since ${when(since)}; ${counts}. `, cause),
    ...(refusal ? [note(`Last refusal, at ${when(refusal.time)}: ${refusal.text}`)] : []),
  ];
}

/** @param {Overview} overview */
function summary({ capacity, connections, dropped, refused, sinks }) {
  const limits = capacity.flatMap(({ limit, available, used_ratio: used }) => [
    element("p", {}, `${size(available)} of ${limit}`),
    element("meter", { value: String(used), low: "0.75", high: "0.95", optimum: "0", "aria-label": `Share of ${limit} in use` }),
  ]);
  return [
    card("Room left", ...limits),
    card("Connected clients", tally(connections, {}, ["Protocol", "Clients"], "None.")),
    card("Refused", tally(refused, REFUSALS, ["Why", "Requests"], "Nothing has been refused.")),
    card("Dropped", tally(dropped, DROPS, ["Why", "Messages"], "Nothing has been dropped.")),
    ...(sinks.length > 0 ? [card("Sinks", ...sinks.flatMap(describeSink))] : []),
  ];
}

/**
 * @param {Record<string, number>} counts
 * @param {Record<string, string>} words
 * @param {string[]} titles
 * @param {string} nothing
 */
function tally(counts, words, titles, nothing) {
  const rows = Object.entries(counts).filter(([, value]) => value > 0);
  rows.sort(([, a], [, b]) => b - a);
  return rows.length === 0 ? note(nothing) : table(titles, rows.map(([key, value]) => [words[key] ?? key, count(value)]));
}

/** @param {Counts[]} queues */
function queueTable(queues) {
  const rows = queues.map(({ name, depth, leased, delayed, bytes }) => [
    queueLink(name),
    ...[depth, leased, delayed].map((value) => (value === undefined ? "–" : count(value))),
    bytes === undefined ? "–" : size(bytes),
  ]);
  return rows.length === 0 ? note("There are none.") : table(["Name", "Ready", "Leased", "Delayed", "Size"], rows);
}

/** The queues by name, a page at a time. */
function queueList() {
  const prefix = element("input", { type: "search", placeholder: "Name starts with", "aria-label": "Name starts with" });
  const rows = element("div");
  /** Where each page up to the current one starts. */
  let starts = [""];
  let [next, asked] = ["", 0];
  const turn = (/** @type {string[]} */ to) => {
    starts = to;
    // The next refresh of the page shows a failure.
    refresh().catch(() => {});
  };
  const [back, forward] = [button("Previous", () => turn(starts.slice(0, -1))), button("Next", () => turn([...starts, next]))];
  prefix.addEventListener("input", () => turn([""]));

  async function refresh() {
    const number = ++asked;
    const page = await call("queues", { query: { prefix: prefix.value, after: starts.at(-1) ?? "", limit: String(PAGE) } });
    if (number !== asked) return;
    next = page.next ?? "";
    [back.disabled, forward.disabled] = [starts.length === 1, !next];
    fill(rows, queueTable(page.queues));
  }

  return { node: card("Queues", element("div", { class: "row" }, prefix, back, forward), rows), refresh };
}
