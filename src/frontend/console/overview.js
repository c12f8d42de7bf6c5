// The first page: trouble, the streams and queues, and the whole broker's figures.

import { lineChart } from "./charts.js";
import { count, counted, moment, size, span } from "./format.js";
import { Fragment, h } from "./preact/preact.js";
import { DROPS, REFUSALS } from "./reasons.js";
import { setOptions } from "./route.js";
import { FirstSteps } from "./send.js";
import { troubleList, troubles } from "./trouble.js";
import { Table, button, card, link, note, row } from "./view.js";

/**
 * @typedef {import("./figures.js").Figures} Figures
 * @typedef {(page: "queues" | "streams", name: string) => import("./view.js").Children} Show
 */

const ROWS = 20;
const MOST_ROWS = 999;

/** @param {Record<string, string>} options */
function rowsOf(options) {
  return Math.min(Math.max(Number.parseInt(options.rows) || ROWS, 1), MOST_ROWS);
}

/**
 * What to ask the broker for. One more row tells whether there are more.
 * @param {Record<string, string>} options
 */
export function listingOf(options) {
  return { contains: options.find, limit: rowsOf(options) + 1 };
}

/**
 * @param {Figures} figures
 * @param {Record<string, string>} options
 */
export function overviewPage(figures, options) {
  const { own, processes, queues, rooms, history, now } = figures;
  /** @type {Show} */
  const show = own.user === null ? (_, name) => name : link;
  const holdsSome = queues.some((queue) => queue.depth || queue.leased || queue.delayed) || rooms.some((room) => room.messages);
  const isEmpty = !options.find && !holdsSome && processes.every((it) => it.received === 0);
  const series = (/** @type {1 | 2 | 3} */ at) => history.map((point) => /** @type {[number, number | null]} */ ([point[0], point[at]]));
  const whole = own.storage === "cluster" ? `The whole cluster, of ${counted(processes.length, "replica")}` : "The whole broker";
  return h(
    Fragment,
    null,
    troubleList(troubles(figures, (queue) => show("queues", queue))),
    isEmpty && h(FirstSteps, { stream: rooms.find((room) => room.messages !== null)?.name, canSend: own.user !== null }),
    h("h1", null, whole),
    h(
      "div",
      { class: "cards" },
      lineChart("In", figures.received, series(1), now, "/s"),
      lineChart("Out", figures.delivered, series(2), now, "/s"),
      lineChart("Ready messages", processes.reduce((sum, it) => sum + it.total_depth, 0), series(3), now),
    ),
    h("h1", null, own.user === null ? "All streams and queues" : `Streams and queues of ${own.user}`),
    row(findInput(options.find ?? "")),
    rooms.length > 0 && card("Streams and rooms", roomTable(rooms.slice(0, rowsOf(options)), show)),
    card("Queues", queues.length === 0 ? note("There are none.") : queueTable(queues.slice(0, rowsOf(options)), show)),
    Math.max(queues.length, rooms.length) > rowsOf(options) && moreRows(rowsOf(options)),
    figures.sinks.length > 0 && card("Sinks", h("ul", null, figures.sinks.map((sink) => describeSink(sink, show)))),
    h("h1", null, `${whole}, since its start`),
    h(
      "div",
      { class: "cards" },
      card("Space used", ...figures.capacity.map(describeCapacity)),
      card("Connected clients", tally(figures.connections, {}, ["Protocol", "Clients"], "None.")),
      card("Refused", tally(figures.refused, REFUSALS, ["Why", "Requests"], "Nothing has been refused.")),
      card("Dropped", tally(figures.dropped, DROPS, ["Why", "Messages"], "Nothing has been dropped.")),
    ),
    own.storage === "memory" && h("p", { class: "notice" }, "Memory only: a restart loses every message. Add --data-dir to keep them."),
    note(`Version ${own.version}, up for ${span(own.uptime_seconds)}.`),
  );
}

/** @param {string} text */
function findInput(text) {
  const onInput = (/** @type {Event} */ event) => setOptions({ find: /** @type {HTMLInputElement} */ (event.target).value }, true);
  // The address follows the input a moment later, and must not overwrite what has been typed since.
  const ref = (/** @type {HTMLInputElement | null} */ node) => void (node && node !== document.activeElement && (node.value = text));
  return h("input", { ref, type: "search", placeholder: "Find by name", "aria-label": "Find by name", onInput });
}

/** @param {number} rows */
function moreRows(rows) {
  if (rows === MOST_ROWS) return note("There are more. Find them by name.");
  return row(button("Show more", () => setOptions({ rows: String(5 * rows) }, true)));
}

/**
 * @param {number | null | undefined} value
 * @param {(value: number) => string} format
 */
function cell(value, format) {
  return value === undefined || value === null ? "–" : format(value);
}

/**
 * @param {import("./figures.js").QueueRow[]} queues
 * @param {Show} show
 */
function queueTable(queues, show) {
  const rows = queues.map(({ name, depth, leased, delayed, bytes, paused }) => ({
    key: name,
    cells: [[show("queues", name), paused && h("span", { class: "tag warn" }, "paused")], cell(depth, count), cell(leased, count), cell(delayed, count), cell(bytes, size)],
  }));
  return h(Table, { titles: ["Name", "Ready", "Leased", "Delayed", "Size"], rows });
}

/**
 * @param {import("./figures.js").RoomRow[]} rooms
 * @param {Show} show
 */
function roomTable(rooms, show) {
  const rows = rooms.map(({ name, subscribers, messages, bytes }) => ({
    key: name,
    cells: [messages === null ? name : show("streams", name), count(subscribers), cell(messages, count), cell(bytes, size)],
  }));
  return h(Table, { titles: ["Name", "Subscribers", "History", "Size"], rows });
}

/**
 * @param {import("./figures.js").Sink} sink
 * @param {Show} show
 */
function describeSink({ name, queue, state, since, delivered, rejected, partly_stored: partly, failure, last_refusal: refusal }, show) {
  const counts = `${count(delivered)} delivered, ${count(rejected)} rejected${partly > 0 ? `, ${count(partly)} partly stored` : ""}`;
  return h(
    "li",
    { key: name },
    h("p", null, h("b", null, name), ", from ", queue.includes("*") ? queue : show("queues", queue), `: ${state} since ${moment(since)}; ${counts}.`),
    failure && h("p", { class: "bad" }, failure),
    refusal && note(`Last refusal, at ${moment(refusal.time)}: ${refusal.text}`),
  );
}

/** @param {import("./figures.js").Capacity} capacity */
function describeCapacity({ limit, available, used_ratio: used, full_in_seconds: left }) {
  const text = `${Math.floor(100 * used)}% of the ${limit} is used, and ${size(available)} is left.${left === null ? "" : ` At this rate, that lasts ${span(left)}.`}`;
  return h("label", { key: limit }, text, h("meter", { value: used, low: 0.75, high: 0.9, optimum: 0 }));
}

/**
 * @param {Record<string, number>} counts
 * @param {Record<string, string>} words
 * @param {string[]} titles
 * @param {string} nothing
 */
function tally(counts, words, titles, nothing) {
  const entries = Object.entries(counts).filter(([, value]) => value > 0);
  const rows = entries.sort(([, a], [, b]) => b - a).map(([key, value]) => ({ key, cells: [words[key] ?? key, count(value)] }));
  return rows.length === 0 ? note(nothing) : h(Table, { titles, rows });
}
