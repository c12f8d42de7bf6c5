// Copies of what arrives in a queue, newest first.

import { events, isFinal, pathOf, sleep } from "./api.js";
import { count, explain } from "./format.js";
import { describe } from "./messages.js";
import { useEffect, useState } from "./preact/hooks.js";
import { h } from "./preact/preact.js";
import { button, card, filterInput, form } from "./view.js";

/** @typedef {{status: string, skipped: number, shown: {key: number, message: import("./api.js").Message}[]}} View */

const LENGTH = 30;

/** It draws this often, however fast messages come. */
const FRAME_MS = 400;
const RETRY_MS = 1000;

/**
 * Goes on until `signal` aborts or the broker refuses.
 * @param {string} queue
 * @param {string} where
 * @param {AbortSignal} signal
 * @param {(view: View) => void} draw
 */
async function follow(queue, where, signal, draw) {
  /** @type {View} */
  const view = { status: "Connecting…", skipped: 0, shown: [] };
  /** @type {string[]} The events since the last frame, of which only those that are drawn get parsed. */
  let waiting = [];
  let serial = 0;
  const frames = setInterval(() => {
    const fresh = waiting.map((json) => ({ key: serial++, message: JSON.parse(json) })).reverse();
    waiting = [];
    view.shown = [...fresh, ...view.shown].slice(0, LENGTH);
    draw({ ...view });
  }, FRAME_MS);
  signal.addEventListener("abort", () => clearInterval(frames));

  for (let attempt = 0; !signal.aborted; attempt++) {
    try {
      for await (const batch of events(`${pathOf("queues", queue)}/events`, { query: { where, envelope: true }, signal })) {
        view.status = attempt === 0 ? "Watching." : "Watching again. What arrived in between is not shown.";
        for (const json of batch) {
          if (json.startsWith('{"missed"')) view.skipped += JSON.parse(json).missed;
          else waiting.push(json);
        }
        view.skipped += waiting.splice(0, waiting.length - LENGTH).length;
      }
    } catch (error) {
      if (isFinal(error)) return void (view.status = explain(error));
    }
    view.status = "The connection has ended. Connecting again…";
    await sleep(RETRY_MS);
  }
}

/** @param {{queue: string}} props */
export function Tail({ queue }) {
  const [watch, setWatch] = useState(/** @type {{where: string} | null} */ (null));
  const [{ status, skipped, shown }, setView] = useState(/** @type {View} */ ({ status: "", skipped: 0, shown: [] }));
  useEffect(() => {
    const stop = new AbortController();
    if (watch) follow(queue, watch.where, stop.signal, setView);
    return () => stop.abort();
  }, [watch]);
  return card(
    "Live tail",
    form(({ where }) => setWatch({ where: where.trim() }), filterInput("Filter the tail", ""), button("Start", "submit"), button("Stop", () => setWatch(null), { isOff: !watch })),
    h("p", { class: "muted", role: "status" }, watch ? status : status && "Stopped.", skipped > 0 && ` ${count(skipped)} came too fast to show.`),
    h("ol", null, shown.map(({ key, message }) => h("li", { key }, describe(message)))),
  );
}
