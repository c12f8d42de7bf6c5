// What needs an operator, in sentences.

import { count, counted, moment, size, span } from "./format.js";
import { h } from "./preact/preact.js";

/**
 * @typedef {import("./view.js").Children} Children
 * @typedef {{key: string, queue?: string, isBad: boolean, text: Children[]}} Trouble
 */

/** A limit is trouble from this share on, or if it will be met this soon. */
const NEARLY_FULL = 0.9;
const SOON_SECONDS = 86_400;

const UNFOLDED = 8;

/**
 * @param {import("./figures.js").Capacity} capacity
 * @returns {Trouble[]}
 */
function ofCapacity({ limit, available, used_ratio: used, full_in_seconds: left }) {
  if (available === 0) return [{ key: limit, isBad: true, text: [`The ${limit} is full, so sends are refused.`] }];
  const forecast = left !== null && left < SOON_SECONDS ? ` At this rate it is full in ${span(left)}.` : "";
  const text = [`The ${limit} is ${Math.floor(100 * used)}% full, with ${size(available)} left.${forecast}`];
  return used >= NEARLY_FULL || forecast ? [{ key: limit, isBad: used >= NEARLY_FULL, text }] : [];
}

/**
 * The worst first.
 * @param {import("./figures.js").Figures} figures
 * @param {(queue: string) => Children} show
 * @returns {Trouble[]}
 */
export function troubles({ unready, silent, capacity, full, sinks, behind }, show) {
  const all = [
    ...unready.map((reason) => ({ key: reason, isBad: true, text: [`Not ready: ${reason}.`] })),
    ...(silent > 0 ? [{ key: "silent", isBad: true, text: [`No answer from ${counted(silent, "replica")}, so these figures are not whole.`] }] : []),
    ...capacity.flatMap(ofCapacity),
    ...sinks
      .filter((sink) => sink.failure)
      .map(({ name, queue, since, failure }) => ({
        key: `sink ${name}`,
        queue,
        isBad: true,
        text: [`The sink ${name} has failed since ${moment(since)}: ${failure}.`],
      })),
    ...full.map(({ name, limit, most, has, has_refused: hasRefused }) => {
      const amount = limit === "max_bytes" ? size : count;
      const state = has >= most ? "is full" : hasRefused ? "has just refused a send" : "is nearly full";
      const text = ["The queue ", show(name), ` ${state}: it has ${amount(has)}, and its ${limit} is ${amount(most)}.`];
      return { key: `full ${name}`, queue: name, isBad: has >= most || hasRefused, text };
    }),
    ...behind.map(({ name, stream, lag, share = 0, age_seconds: age }) => {
      const wait = age ? ` The oldest has waited ${span(age)}.` : "";
      const need = share ? ` That is ${Math.min(Math.round(100 * share), 100)}% of what the stream may keep.` : "";
      const text = ["The reader ", show(name), ` is ${counted(lag, "message")} behind ${stream}.${wait}${need}`];
      return { key: `behind ${name}`, queue: name, isBad: share >= NEARLY_FULL, text };
    }),
  ];
  return all.sort((a, b) => Number(b.isBad) - Number(a.isBad));
}

/** @param {Trouble[]} all */
export function troubleList(all) {
  const items = all.map(({ key, isBad, text }) => h("li", { key, class: isBad ? "bad" : "warn" }, ...text));
  const rest = items.length > UNFOLDED && h("details", null, h("summary", null, "More trouble"), h("ul", null, items.slice(UNFOLDED)));
  return all.length > 0 && h("section", { class: "trouble", "aria-label": "Trouble" }, h("ul", null, items.slice(0, UNFOLDED)), rest);
}
