// The page of one queue.

import { call, pathOf } from "./api.js";
import { lineChart } from "./charts.js";
import { count, size, span } from "./format.js";
import { useActions, usePoll } from "./hooks.js";
import { Messages, purge, sendHome } from "./messages.js";
import { PolicyForm, describePolicy, storePolicy } from "./policy.js";
import { useState } from "./preact/hooks.js";
import { Fragment, h } from "./preact/preact.js";
import { setOptions } from "./route.js";
import { SendForm } from "./send.js";
import { Tail } from "./tail.js";
import { troubleList, troubles } from "./trouble.js";
import { Dialog, button, card, facts, failure, filterInput, form, note, outcomeOf, row } from "./view.js";

/**
 * @typedef {{counts: Record<string, number>, details: {oldest_age_seconds: number, delivers_to: string[]},
 *   policy: import("./policy.js").Policy & {paused?: boolean, from?: string, ttl?: string}}} Status
 */

/** Each state, with the name of its count. */
const STATES = { ready: "depth", delayed: "delayed", leased: "leased" };

/**
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<Status>}
 */
async function loadStatus(path, signal) {
  // The first goes alone, so that a user without the right is refused only once.
  const counts = await call(path, { signal });
  const [details, policy] = await Promise.all(["details", "policy"].map((part) => call(`${path}/${part}`, { signal })));
  return { counts, details, policy };
}

/** @param {{name: string, options: Record<string, string>, figures: import("./figures.js").Figures, hasHistory: boolean}} props */
export function Queue({ name, options: { state = "ready", where = "", after = "" }, figures, hasHistory }) {
  const actions = useActions();
  const [dialog, setDialog] = useState("");
  const [edits, setEdits] = useState(0);
  const [mayLook, setMayLook] = useState(false);
  const changes = actions.finished + edits;
  const { data, error } = usePoll((signal) => loadStatus(pathOf("queues", name), signal), [changes]);
  const noteEdit = () => setEdits((before) => before + 1);
  const closeDialog = () => setDialog("");

  const isOff = actions.isBusy;
  const setPaused = (/** @type {boolean} */ paused) =>
    actions.run("Saving…", () => storePolicy(name, { paused }).then(() => (paused ? "Paused: no consumer gets anything." : "Resumed.")));
  const controls = row(
    button("Pause", () => setPaused(true), { isOff: isOff || data?.policy.paused === true }),
    button("Resume", () => setPaused(false), { isOff: isOff || (data && !data.policy.paused) }),
    button("Edit policy…", () => setDialog("policy"), { isOff }),
    button(`Send ${where && "matching "}dead letters home`, () => actions.run("Moving… Keep this page open.", () => sendHome(name, [{ where }])), { isOff }),
    button("Purge…", () => setDialog("purge"), { isOff }),
  );
  const confirmPurge = () => {
    closeDialog();
    actions.run("Purging…", () => purge(name, [{}]));
  };
  const closePolicy = () => {
    closeDialog();
    noteEdit();
  };
  const tab = (/** @type {[string, string]} */ [own, key]) =>
    h("button", { "aria-pressed": own === state, onClick: () => setOptions({ state: own, after: "" }) }, `${count(data?.counts[key] ?? 0)} ${own}`);

  return h(
    Fragment,
    null,
    troubleList(troubles(figures, (queue) => queue).filter((trouble) => trouble.queue === name)),
    h("h1", null, name, data?.policy.paused && h("span", { class: "tag warn" }, "paused")),
    controls,
    outcomeOf(actions),
    failure(error),
    data && summary(name, data, hasHistory ? figures.history : [], figures.now),
    data &&
      card(
        "Messages",
        row(Object.entries(STATES).map(tab), form((values) => setOptions({ where: values.where.trim(), after: "" }), filterInput("Filter", where), button("Filter", "submit"))),
        data.policy.from && data.policy.ttl && !mayLook
          ? row(note("Looking at a reader's messages starts their time to live."), button("Look anyway", () => setMayLook(true)))
          : h(Messages, { key: JSON.stringify([state, where, after]), queue: name, state, where, after, actions, changes }),
      ),
    h(SendForm, { queue: name, onSent: noteEdit }),
    data && h(Tail, { queue: name }),
    dialog === "policy" && h(PolicyForm, { queue: name, policy: data?.policy ?? { stored: {}, file: {} }, onClose: closePolicy }),
    dialog === "purge" &&
      h(Dialog, { question: `Delete every message of ${name}, leased and delayed ones too?`, yes: "Delete them", isBad: true, onYes: confirmPurge, onClose: closeDialog }),
  );
}

/**
 * @param {string} name
 * @param {Status} status
 * @param {import("./figures.js").Point[]} history
 * @param {number} now
 */
function summary(name, { counts, details, policy }, history, now) {
  return h(
    "div",
    { class: "cards" },
    lineChart("Ready messages", counts.depth, history.map((point) => [point[0], point[3]]), now),
    card("Oldest message", h("p", { class: "figure" }, counts.depth > 0 ? span(details.oldest_age_seconds) : "–"), facts([["all bodies", size(counts.bytes)]])),
    card("Policy and routes", describePolicy(name, policy, details.delivers_to)),
  );
}
