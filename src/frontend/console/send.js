// Sending a message by hand, and what an empty broker suggests.

import { call, pathOf } from "./api.js";
import { useActions } from "./hooks.js";
import { h } from "./preact/preact.js";
import { addressOf } from "./route.js";
import { button, card, form, labelled, note, outcomeOf, row } from "./view.js";

/**
 * @param {string} queue
 * @param {Record<string, string>} values
 * @returns {Promise<string>}
 */
async function send(queue, { body, headers = "", delay, group }) {
  const query = { header: headers.split("\n").map((line) => line.trim()), delay, group };
  const answer = await call(`${pathOf("queues", queue)}/messages`, { method: "POST", body, query });
  return `Sent ${answer.message_id}.`;
}

/** @param {{queue: string, onSent: () => void}} props */
export function SendForm({ queue, onSent }) {
  const actions = useActions();
  const inputs = form(
    (values) => actions.run("Sending…", () => send(queue, values)).then(onSent),
    h("div", { class: "wide" }, labelled("Body", h("textarea", { name: "body", rows: 2 }))),
    labelled("Headers, one to a line", h("textarea", { name: "headers", rows: 1, placeholder: "name=value" })),
    labelled("Delay", h("input", { name: "delay", placeholder: "30s" })),
    labelled("Group", h("input", { name: "group" })),
    button("Send", "submit", { isOff: actions.isBusy }),
  );
  return card("Send a message", inputs, outcomeOf(actions));
}

/** @param {string} word */
function quoted(word) {
  return /^\w[\w./-]*$/.test(word) ? word : `-- '${word.replaceAll("'", "'\\''")}'`;
}

/** @param {{stream?: string, canSend: boolean}} props */
export function FirstSteps({ stream, canSend }) {
  const actions = useActions();
  const url = canSend && location.port !== "7380" ? ` --url ${location.origin}` : "";
  const commands = [
    ["Send logs", `tail -F app.log | quintet ${stream ? `publish${url} ${quoted(stream)}` : `send${url} logs`}`],
    ["Queue a job", `quintet send${url} jobs 7.png`],
    ["Run a worker", `quintet take${url} jobs --follow --exec 'echo "resizing $(cat)"'`],
  ];
  const copy = (/** @type {string} */ text) => actions.run("", () => navigator.clipboard.writeText(text).then(() => "Copied."));
  // Only a secure page has a clipboard.
  const steps = commands.map(([title, text]) => h("li", null, note(title), row(h("code", null, text), isSecureContext && button("Copy", () => copy(text)))));
  const sendFirst = async (/** @type {Record<string, string>} */ values) => {
    const outcome = await send(values.queue, values);
    location.assign(addressOf("queues", values.queue));
    return outcome;
  };
  const inputs = form(
    (values) => actions.run("Sending…", () => sendFirst(values)),
    labelled("Queue", h("input", { name: "queue", defaultValue: "jobs", required: true })),
    labelled("Body", h("input", { name: "body", defaultValue: "7.png" })),
    button("Send", "submit", { isOff: actions.isBusy }),
  );
  return card("Nothing has been sent yet", h("ul", null, steps), canSend && inputs, outcomeOf(actions));
}
