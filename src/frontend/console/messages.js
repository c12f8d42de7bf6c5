// A queue's messages: filtered and paged, to be read, deleted or sent home.

import { PREVIEW, call, pathOf } from "./api.js";
import { Body } from "./body.js";
import { termOf } from "./filter.js";
import { count, counted, moment } from "./format.js";
import { usePoll } from "./hooks.js";
import { useState } from "./preact/hooks.js";
import { Fragment, h } from "./preact/preact.js";
import { setOptions } from "./route.js";
import { Dialog, button, facts, failure, link, note, row } from "./view.js";

/**
 * @typedef {import("./api.js").Message} Message
 * @typedef {import("./api.js").Query} Query
 */

const PAGE = 20;
const HOME = "quintet.dead.queue";

/** @param {Message} message */
function isDead({ headers }) {
  return HOME in headers && !("quintet.redriven" in headers);
}

/** @param {Message} message */
function history(message) {
  const dead = (/** @type {string} */ field) => message.headers[`quintet.dead.${field}`];
  if (!dead("queue")) return null;
  if (!isDead(message)) return note(h("span", { class: "tag" }, "failed before"), ` Sent home at ${moment(message.headers["quintet.redriven"])}.`);
  const why = dead("reason") === "max_attempts" ? `after attempt ${dead("attempts")}` : `as ${dead("reason")}`;
  return h(Fragment, null, h("p", { class: "bad" }, "Given up by ", link("queues", dead("queue")), ` ${why}.`), dead("error") && h("pre", { class: "bad" }, dead("error")));
}

/**
 * @param {Message} message
 * @param {() => Promise<Message>} [fetchWhole]
 */
export function describe(message, fetchWhole) {
  const { headers, message_id: id, time, attempts, due } = message;
  const terms = [moment(time), attempts && `attempt ${attempts}`, due && `due ${moment(due)}`, counted(Object.keys(headers).length, "header")];
  return h(
    "div",
    { class: "message" },
    h(Body, { message, fetchWhole }),
    history(message),
    h("details", null, h("summary", null, terms.filter(Boolean).join(" · ")), facts([["message id", id], ...Object.entries(headers)])),
  );
}

/**
 * The queries that pick these messages. A route's copies share their id, and may have died in several queues.
 * @param {Message[]} messages
 */
function queriesFor(messages) {
  const whereOf = (/** @type {Message} */ { headers }) => (HOME in headers ? termOf(HOME, headers[HOME]) : `${HOME}!=*`);
  const idsOf = (/** @type {string} */ where) => messages.filter((it) => whereOf(it) === where).map((it) => it.message_id);
  return [...new Set(messages.map(whereOf))].map((where) => ({ where, id: idsOf(where).join(",") }));
}

/**
 * @param {string} queue
 * @param {Query[]} queries
 */
export async function sendHome(queue, queries) {
  let [moved, left] = [0, 0];
  for (const query of queries) {
    const report = await call(`${pathOf("queues", queue)}/move`, { method: "POST", query });
    moved += report.moved;
    left += report.left ?? 0;
  }
  return `Sent ${count(moved)} home.${left ? ` ${count(left)} are no dead letters, and have stayed.` : ""}`;
}

/**
 * @param {string} queue
 * @param {Query[]} queries
 */
export async function purge(queue, queries) {
  let purged = 0;
  for (const query of queries) purged += (await call(`${pathOf("queues", queue)}/messages`, { method: "DELETE", query })).purged;
  return `Deleted ${count(purged)}.`;
}

/** @param {{queue: string, state: string, where: string, after: string, actions: import("./hooks.js").Actions, changes: number}} props */
export function Messages({ queue, state, where, after, actions, changes }) {
  const path = `${pathOf("queues", queue)}/messages`;
  const query = { state, where, after, max: PAGE, preview: PREVIEW };
  /** @type {{data?: {messages: Message[], next: string | null, covers?: string}, error?: unknown}} */
  const { data, error } = usePoll((signal) => call(path, { query, signal }), [changes], true);
  const [selected, setSelected] = useState(/** @type {Message["id"][]} */ ([]));
  const [doomed, setDoomed] = useState(/** @type {Message[]} */ ([]));
  if (!data) return failure(error) ?? note("Looking…");

  const { messages } = data;
  const chosen = messages.filter((message) => selected.includes(message.id));
  const buttons = (/** @type {Message[]} */ some, /** @type {string} */ home, /** @type {string} */ remove) => [
    button(home, () => actions.run("Moving…", () => sendHome(queue, queriesFor(some))), { isOff: actions.isBusy || state === "leased" || !some.some(isDead) }),
    button(remove, () => setDoomed(some), { isOff: actions.isBusy || some.length === 0 }),
  ];
  const checkbox = (/** @type {string} */ label, /** @type {Message[]} */ some) => {
    const ids = some.map((message) => message.id);
    const checked = ids.every((id) => selected.includes(id));
    const onChange = () => setSelected(checked ? selected.filter((id) => !ids.includes(id)) : [...selected, ...ids]);
    return h("input", { type: "checkbox", "aria-label": label, checked, onChange });
  };
  const item = (/** @type {Message} */ message) =>
    h(
      "li",
      { key: message.id, class: "selectable" },
      checkbox("Select", [message]),
      describe(message, () => call(`${path}/${message.message_id}`)),
      row(...buttons([message], "Send home", "Delete…").slice(isDead(message) ? 0 : 1)),
    );
  const confirm = () => {
    setDoomed([]);
    actions.run("Deleting…", () => purge(queue, queriesFor(doomed)));
  };
  return h(
    Fragment,
    null,
    failure(error),
    messages.length > 0 && row(checkbox("Select all", messages), note(`${chosen.length} selected`), ...buttons(chosen, "Send selected home", "Delete selected…")),
    messages.length === 0 ? note(where ? "None matches." : "There are none.") : h("ol", null, messages.map(item)),
    data.covers && note("This is a reader, so these are only the messages in its window."),
    (after || data.next) &&
      row(button("First page", () => setOptions({ after: "" }), { isOff: !after }), button("Next page", () => setOptions({ after: data.next ?? "" }), { isOff: !data.next })),
    doomed.length > 0 && h(Dialog, { question: `Delete ${counted(doomed.length, "message")}?`, yes: "Delete", isBad: true, onYes: confirm, onClose: () => setDoomed([]) }),
  );
}
