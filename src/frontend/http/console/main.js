// Shows the page that the URL's fragment names, and keeps it fresh.

import { hasToken, setToken } from "./api.js";
import { overviewPage } from "./overview.js";
import { queuePage } from "./queue.js";
import { explain } from "./view.js";

const REFRESH_MS = 2000;
const QUEUE = "#/queues/";

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const trouble = /** @type {HTMLElement} */ (document.querySelector("#trouble"));
const token = /** @type {HTMLInputElement} */ (document.querySelector("#token"));
let visit = new AbortController();

/** The queue that the URL names, if it names one. */
function queueName() {
  try {
    return location.hash.startsWith(QUEUE) ? decodeURIComponent(location.hash.slice(QUEUE.length)) : "";
  } catch {
    return "";
  }
}

async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const name = queueName();
  const page = name ? queuePage(name, signal) : overviewPage();
  document.title = name ? `${name} · Quintet` : "Quintet";
  token.placeholder = hasToken() ? "Token is set" : "Token";
  main.replaceChildren(...page.nodes);
  while (!signal.aborted) {
    const failure = await page.refresh().then(() => "", explain);
    if (!signal.aborted) [trouble.textContent, trouble.hidden] = [failure, !failure];
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  }
}

document.querySelector("#login")?.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(token.value);
  token.value = "";
  show();
});
addEventListener("hashchange", () => {
  show();
  main.focus();
});
show();
