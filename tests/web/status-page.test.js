// Drives the status page in Chromium. tests/broker/browser.rs starts a broker, fills it with
// what these tests expect, and passes the addresses of two listeners in OPS and LINEUP.

import assert from "node:assert/strict";
import { connect } from "node:net";
import { text } from "node:stream/consumers";

import { eventually, pageTests } from "./browser.js";

const { OPS, LINEUP } = process.env;
assert(OPS && LINEUP, "run this with `tests/run web`");

const ORIGIN = `http://${OPS}`;
const STATS = (url) => url.pathname.endsWith("/stats");

const pageTest = pageTests(ORIGIN);

function expectText(page, selector, expected) {
  return eventually(() => page.locator(selector).textContent(), expected);
}

/** Waits until the column with this title starts with these cells. */
async function expectColumn(page, table, title, expected) {
  const index = (await page.locator(`${table} th`).allTextContents()).indexOf(title);
  assert.notEqual(index, -1, `${table} has no column ${title}`);
  const cells = page.locator(`${table} td:nth-child(${index + 1})`);
  await eventually(async () => (await cells.allTextContents()).slice(0, expected.length), expected);
}

function sortBy(page, table, title) {
  return page.locator(table).getByRole("button", { name: title }).click();
}

async function push(queue) {
  const { hostname, port } = new URL(`tcp://${LINEUP}`);
  const socket = connect(Number(port), hostname).end(`USE ${queue}\r\nPUSH 1 2\r\nhi\r\n`);
  assert.equal(await text(socket), "+OK\r\n+OK\r\n");
}

/** Freezes the answer to polls, except for `fields`, which the caller may go on changing. */
async function overrideStats(page, fields) {
  const stats = await (await fetch(`${ORIGIN}/stats`)).json();
  await page.route(STATS, (route) => route.fulfill({ json: { ...stats, ...fields } }));
  return fields;
}

pageTest("a send shows up without a reload", async (page) => {
  await page.goto(ORIGIN);
  await expectText(page, "#state", "Ready");
  await expectText(page, "#depth strong", "161");
  await expectColumn(page, "#queues", "Depth", ["5", "3", "2", "1"]);
  await expectText(page, "#in strong", "0/s");

  await push("deep");
  await expectText(page, "#depth strong", "162");
  await expectText(page, "#in small", "162 received");
  await expectColumn(page, "#queues", "Depth", ["6", "3", "2", "1"]);
  // The line rises from five sixths of its height to the top.
  const line = page.locator("#queues path[data-field=depth]").first();
  await eventually(async () => / 16\.7L.* 0\.0$/.test(await line.getAttribute("d")), true);
});

pageTest("the limit that comes first is named, with the room that is left", async (page) => {
  await page.goto(ORIGIN);
  await eventually(async () => /^[\d.,]+ [MG]iB of memory$/.test(await page.locator("#capacity strong").textContent()), true);

  const disk = { limit: "disk", available: 3 * 2 ** 30, used_ratio: 0.625 };
  const memory = { limit: "memory", available: 200 * 2 ** 20, used_ratio: 0.041 };
  await overrideStats(page, { capacity: [disk, memory] });
  await expectText(page, "#capacity strong", "3 GiB of disk");
  await expectText(
    page,
    "#capacity small",
    "The disk limit comes first. The backlog has taken 63% of it, and 4.1% of memory, which has 200 MiB left.",
  );
});

pageTest("leased, delayed and dead-lettered messages are shown", async (page) => {
  const { totals, queues } = await (await fetch(`${ORIGIN}/stats`)).json();
  const counts = { leased: 7, delayed: 8, dead_lettered: 9 };
  for (const field of Object.keys(counts)) assert.equal(totals[field], 0, field);
  await overrideStats(page, {
    totals: { ...totals, ...counts },
    queues: { ...queues, rows: [{ ...queues.rows[0], ...counts }] },
  });
  await page.goto(ORIGIN);
  await expectText(page, "#leased strong", "7");
  await expectText(page, "#depth small", "ready, and 8 delayed");
  await expectText(page, "#dead strong", "9");
  await expectColumn(page, "#queues", "Leased", ["7"]);
  await expectColumn(page, "#queues", "Delayed", ["8"]);
  await expectColumn(page, "#queues", "Dead", ["9"]);
});

pageTest("connections are counted by protocol", async (page) => {
  await page.goto(ORIGIN);
  await expectText(page, "#connections li:has-text('minimonkey')", "minimonkey 3");
});

pageTest("markup in a name stays text", async (page) => {
  await page.goto(ORIGIN);
  await expectColumn(page, "#queues", "Name", ["deep", "<script>alert(1)</script>"]);
  await expectColumn(page, "#rooms", "Name", ["news", "<img src=x onerror=alert(2)>"]);
  assert.equal(await page.locator("main script, main img").count(), 0);
});

