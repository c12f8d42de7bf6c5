// Tests in the machine's own browsers, since playwright-core brings none. BROWSER=firefox picks that one.
// Playwright 1.65 and later need a newer Firefox than Debian's.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium, firefox } from "playwright-core";

import { Broker } from "./broker.js";

const TIMEOUT_MS = 40_000;

export const PHONE = { width: 360, height: 640 };
export const MARKUP = "<script>alert(1)</script><img src=x onerror=alert(2)>";

function onPath(...names) {
  const paths = (process.env.PATH ?? "").split(delimiter).flatMap((directory) => names.map((name) => join(directory, name)));
  return paths.find((path) => existsSync(path)) ?? assert.fail(`${names[0]} is not on PATH`);
}

/** Playwright's own settings turn off background networking, updates and sync. */
function launch() {
  if (process.env.BROWSER === "firefox") {
    const firefoxUserPrefs = { "network.dns.disabled": true };
    return firefox.launch({ channel: "moz-firefox", executablePath: onPath("firefox", "firefox-esr"), firefoxUserPrefs });
  }
  return chromium.launch({ executablePath: onPath("chromium", "chromium-browser"), args: ["--disable-gpu", "--disable-quic"] });
}

let browser;
before(async () => {
  browser = await launch();
});
after(() => browser?.close());

/**
 * A test in a new tab. `site` is the configuration of a broker to start for it, or a broker.
 * An alert, an exception, a breach of the security policy or a request to another site fails it.
 */
export function pageTest(name, site, body) {
  test(name, async (t) => {
    const broker = typeof site === "string" ? await Broker.start(site) : site;
    t.after(() => broker.remove?.());
    const page = await browser.newPage();
    t.after(() => page.close());
    page.setDefaultTimeout(TIMEOUT_MS);
    const faults = [];
    page.on("dialog", (dialog) => {
      if (dialog.type() !== "beforeunload") faults.push(`dialog: ${dialog.message()}`);
      dialog.dismiss();
    });
    page.on("pageerror", (error) => faults.push(`exception: ${error.stack}`));
    page.on("console", (message) => {
      if (message.type() === "error" && !message.text().startsWith("Failed to load resource")) faults.push(`console: ${message.text()}`);
    });
    page.on("request", (request) => {
      if (![broker.origin, broker.ops].includes(new URL(request.url()).origin)) faults.push(`request: ${request.url()}`);
    });
    await body(page, broker);
    assert.deepEqual(faults, []);
  });
}

export function button(within, name) {
  return within.getByRole("button", { name, exact: true });
}

export function region(page, name) {
  return page.getByRole("region", { name, exact: true });
}

export async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

/** Nothing may stick out of the page, or out of its card. */
export async function expectToFit(page) {
  const overflowing = "[document.documentElement, ...document.querySelectorAll('section')].filter((it) => it.scrollWidth > it.clientWidth)";
  assert.deepEqual(await page.evaluate(`${overflowing}.map((it) => it.ariaLabel ?? "the page")`), []);
}

/** Waits until the page has asked for `path` this many more times. */
export async function awaitPolls(page, path, times) {
  for (let time = 0; time < times; time++) await page.waitForResponse((response) => new URL(response.url()).pathname.endsWith(path));
}

/** Sends 5,000 lines a second for as long as `check` runs, and half a minute at most. Returns how many. */
export async function underLoad(broker, to, make, check) {
  let [sent, isOver] = [0, false];
  const load = async () => {
    for (; !isOver && sent < 150_000; sent += 500) await Promise.all([broker.put(to, Array.from({ length: 500 }, (_, at) => make(sent + at))), sleep(100)]);
  };
  await Promise.all([load(), check().finally(() => (isOver = true))]);
  return sent;
}

/** Polls until `probe` gives `expected`. */
export async function eventually(probe, expected) {
  const deadline = Date.now() + TIMEOUT_MS;
  for (;;) {
    try {
      return assert.deepEqual(await probe(), expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(20);
  }
}
