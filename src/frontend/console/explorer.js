// The page of one stream: a search of its history, which goes on with what arrives.

import { isFinal } from "./api.js";
import { histogram } from "./charts.js";
import { count, counted, moment } from "./format.js";
import { LogLine } from "./lines.js";
import { useEffect, useMemo, useState } from "./preact/hooks.js";
import { Fragment, h } from "./preact/preact.js";
import { Readers } from "./readers.js";
import { setOptions } from "./route.js";
import { Search } from "./search.js";
import { Dialog, button, failure, filterInput, form, labelled, note, row } from "./view.js";

/** @type {Record<string, string>} */
const RANGES = { "5m": "Last 5 minutes", "1h": "Last hour", "24h": "Last 24 hours", "7d": "Last 7 days", all: "All history" };

/** @param {string | number} time */
function exactly(time) {
  return time === "" ? "" : new Date(time).toISOString();
}

/** @param {{since: string, until: string}} props */
function RangeChoice({ since, until }) {
  const [isAsking, setAsking] = useState(false);
  const isUsual = Object.hasOwn(RANGES, since) && !until;
  const show = (/** @type {string} */ time) => (/^\d{4}-/.test(time) && Date.parse(time) ? moment(time) : time);
  const choices = { ...(!isUsual && { current: `${show(since)} to ${show(until) || "now"}` }), ...RANGES, other: "Other…" };
  const onChange = (/** @type {Event} */ event) => {
    const { value } = /** @type {HTMLSelectElement} */ (event.target);
    if (value === "other") setAsking(true);
    else if (value !== "current") setOptions({ since: value, until: "" });
  };
  const onYes = (/** @type {Record<string, string>} */ values) => {
    setAsking(false);
    setOptions({ since: exactly(values.since), until: exactly(values.until) });
  };
  const input = (/** @type {string} */ name) => h("input", { name, type: "datetime-local", step: 1, max: "9999-01-01T00:00", required: name === "since" });
  return h(
    Fragment,
    null,
    h("select", { "aria-label": "Time range", value: isUsual ? since : "current", onChange }, Object.entries(choices).map(([value, label]) => h("option", { key: value, value }, label))),
    isAsking && h(Dialog, { question: "Which time?", yes: "Show", onYes, onClose: () => setAsking(false) }, labelled("From", input("since")), labelled("Until, or else until now", input("until"))),
  );
}

/**
 * @param {Search} search
 * @param {boolean} follows
 */
function status(search, follows) {
  const { matches, progress, isCancelled, isPaused, unseen, skipped } = search;
  const found = progress !== null ? `${counted(matches, "line")} so far.` : isCancelled ? `Cancelled after ${counted(matches, "line")}.` : `${counted(matches, "line")}.`;
  const live = isPaused ? ` Paused${unseen > 0 ? `, with ${count(unseen)} new` : ""}.` : ` Following.${skipped > 0 ? ` ${count(skipped)} came too fast to show.` : ""}`;
  return h(
    "div",
    { class: "row spread" },
    h("p", { role: "status" }, found, follows && h("span", { class: "muted" }, live)),
    row(
      progress !== null && h("progress", { value: progress, "aria-label": "Searched" }),
      progress !== null && button("Cancel", () => search.cancel()),
      follows && button(isPaused ? "Follow" : "Pause", () => search.setPaused(!isPaused)),
    ),
  );
}

/** @param {{name: string, options: Record<string, string>, now: number}} props */
export function Explorer({ name, options: { since = "24h", until = "", where = "" }, now }) {
  const [, setVersion] = useState(0);
  const [attempt, setAttempt] = useState(0);
  const search = useMemo(() => new Search(name, () => setVersion((before) => before + 1)), [since, until, where, attempt]);
  useEffect(() => {
    search.start({ since, until, where }, now);
    return () => search.close();
  }, [search]);

  const submit = (/** @type {Record<string, string>} */ values) => (values.where.trim() === where ? setAttempt(attempt + 1) : setOptions({ where: values.where.trim() }));
  const addTerm = (/** @type {string} */ term) => ` ${where} `.includes(` ${term} `) || setOptions({ where: `${where} ${term}`.trim() });
  const { lines, older, progress, error } = search;
  const isAlive = !error || (search.to > 0 && !isFinal(error));
  const end = older === null ? note(lines.length === 0 ? "No line matches in this time." : "There are no older ones in this time.") : row(button("Older", () => search.showOlder()));
  return h(
    Fragment,
    null,
    h("h1", null, name),
    h(Readers, { room: name }),
    h(
      "section",
      { "aria-label": "Search" },
      row(h(RangeChoice, { since, until }), form(submit, filterInput("Filter", where), button("Search", "submit"))),
      failure(error),
      search.to > 0 && histogram(search, (from, to) => setOptions({ since: exactly(from), until: exactly(to) })),
      isAlive && status(search, !until),
    ),
    h(
      "section",
      { "aria-label": "Lines" },
      h("ol", { class: "lines" }, lines.map((line) => h(LogLine, { key: line.offset, line, search, addTerm }))),
      progress === null ? isAlive && end : note("Searching…"),
    ),
  );
}