pageTest("a heading sorts every row, not only those on show", async (page) => {
  await page.goto(ORIGIN);
  await expectText(page, "#queues .showing", "showing 100 of 154");
  await sortBy(page, "#queues", "Name");
  await expectColumn(page, "#queues", "Name", ["<script>alert(1)</script>", "a+b & c", "bulk-000"]);
  await sortBy(page, "#queues", "Name");
  await expectColumn(page, "#queues", "Name", ["zebra", "deep", "bulk-149"]);
  await expectText(page, "#queues [aria-sort=descending]", "Name");

  await expectColumn(page, "#rooms", "Subscribers", ["2", "1"]);
  await sortBy(page, "#rooms", "Subscribers");
  await expectColumn(page, "#rooms", "Subscribers", ["1", "2"]);
});

pageTest("the broker can sort by every heading", async (page) => {
  await page.goto(ORIGIN);
  for (const noun of ["queue", "room"]) {
    const headings = await page.locator(`#${noun}s th:has(button)`).all();
    assert(headings.length > 1);
    for (const heading of headings) {
      const field = await heading.getAttribute("data-field");
      const answer = page.waitForResponse(
        (response) => new URL(response.url()).searchParams.get(`${noun}_sort`) === field,
      );
      await heading.getByRole("button").click();
      const { rows } = (await (await answer).json())[`${noun}s`];
      assert(field in rows[0], `a ${noun} has no ${field}`);
    }
  }
});

pageTest("the filter searches every name", async (page) => {
  await page.goto(ORIGIN);
  await page.getByRole("searchbox").fill("lk-14");
  await expectText(page, "#queues .showing", "showing 10 of 10 matching, 154 in all");
  await expectText(page, "#rooms .showing", "showing 0 of 0 matching, 2 in all");
  assert.equal(await page.locator("tbody tr").count(), 10);

  await page.getByRole("searchbox").fill("+b & c");
  await eventually(() => page.locator("td.name").allTextContents(), ["a+b & c"]);
});

pageTest("the page works behind a proxy that adds a path", async (page) => {
  const paths = new Set();
  await page.route("**/*", async (route) => {
    const url = route.request().url();
    paths.add(new URL(url).pathname);
    await route.continue({ url: url.replace("/proxy/", "/") });
  });
  await page.goto(`${ORIGIN}/proxy/`);
  await expectText(page, "#state", "Ready");
  assert.deepEqual([...paths].filter((path) => !path.startsWith("/proxy/")), []);
});

pageTest(
  "an outage is reported until it ends",
  async (page) => {
    await page.goto(ORIGIN);
    await expectText(page, "#state", "Ready");
    await page.route(STATS, (route) => route.abort("connectionrefused"));
    await expectText(page, "#state", "Unreachable");
    assert.match(await page.getByRole("alert").textContent(), /^Cannot reach the broker/);
    await page.unroute(STATS);
    await expectText(page, "#state", "Ready");
    assert(await page.locator("#notice").isHidden());
  },
  { expectedError: /ERR_CONNECTION_REFUSED/ },
);

pageTest("an unready broker's reason is shown", async (page) => {
  await overrideStats(page, { unready: ["draining"] });
  await page.goto(ORIGIN);
  await expectText(page, "#notice", "The broker is not ready: draining.");
});

pageTest("rates come from the totals, and start afresh after a restart", async (page) => {
  const at = (uptime_seconds, received) => ({
    uptime_seconds,
    totals: { depth: 0, leased: 0, delayed: 0, dead_lettered: 0, received, delivered: 0, dropped: 0 },
  });
  const stats = await overrideStats(page, at(100, 5000));
  await page.goto(ORIGIN);
  await expectText(page, "#in small", "5,000 received");
  Object.assign(stats, at(102, 8000));
  await expectText(page, "#in strong", "1,500/s");
  Object.assign(stats, at(1, 10));
  await expectText(page, "#in strong", "–");
  Object.assign(stats, at(3, 15));
  await expectText(page, "#in strong", "2.5/s");
});

pageTest("polls never overlap, and stop while the page is hidden", async (page) => {
  // The test holds the clock and counts calls in the page, so that it can prove an absence.
  await page.clock.install({ time: 0 });
  await page.clock.pauseAt(60_000);
  await page.addInitScript(() => {
    const { fetch: realFetch } = globalThis;
    globalThis.polls = [];
    globalThis.fetch = (url) =>
      new Promise((resolve) => globalThis.polls.push(() => resolve(realFetch(url))));
  });
  const polls = () => page.evaluate("polls.length");
  const setHidden = (value) =>
    page.evaluate(`
      Object.defineProperty(document, "hidden", { value: ${value}, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    `);

  await page.goto(ORIGIN);
  await page.getByRole("searchbox").fill("deep");
  await page.clock.runFor(3000);
  assert.equal(await polls(), 1);

  await setHidden(true);
  await page.evaluate("polls[0]()");
  await expectText(page, "#state", "Ready");
  await page.clock.runFor(3000);
  assert.equal(await polls(), 1);

  await setHidden(false);
  assert.equal(await polls(), 2);
});
