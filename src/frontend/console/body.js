// A message's body: JSON indented, text as it is, and other bytes in hex.

import { PREVIEW } from "./api.js";
import { size } from "./format.js";
import { useActions } from "./hooks.js";
import { useMemo, useState } from "./preact/hooks.js";
import { h } from "./preact/preact.js";
import { button, failure, note, row } from "./view.js";

/** @typedef {import("./api.js").Message} Message */

/** A body that is folded shows this much. */
const SHORT_LINES = 12;
const SHORT_LENGTH = 1000;

const DEEPEST_INDENT = 20;

/**
 * It goes by tokens, because `JSON.stringify` would round large numbers and drop repeated keys.
 * @param {string} json
 */
function indent(json) {
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    const [opens, closes] = ["{[", "}]"].map((brackets) => token.length === 1 && brackets.includes(token));
    depth += Number(opens) - Number(closes);
    if (opens || token === ",") return token + newLine();
    if (closes) return newLine() + token;
    return token === ":" ? ": " : token.trim();
  });
}

/** @param {string} text */
function isJson(text) {
  try {
    return typeof JSON.parse(text) === "object";
  } catch {
    return false;
  }
}

/** @param {string} bytes One character for each. */
function hex(bytes) {
  const lines = [];
  for (let start = 0; start < bytes.length; start += 16) {
    lines.push([...bytes.slice(start, start + 16)].map((byte) => byte.charCodeAt(0).toString(16).padStart(2, "0")).join(" "));
  }
  return lines.join("\n");
}

/**
 * @param {Message} message
 * @param {boolean} isWhole Otherwise only the start of a large body is formatted.
 */
function read({ body, body_base64: encoded = "", size: total }, isWhole) {
  const bytes = atob(encoded);
  const length = body === undefined ? bytes.length : new TextEncoder().encode(body).length;
  const part = (body ?? bytes).slice(0, isWhole ? undefined : PREVIEW);
  const [kind, text] = body === undefined ? ["Bytes, in hex", hex(part)] : isJson(part) ? ["JSON", indent(part)] : ["Text", part];
  return { kind, text, total: total ?? length, isCut: length < (total ?? 0) || part !== (body ?? bytes) };
}

/** @param {{message: Message, fetchWhole?: () => Promise<Message>}} props */
export function Body({ message, fetchWhole }) {
  const [whole, setWhole] = useState(/** @type {Message | null} */ (null));
  const actions = useActions();
  const source = whole ?? message;
  const { kind, text, total, isCut } = useMemo(() => read(source, whole !== null), [source.body, source.body_base64, whole]);
  if (total === 0) return note("An empty body, 0 B");

  const start = text.slice(0, SHORT_LENGTH).split("\n", SHORT_LINES).join("\n");
  const isFolded = !whole && (isCut || start !== text);
  const showAll = () =>
    actions.run("", async () => {
      setWhole(isCut && fetchWhole ? await fetchWhole() : message);
      return "";
    });
  const toggle = whole ? button("Show less", () => setWhole(null)) : isFolded && button("Show all", showAll, { isOff: actions.isBusy });
  return h(
    "div",
    { class: "body" },
    h("pre", null, isFolded ? `${start}…` : text),
    row(note(isCut ? `The start of ${size(total)}` : `${kind}, ${size(total)}`), toggle),
    failure(actions.outcome.text),
  );
}
