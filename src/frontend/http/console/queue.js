// The page of one queue.

import { call, events, queuePath } from "./api.js";
import { button, card, chart, count, element, explain, facts, fill, form, note, queueLink, size, span } from "./view.js";

/** @typedef {import("./api.js").Message} Message */

const SHOWN = 20;
const TAIL_LENGTH = 50;

/** How many characters of a body are shown. */
const LONGEST_BODY = 10_000;

/**
 * @param {string} name
 * @param {AbortSignal} left Aborts when the user leaves the page.
 * @returns {import("./view.js").Page}
 */
export function queuePage(name, left) {
  const path = queuePath(name);
  const [depth, age] = [chart("Ready messages", count), chart("Oldest message", span)];
  const [rules, messages, outcome] = [element("div"), element("div"), element("p", { role: "status" })];
  let state = "ready";
  const tabs = ["ready", "delayed", "leased"].map((own) => ({
    own,
    tab: button(own, () => {
      state = own;
      return act(async () => "");
    }),
  }));

  async function refresh() {
    const asked = state;
    const query = { state, max: String(SHOWN) };
    const [counts, details, peeked] = await Promise.all([call(path), call(`${path}/details`), call(`${path}/messages`, { query })]);
    if (asked !== state) return;
    depth.add(counts.depth);
    age.add(details.oldest_age_seconds);
    fill(rules, describeRules(name, counts.bytes, details));
    for (const { own, tab } of tabs) {
      tab.textContent = `${count(counts[own] ?? counts.depth)} ${own}`;
      tab.setAttribute("aria-pressed", String(own === state));
    }
    /** @type {Message[]} */
    const shown = peeked.messages;
    const total = counts[state] ?? counts.depth;
    const more = total > shown.length ? [note(`These are the first ${shown.length} of ${count(total)}.`)] : [];
    fill(messages, shown.length === 0 ? note("There are none.") : element("ol", {}, ...shown.map(describe)), ...more);
    if (state === "ready") home.hidden = !shown.some((message) => "quintet.dead.queue" in message.headers && !("quintet.redriven" in message.headers));
  }

  /** @param {() => Promise<string>} action Says what it has done. */
  async function act(action) {
    try {
      [outcome.textContent, outcome.className] = [await action(), ""];
      await refresh();
    } catch (error) {
      [outcome.textContent, outcome.className] = [explain(error), "bad"];
    }
  }

  const body = element("textarea", { rows: "1", placeholder: "A test message", "aria-label": "A test message" });
  const send = () => act(async () => `Sent ${(await call(`${path}/messages`, { method: "POST", body: body.value })).message_id}.`);
  const home = button("Send dead letters home", () =>
    act(async () => {
      outcome.textContent = "Moving…";
      const report = await call(`${path}/move`, { method: "POST" });
      return `Sent ${count(report.moved)} home.${report.left ? ` ${count(report.left)} are no dead letters, and have stayed.` : ""}`;
    }),
  );
  home.hidden = true;
  const purge = confirmation(`Delete every message of ${name}, leased and delayed ones too?`, "Delete them", () =>
    act(async () => `Purged ${count((await call(`${path}/messages`, { method: "DELETE" })).purged)}.`),
  );
  const actions = form(send, body, element("button", {}, "Send"), home, button("Purge…", () => purge.showModal()));
  return {
    nodes: [
      element("h1", {}, name),
      element("div", { class: "cards" }, depth.node, age.node, card("Policy and routes", rules)),
      card("Actions", actions, outcome, purge),
      card("Messages", element("div", { class: "row" }, ...tabs.map(({ tab }) => tab)), messages),
      liveTail(path, left),
    ],
    refresh,
  };
}

/**
 * @param {string} question
 * @param {string} yes
 * @param {() => unknown} action
 */
function confirmation(question, yes, action) {
  const dialog = element("dialog", { "aria-label": question }, element("p", {}, question));
  const confirm = () => {
    dialog.close();
    action();
  };
  dialog.append(form(confirm, button("Cancel", () => dialog.close()), element("button", { class: "bad" }, yes)));
  return dialog;
}

/**
 * @param {string} name
 * @param {number} bytes
 * @param {{policy: Record<string, any> | null, delivers_to: string[]}} details
 */
function describeRules(name, bytes, { policy, delivers_to: targets }) {
  /** @type {[string, import("./view.js").Child][]} */
  const pairs = [["size", size(bytes)]];
  for (const [key, value] of Object.entries(policy ?? { policy: "none" })) {
    if (value === null) continue;
    if (key.endsWith("_seconds")) pairs.push([key.replace("_seconds", ""), span(value)]);
    else if (key === "dead_letter") pairs.push([key, queueLink(value)]);
    else pairs.push([key, key === "max_bytes" ? size(value) : String(value)]);
  }
  const isRouted = targets.some((target) => target !== `queue:${name}`);
  return facts([...pairs, isRouted ? ["sends go to", targets.join("\n")] : ["routes", "none"]]);
}

/** @param {Message} message */
function describe({ body, body_base64: encoded, headers, message_id: id, time, attempts, due }) {
  const text = body ?? `Base64: ${encoded}`;
  const dead = (/** @type {string} */ field) => ("quintet.redriven" in headers ? "" : headers[`quintet.dead.${field}`]);
  const why = dead("reason") === "max_attempts" ? `after attempt ${dead("attempts")}` : `as ${dead("reason")}`;
  const when = (/** @type {string} */ moment) => new Date(moment).toLocaleString();
  const terms = [when(time), attempts ? `attempt ${attempts}` : "", due ? `due ${when(due)}` : "", `${Object.keys(headers).length} headers`];
  return element(
    "li",
    {},
    element("pre", {}, text.length > LONGEST_BODY ? `${text.slice(0, LONGEST_BODY)}…` : text),
    ...(dead("queue") ? [element("p", { class: "muted" }, "Given up by ", queueLink(dead("queue")), ` ${why}.`)] : []),
    ...(dead("error") ? [element("pre", { class: "bad" }, dead("error"))] : []),
    element("details", {}, element("summary", {}, terms.filter(Boolean).join(" · ")), facts([["message_id", id], ...Object.entries(headers)])),
  );
}

/**
 * @param {string} path
 * @param {AbortSignal} left
 */
function liveTail(path, left) {
  const filter = element("input", { type: "search", placeholder: "Body contains", "aria-label": "Body contains" });
  const [toggle, status, list] = [element("button", {}, "Start"), element("p", { class: "muted", role: "status" }), element("ol")];
  /** @type {AbortController | undefined} */
  let running;

  /** @param {AbortSignal} signal */
  async function follow(signal) {
    let missed = 0;
    for await (const event of events(`${path}/events`, { query: { contains: filter.value, envelope: "true" }, signal })) {
      missed += event.missed ?? 0;
      status.textContent = `Watching, newest first.${missed ? ` ${count(missed)} came too fast to show.` : ""}`;
      if (event.message_id) list.prepend(describe(event));
      list.children[TAIL_LENGTH]?.remove();
    }
    return "The broker has ended the stream.";
  }

  async function startOrStop() {
    if (running) return running.abort();
    const { signal } = (running = new AbortController());
    [toggle.textContent, filter.readOnly] = ["Stop", true];
    list.replaceChildren();
    status.textContent = await follow(signal).catch((error) => (signal.aborted ? "Stopped." : explain(error)));
    [toggle.textContent, filter.readOnly, running] = ["Start", false, undefined];
  }

  left.addEventListener("abort", () => running?.abort());
  return card("Live tail", form(startOrStop, filter, toggle), status, list);
}
