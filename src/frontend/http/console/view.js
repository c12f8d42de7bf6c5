// Building blocks of the pages. Whatever a client chose becomes a text node, and never markup.

/**
 * @typedef {Node | string} Child
 * @typedef {{nodes: Node[], refresh: () => Promise<void>}} Page
 */

/** How many readings a chart shows. */
const HISTORY = 150;

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Record<string, string>} attributes
 * @param {Child[]} children
 */
export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/**
 * @param {string} title
 * @param {Child[]} children
 */
export function card(title, ...children) {
  return element("section", { "aria-label": title }, element("h2", {}, title), ...children);
}

/** @param {string} text */
export function note(text) {
  return element("p", { class: "muted" }, text);
}

/**
 * @param {string} label
 * @param {() => unknown} action
 */
export function button(label, action) {
  const node = element("button", { type: "button" }, label);
  node.addEventListener("click", action);
  return node;
}

/**
 * @param {() => unknown} action
 * @param {Child[]} children
 */
export function form(action, ...children) {
  const node = element("form", {}, ...children);
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
  return node;
}

/**
 * @param {string[]} titles
 * @param {Child[][]} rows
 */
export function table(titles, rows) {
  const head = element("tr", {}, ...titles.map((title) => element("th", { scope: "col" }, title)));
  const body = rows.map((cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell))));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...body));
}

/** @param {[string, Child][]} pairs */
export function facts(pairs) {
  return element("dl", {}, ...pairs.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
}

/** @param {string} name */
export function queueLink(name) {
  return element("a", { href: `#/queues/${encodeURIComponent(name)}` }, name);
}

/**
 * Changes only the nodes that differ, so that a refresh keeps the focus, the selection and what is unfolded.
 * @param {Node} parent
 * @param {Node[]} wanted
 */
export function fill(parent, ...wanted) {
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, at) => {
    const old = present[at];
    if (old instanceof HTMLDetailsElement && node instanceof HTMLDetailsElement) node.open = old.open;
    if (!old) parent.appendChild(node);
    else if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) fill(old, ...node.childNodes);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
}

/**
 * A card with a figure, and a line of its readings.
 * @param {string} title
 * @param {(value: number) => string} format
 */
export function chart(title, format) {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const line = svg.appendChild(document.createElementNS("http://www.w3.org/2000/svg", "path"));
  svg.setAttribute("viewBox", "0 0 100 100");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  const [figure, peak] = [element("p", { class: "figure" }, "–"), note("")];
  /** @type {number[]} */
  const readings = [];
  return {
    node: card(title, element("div", { class: "row spread" }, figure, peak), svg),
    /** @param {number} value */
    add(value) {
      if (readings.push(value) > HISTORY) readings.shift();
      const [top, steps] = [Math.max(...readings), Math.max(readings.length - 1, 10)];
      const points = readings.map((reading, at) => `${(100 * at) / steps} ${100 - (100 * reading) / (top || 1)}`);
      line.setAttribute("d", `M${points.join("L")}`);
      figure.textContent = format(value);
      peak.textContent = `peak ${format(top)}`;
    },
  };
}

/** @param {number} value */
export function count(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

/** @param {number} bytes */
export function size(bytes) {
  const step = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${count(bytes / 1024 ** step)} ${["B", "KiB", "MiB", "GiB", "TiB"][step]}`;
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds > 0 && seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${count(seconds)} s`;
  return seconds < 7200 ? `${count(seconds / 60)} min` : `${count(seconds / 3600)} h`;
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Error ? error.message : String(error);
}
