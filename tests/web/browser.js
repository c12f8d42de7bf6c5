// Tests in the machine's own Chromium, since playwright-core brings none.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium } from "playwright-core";

const TIMEOUT_MS = 20_000;

function launchChromium() {
  const executablePath = (process.env.PATH ?? "")
    .split(delimiter)
    .flatMap((directory) => ["chromium", "chromium-browser"].map((name) => join(directory, name)))
    .find((path) => existsSync(path));
  if (!executablePath) throw new Error("chromium is not on PATH");
  // Playwright's own flags already turn off background networking, updates and sync.
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

let browser;
before(async () => {
  browser = await launchChromium();
});
after(() => browser?.close());

/** A test in a new tab. Any dialog, error or request to another origin fails it. */
function pageTest(origin, name, body, { expectedError } = {}) {
  test(name, async (t) => {
    const page = await browser.newPage();
    t.after(() => page.close());
    page.setDefaultTimeout(TIMEOUT_MS);
    const faults = [];
    page.on("dialog", (dialog) => {
      faults.push(`dialog: ${dialog.message()}`);
      dialog.dismiss();
    });
    page.on("pageerror", (error) => faults.push(`exception: ${error.stack}`));
    page.on("console", (message) => {
      if (message.type() === "error" && !expectedError?.test(message.text())) {
        faults.push(`console: ${message.text()} (${message.location().url})`);
      }
    });
    page.on("request", (request) => {
      if (new URL(request.url()).origin !== origin) faults.push(`request: ${request.url()}`);
    });
    await body(page);
    assert.deepEqual(faults, []);
  });
}

export function pageTests(origin) {
  return (...rest) => pageTest(origin, ...rest);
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
