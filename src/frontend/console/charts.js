// A figure with its last hour, and a histogram.

import { count, counted, moment, span } from "./format.js";
import { h } from "./preact/preact.js";
import { card, note } from "./view.js";

const CANVAS = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img" };

/** The time axis covers at least this much. */
const SHORTEST_MS = 300_000;

const MOST_BARS = 120;

/**
 * @param {string} title
 * @param {number} value The present one.
 * @param {[number, number | null][]} history Seconds since 1970, each with its value if that is known.
 * @param {number} now
 * @param {string} unit
 */
export function lineChart(title, value, history, now, unit = "") {
  /** @type {[number, number | null][]} */
  const points = [...history, [now / 1000, value]];
  const width = Math.max(now - 1000 * points[0][0], SHORTEST_MS);
  const peak = Math.max(...points.map(([, each]) => each ?? 0));
  const steps = points.map(([time, each], at) => {
    const isStart = at === 0 || points[at - 1][1] === null;
    return each === null ? "" : `${isStart ? "M" : "L"}${100 - (100 * (now - 1000 * time)) / width} ${100 - (100 * each) / (peak || 1)}`;
  });
  return card(
    title,
    h("div", { class: "row spread" }, h("p", { class: "figure" }, count(value) + unit), note(`peak ${count(peak)}${unit}, last ${span(width / 1000)}`)),
    h("svg", { ...CANVAS, "aria-label": `${title} over time` }, h("path", { d: steps.join("") })),
  );
}

/**
 * @param {{counts: Map<number, number>, step: number, from: number, to: number}} matches In milliseconds.
 * @param {(from: number, to: number) => void} zoom
 */
export function histogram({ counts, step, from, to }, zoom) {
  const times = [...counts.keys()];
  const [first, last] = [times.reduce((a, b) => Math.min(a, b), from), times.reduce((a, b) => Math.max(a, b), to - 1)];
  const width = step * Math.ceil((last - first + 1) / step / MOST_BARS);
  const floor = (/** @type {number} */ time) => time - (time % width);
  /** @type {Map<number, number>} */
  const bars = new Map();
  counts.forEach((value, time) => bars.set(floor(time), (bars.get(floor(time)) ?? 0) + value));
  const [start, end, peak] = [floor(first), floor(last) + width, Math.max(...bars.values(), 0)];
  const x = (/** @type {number} */ time) => (100 * (time - start)) / (end - start);
  const bar = (/** @type {[number, number]} */ [time, value]) => {
    const height = Math.max((100 * value) / peak, 3);
    const shape = { x: x(time), width: 0.85 * x(start + width), y: 100 - height, height };
    return h("rect", { key: time, ...shape, onClick: () => zoom(time, time + width) }, h("title", null, `${counted(value, "line")} from ${moment(time)}`));
  };
  return h(
    "div",
    { class: "histogram" },
    h("svg", { ...CANVAS, "aria-label": "Matches over time" }, [...bars].map(bar)),
    h("div", { class: "row spread" }, note(moment(start)), note(`peak ${count(peak)} in ${span(width / 1000)}`), note(moment(end))),
  );
}
