// A log line, which unfolds to its fields.

import { Body } from "./body.js";
import { termOf } from "./filter.js";
import { moment } from "./format.js";
import { useState } from "./preact/hooks.js";
import { h } from "./preact/preact.js";
import { facts, note } from "./view.js";

const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal"];

/** These come first. */
const FIXED = ["timestamp", "severity", "service.name", "host.name", "message", "trace_id", "span_id"];

/** @param {{line: import("./search.js").Line, search: import("./search.js").Search, addTerm: (term: string) => void}} props */
export function LogLine({ line, search, addTerm }) {
  const [isOpen, setOpen] = useState(false);
  const { time, offset, fields, headers } = line;
  const { severity = "", "service.name": service = "", message = "" } = fields;
  const onClick = () => {
    // New lines would push it away while it is being read.
    if (!isOpen) search.setPaused(true);
    setOpen(!isOpen);
  };
  const text = line.body === undefined ? "(bytes)" : message.slice(0, 400) || "(empty)";
  const summary = h(
    "button",
    { class: "line", "aria-expanded": isOpen, onClick },
    h("time", { class: "muted", dateTime: time }, moment(time, true)),
    h("span", { class: LEVELS.includes(severity) ? `level ${severity}` : "level" }, severity),
    h("span", { class: "service" }, service),
    h("span", { class: "text" }, text),
  );
  if (!isOpen) return h("li", null, summary);

  const rank = (/** @type {string} */ name) => (FIXED.indexOf(name) + 1 || FIXED.length + 1) + (name.startsWith("quintet.") ? 1 : 0);
  const all = Object.entries({ ...headers, ...fields }).sort(([a], [b]) => rank(a) - rank(b));
  const choice = (/** @type {string} */ name, /** @type {string} */ value) =>
    h("button", { class: "value", title: "Add to the filter", onClick: () => addTerm(termOf(name, value)) }, value || '""');
  const details = h(
    "div",
    { class: "unfolded" },
    facts(all.map(([name, value]) => [name, name ? choice(name, value) : value])),
    h("div", null, h(Body, { message: line, fetchWhole: () => search.fetchWhole(offset) }), note(`Offset ${offset}, message id ${line.message_id}`)),
  );
  return h("li", null, summary, details);
}
