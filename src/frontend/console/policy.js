// A queue's policy, and the form that stores changes to it.

import { call, pathOf } from "./api.js";
import { size } from "./format.js";
import { useActions } from "./hooks.js";
import { h } from "./preact/preact.js";
import { Dialog, facts, labelled, link, note, outcomeOf } from "./view.js";

/**
 * @typedef {Record<string, string | number | boolean>} Keys
 * @typedef {{stored: Keys, file: Keys}} Policy
 */

const FLAG = ["true", "false"];

/**
 * The keys that the form has, each with its choices or an example.
 * @type {Record<string, string | string[]>}
 */
const KEYS = {
  max_length: "100000",
  max_bytes: "1GiB",
  when_full: ["refuse", "drop-oldest"],
  ttl: "24h",
  max_attempts: "5",
  retry_delay: "1s",
  retry_max_delay: "5m",
  dead_letter: "dead",
  dead_letter_expired: FLAG,
  lease: "30s",
  max_leased: "20",
  ordered: FLAG,
  from: "room:logs",
  where: "severity>=error",
};

const COUNTS = ["max_length", "max_attempts", "max_leased"];

/**
 * @param {string} queue
 * @param {Record<string, unknown>} changes
 */
export function storePolicy(queue, changes) {
  return call(`${pathOf("queues", queue)}/policy`, { method: "PATCH", body: JSON.stringify(changes) });
}

/**
 * @param {string} queue
 * @param {Policy} policy
 * @param {string[]} targets Where a send ends up.
 */
export function describePolicy(queue, { stored, file }, targets) {
  const show = (/** @type {string} */ key, /** @type {Keys[string]} */ value) => {
    if (key === "dead_letter") return link("queues", String(value));
    if (key === "from") return link("streams", String(value).slice("room:".length));
    return key === "max_bytes" ? size(Number(value)) : String(value);
  };
  const keys = Object.entries({ ...file, ...stored }).filter(([key]) => !["sqs", "paused"].includes(key));
  /** @type {[string, import("./view.js").Children][]} */
  const pairs = keys.map(([key, value]) => [key, [show(key, value), key in stored && h("span", { class: "tag" }, "stored")]]);
  if (targets.some((target) => target !== `queue:${queue}`)) pairs.push(["sends go to", targets.join("\n")]);
  return pairs.length === 0 ? note("No limits, retries or routes.") : facts(pairs);
}

/**
 * What is no number or flag goes as text, so that the broker says what is wrong with it.
 * @param {string} key
 * @param {string} text
 */
function valueOf(key, text) {
  if (text === "") return null;
  if (KEYS[key] === FLAG) return text === "true";
  return COUNTS.includes(key) && /^\d+$/.test(text) ? Number(text) : text;
}

/** @param {{queue: string, policy: Policy, onClose: () => void}} props */
export function PolicyForm({ queue, policy: { stored, file }, onClose }) {
  const actions = useActions();
  const before = (/** @type {string} */ key) => String(stored[key] ?? "");
  const input = (/** @type {[string, string | string[]]} */ [name, hint]) => {
    const inherited = name in file ? `${file[name]}, from the file` : "";
    if (!Array.isArray(hint)) return labelled(name, h("input", { name, defaultValue: before(name), placeholder: inherited || `e.g. ${hint}` }));
    const option = (/** @type {string} */ value) => h("option", { value, defaultSelected: value === before(name) }, value || inherited || "default");
    return labelled(name, h("select", { name }, ["", ...hint].map(option)));
  };
  const save = async (/** @type {Record<string, string>} */ values) => {
    const changed = Object.entries(values).filter(([key, text]) => text.trim() !== before(key));
    await storePolicy(queue, Object.fromEntries(changed.map(([key, text]) => [key, valueOf(key, text.trim())])));
    onClose();
    return "";
  };
  return h(
    Dialog,
    { question: `The stored policy of ${queue}. An empty key leaves the file's in force.`, yes: "Save", onYes: (values) => actions.run("Saving…", () => save(values)), onClose },
    h("div", { class: "inputs" }, Object.entries(KEYS).map(input)),
    outcomeOf(actions),
  );
}
