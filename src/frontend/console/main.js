// Shows the page that the address names, and says when its figures are not to be trusted.

import { call, hasToken, isFinal, setToken } from "./api.js";
import { Explorer } from "./explorer.js";
import { combine } from "./figures.js";
import { explain, moment } from "./format.js";
import { usePoll } from "./hooks.js";
import { listingOf, overviewPage } from "./overview.js";
import { useEffect, useRef, useState } from "./preact/hooks.js";
import { Fragment, h, render } from "./preact/preact.js";
import { Queue } from "./queue.js";
import { useRoute } from "./route.js";
import { button, failure, form } from "./view.js";

/** @typedef {import("./figures.js").Overview} Overview */

/** A connection that has died without a word is given up after this long. */
const TIMEOUT_MS = 30_000;

/**
 * @param {import("./api.js").Query} query
 * @param {number} login Changes with the token.
 */
function useOverview(query, login) {
  const earlier = useRef(/** @type {Overview[]} */ ([]));
  const known = useRef(new Set());
  const [started, setStarted] = useState(/** @type {Overview | null} */ (null));

  async function load(/** @type {AbortSignal} */ left) {
    const signal = AbortSignal.any([left, AbortSignal.timeout(TIMEOUT_MS)]);
    const figures = combine(await call("overview", { query: { ...query, replicas: true }, signal }), earlier.current);
    const isNew = (/** @type {Overview} */ it) => !known.current.has(it.process) && 1000 * it.uptime_seconds < performance.now();
    const newcomer = figures.processes.find(isNew);
    if (newcomer && known.current.size > 0) setStarted(newcomer);
    figures.processes.forEach((it) => known.current.add(it.process));
    earlier.current = figures.processes;
    return { figures, query, login };
  }

  return { ...usePoll(load, [JSON.stringify(query), login]), started, dismiss: () => setStarted(null) };
}

/**
 * @param {Overview} process
 * @param {() => void} dismiss
 */
function restartNotice({ time, uptime_seconds: uptime, storage }, dismiss) {
  const when = moment(Date.parse(time) - 1000 * uptime);
  const loss = storage === "memory" ? " It keeps its messages only in memory, so those are gone." : "";
  const text = storage === "cluster" ? `A replica started at ${when}.` : `The broker restarted at ${when}.${loss}`;
  return h("div", { class: "notice row spread", role: "status" }, `${text} Its counters began again.`, button("Dismiss", dismiss));
}

/** @param {() => void} onChange */
function loginForm(onChange) {
  const use = (/** @type {string} */ token) => {
    setToken(token);
    onChange();
  };
  return form(
    ({ token }, node) => {
      use(token);
      node.reset();
    },
    h("input", { name: "token", type: "password", required: true, placeholder: "Token", "aria-label": "Token", autocomplete: "off" }),
    button("Use token", "submit"),
    button("Sign out", () => use(""), { isOff: !hasToken() }),
  );
}

/**
 * @param {import("./route.js").Route} route
 * @returns {import("./api.js").Query}
 */
function overviewQuery({ page, name, options }) {
  if (page === "queues") return { history: true, queue: name };
  return page === "streams" ? {} : { history: true, ...listingOf(options) };
}

/**
 * @param {import("./route.js").Route} route
 * @param {{figures: import("./figures.js").Figures, query: import("./api.js").Query}} answer
 */
function pageOf({ page, name, options }, { figures, query }) {
  if (page !== "queues" && page !== "streams") return query.limit ? overviewPage(figures, options) : null;
  if (figures.own.user === null) return failure("This address shows only the overview. Messages are at the http listener.");
  if (["", ".", ".."].includes(name)) return failure("A browser cannot ask for this name.");
  if (page === "queues") return h(Queue, { key: name, name, options, figures, hasHistory: query.queue === name });
  // A stream that is only in memory begins anew with its broker.
  const life = figures.own.storage === "memory" ? figures.own.process : "";
  return h(Explorer, { key: `${life} ${name}`, name, options, now: figures.now });
}

function Console() {
  const route = useRoute();
  const [login, setLogin] = useState(0);
  const { data, error, isLate, started, dismiss } = useOverview(overviewQuery(route), login);
  const answer = data?.login === login ? data : undefined;
  useEffect(() => void (document.title = route.name ? `${route.name} · Quintet` : "Quintet"), [route.name]);

  const isStale = Boolean(isLate || error);
  const since = answer ? ` These figures are from ${moment(answer.figures.now)}.` : "";
  const warning = isFinal(error) ? `${explain(error)} Enter a token that has some right.` : `${explain(error ?? "The broker does not answer.")}${since}`;
  const user = answer?.figures.own.user;
  return h(
    Fragment,
    null,
    h(
      "header",
      null,
      h("a", { class: "brand", href: "#/" }, "Quintet"),
      h("span", { class: "user muted" }, user && `as ${user}`),
      user !== null && loginForm(() => setLogin(login + 1)),
    ),
    isStale && h("p", { class: "notice bad warning", role: "alert" }, warning),
    started && restartNotice(started, dismiss),
    h("main", { class: isStale ? "stale" : undefined }, answer && pageOf(route, answer)),
  );
}

render(h(Console, null), /** @type {HTMLElement} */ (document.querySelector("#console")));
