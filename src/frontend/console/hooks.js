// Asking the broker again and again, and having it do something once.

import { isFinal, sleep } from "./api.js";
import { explain } from "./format.js";
import { useEffect, useRef, useState } from "./preact/hooks.js";

const POLL_MS = 2000;

/** An answer that takes longer than this is late. */
const LATE_MS = 2500;

/** A costly request waits this many times as long as it took, so that it cannot keep the broker busy. */
const REST = 5;

/**
 * Starts anew when `inputs` change. It keeps the last answer through an outage, and stops at a refusal.
 * @template T
 * @param {(signal: AbortSignal) => Promise<T>} load
 * @param {unknown[]} inputs
 * @param {boolean} isCostly
 * @returns {{data?: T, error?: unknown, isLate?: boolean}}
 */
export function usePoll(load, inputs, isCostly = false) {
  const [state, setState] = useState({});
  useEffect(() => {
    const stop = new AbortController();
    const update = (/** @type {(old: object) => object} */ change) => stop.signal.aborted || setState(change);
    async function poll() {
      while (!stop.signal.aborted) {
        const began = performance.now();
        const timer = setTimeout(() => update((old) => ({ ...old, isLate: true })), LATE_MS);
        try {
          const data = await load(stop.signal);
          update(() => ({ data }));
        } catch (error) {
          update((old) => (isFinal(error) ? { error } : { ...old, error }));
          if (isFinal(error)) return;
        } finally {
          clearTimeout(timer);
        }
        await sleep(Math.max(POLL_MS, isCostly ? REST * (performance.now() - began) : 0));
      }
    }
    poll();
    return () => stop.abort();
  }, inputs);
  return state;
}

/**
 * @typedef {object} Actions
 * @property {(doing: string, action: () => Promise<string>) => Promise<void>} run The action says what it has done.
 * @property {boolean} isBusy
 * @property {{text: string, isBad?: boolean}} outcome
 * @property {number} finished How many have ended. A poll that depends on this shows their effect at once.
 */

/**
 * Runs one action at a time.
 * @returns {Actions}
 */
export function useActions() {
  const [outcome, setOutcome] = useState(/** @type {Actions["outcome"]} */ ({ text: "" }));
  const [finished, setFinished] = useState(0);
  const isBusy = useRef(false);

  /** @type {Actions["run"]} */
  async function run(doing, action) {
    if (isBusy.current) return;
    isBusy.current = true;
    // The broker ends a move or a search whose client has gone.
    const warn = (/** @type {Event} */ event) => event.preventDefault();
    addEventListener("beforeunload", warn);
    setOutcome({ text: doing });
    const result = await action().then(
      (text) => ({ text }),
      (error) => ({ text: explain(error), isBad: true }),
    );
    removeEventListener("beforeunload", warn);
    isBusy.current = false;
    setOutcome(result);
    setFinished((before) => before + 1);
  }

  return { run, isBusy: isBusy.current, outcome, finished };
}
