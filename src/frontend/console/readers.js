// A stream's readers, and moving one.

import { call, pathOf } from "./api.js";
import { count, counted, size, span } from "./format.js";
import { useActions, usePoll } from "./hooks.js";
import { useState } from "./preact/hooks.js";
import { h } from "./preact/preact.js";
import { Dialog, Table, button, labelled, link, note, outcomeOf } from "./view.js";

/** @typedef {{first: number, next: number, bytes: number, age_seconds: number, readers: {name: string, lag: number}[]}} Stream */

/** @param {{room: string}} props */
export function Readers({ room }) {
  const actions = useActions();
  const [reader, setReader] = useState("");
  /** @type {{data?: Stream}} */
  const { data } = usePoll((signal) => call(pathOf("rooms", room), { signal }), [actions.finished]);
  if (!data) return null;

  const seek = (/** @type {Record<string, string>} */ { to }) => {
    setReader("");
    actions.run("Seeking…", async () => {
      const { offset } = await call(`${pathOf("queues", reader)}/seek`, { method: "POST", query: { to: to.trim() } });
      return `${reader} now reads from offset ${count(offset)}.`;
    });
  };
  const rows = data.readers.map(({ name, lag }) => ({
    key: name,
    cells: [link("queues", name), count(lag), button("Seek…", () => setReader(name), { isOff: actions.isBusy })],
  }));
  const question = `Move ${reader}? It loses its leases, and gets messages again or never.`;
  const about = `${counted(data.next - data.first, "line")} in ${size(data.bytes)}, over ${span(data.age_seconds)}`;
  const slowest = data.readers.toSorted((a, b) => b.lag - a.lag)[0];
  const summary = `${about}, with ${counted(rows.length, "reader")}${slowest?.lag ? `; ${slowest.name} is ${count(slowest.lag)} behind` : ""}`;
  return h(
    "details",
    { class: "readers" },
    h("summary", null, summary),
    h(
      "section",
      { "aria-label": "Readers" },
      rows.length === 0 ? note("No queue or sink reads this stream.") : h(Table, { titles: ["Reader", "Lag", ""], rows }),
      outcomeOf(actions),
    ),
    reader &&
      h(
        Dialog,
        { question, yes: "Seek", isBad: true, onYes: seek, onClose: () => setReader("") },
        labelled("To earliest, latest, a time, or so long ago as 1h", h("input", { name: "to", required: true, placeholder: "earliest" })),
      ),
  );
}
