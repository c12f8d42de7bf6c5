// Building blocks of the pages. Preact makes text nodes of whatever a client chose, and never markup.

import { explain } from "./format.js";
import { useLayoutEffect, useRef } from "./preact/hooks.js";
import { Fragment, h } from "./preact/preact.js";
import { addressOf } from "./route.js";

/** @typedef {import("./preact/preact.js").ComponentChildren} Children */

/**
 * @param {string} title
 * @param {Children[]} children
 */
export function card(title, ...children) {
  return h("section", { "aria-label": title }, h("h2", null, title), ...children);
}

/** @param {Children[]} children */
export function row(...children) {
  return h("div", { class: "row" }, ...children);
}

/** @param {Children[]} children */
export function note(...children) {
  return h("p", { class: "muted" }, ...children);
}

/** @param {unknown} error */
export function failure(error) {
  return error ? h("p", { class: "bad", role: "alert" }, explain(error)) : null;
}

/** @param {import("./hooks.js").Actions} actions */
export function outcomeOf({ outcome }) {
  return h("p", { class: outcome.isBad ? "outcome bad" : "outcome", role: "status" }, outcome.text);
}

/**
 * @param {"queues" | "streams"} page
 * @param {string} name
 */
export function link(page, name) {
  return h("a", { href: addressOf(page, name) }, name);
}

/**
 * It ignores the second click of a double click. One that is off keeps its place and the focus.
 * @param {string} label
 * @param {(() => unknown) | "submit"} action
 * @param {{isOff?: boolean, isBad?: boolean}} state
 */
export function button(label, action, { isOff = false, isBad = false } = {}) {
  const onClick = (/** @type {MouseEvent} */ event) => {
    if (isOff || event.detail > 1) event.preventDefault();
    else if (action !== "submit") action();
  };
  const type = action === "submit" ? "submit" : "button";
  return h("button", { type, class: isBad ? "bad" : undefined, "aria-disabled": isOff, onClick }, label);
}

/**
 * @param {(values: Record<string, string>, form: HTMLFormElement) => unknown} action Gets the inputs by name.
 * @param {Children[]} children
 */
export function form(action, ...children) {
  const onSubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    const node = /** @type {HTMLFormElement} */ (event.currentTarget);
    action(Object.fromEntries([...new FormData(node)].map(([name, value]) => [name, String(value)])), node);
  };
  return h("form", { onSubmit }, ...children);
}

/**
 * @param {string} label
 * @param {Children} input
 */
export function labelled(label, input) {
  return h("label", null, h("span", { class: "muted" }, label), input);
}

/**
 * The input `where`. It shows `value` until that changes.
 * @param {string} label
 * @param {string} value
 */
export function filterInput(label, value) {
  const placeholder = 'severity>=warn service.name=shop "timed out"';
  return h("input", { key: value, name: "where", class: "filter", defaultValue: value, placeholder, "aria-label": label, spellcheck: false, autocomplete: "off" });
}

/** @param {[string, Children][]} pairs */
export function facts(pairs) {
  return h("dl", null, pairs.map(([name, value]) => h(Fragment, { key: name }, h("dt", null, name), h("dd", null, value))));
}

/** @param {{titles: string[], rows: {key: string, cells: Children[]}[]}} props */
export function Table({ titles, rows }) {
  // A browser takes the focus from a row that is moved.
  const focused = document.activeElement;
  useLayoutEffect(() => {
    if (focused instanceof HTMLElement && document.activeElement === document.body) focused.focus({ preventScroll: true });
  });
  const head = h("tr", null, titles.map((title) => h("th", { scope: "col" }, title)));
  const body = rows.map(({ key, cells }) => h("tr", { key }, cells.map((cell) => h("td", null, cell))));
  return h("table", null, h("thead", null, head), h("tbody", null, body));
}

/**
 * A form that must be answered or cancelled.
 * @param {{question: string, yes: string, isBad?: boolean, onClose: () => void,
 *   onYes: (values: Record<string, string>) => unknown, children?: Children}} props
 */
export function Dialog({ question, yes, isBad, onYes, onClose, children }) {
  const dialog = useRef(/** @type {HTMLDialogElement | null} */ (null));
  useLayoutEffect(() => dialog.current?.showModal(), []);
  const buttons = row(button("Cancel", () => dialog.current?.close()), button(yes, "submit", { isBad }));
  return h("dialog", { ref: dialog, "aria-label": question, onClose }, form(onYes, h("p", null, question), children, buttons));
}
