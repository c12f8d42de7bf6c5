import assert from "node:assert/strict";

import { OPEN, logLine, numbered } from "./broker.js";
import { MARKUP, PHONE, button, eventually, expectToFit, pageTest, region, underLoad } from "./browser.js";

const LOGS = `data_dir = "data"
stream = [{ match = "logs" }]
queue = [{ match = "archive", from = "room:logs" }]
${OPEN}`;

const texts = (page) => page.locator(".line .text").allTextContents();
const lines = (...numbers) => numbers.map((number) => `line ${number}`);
const open = (page, broker, query = "") => page.goto(`${broker.origin}/#/streams/logs${query}`);

pageTest("a line unfolds to its fields, which add to a filter that is in the address", LOGS, async (page, broker) => {
  await broker.put("rooms/logs", numbered(250, logLine));
  await open(page, broker);
  await page.getByText("250 lines.").waitFor();
  assert.match(await page.locator(".line").first().innerText(), /^[\d: -]+\.\d{3}\s+info\s+pay\s+line 249$/);
  for (const count of [200, 250]) {
    await button(page, "Older").click();
    await eventually(() => texts(page), lines(...numbered(count, (at) => 249 - at)));
  }

  for (const value of ["error", "/a b/0*"]) {
    await page.getByRole("button", { name: /line 207$/, expanded: false }).click();
    await button(page, value).first().click();
  }
  await eventually(() => texts(page), lines(207, 57));
  await page.reload();
  await page.getByText("2 lines.").waitFor();
  assert.equal(await page.getByLabel("Filter").inputValue(), 'severity=error http.path="/a b/0\\*"');

  await page.locator("rect").click();
  await page.waitForURL(/until=/);
  await button(page, "Pause").waitFor({ state: "detached" });
  await eventually(() => texts(page), lines(207, 57));
  await page.getByLabel("Time range").selectOption("other");
  await page.getByLabel("From").fill("2001-01-01T00:00");
  await page.getByLabel("Until").fill("2002-01-01T00:00");
  await button(page, "Show").click();
  await page.getByText("No line matches in this time.").waitFor();

  await open(page, broker, "?where=a+AND+b");
  await page.getByRole("alert").getByText("every term must hold").waitFor();
});

pageTest("it follows, pauses in its place, counts what it skips, and outlasts a restart", LOGS, async (page, broker) => {
  await open(page, broker);
  await page.getByText("No line matches").waitFor();
  await broker.put("rooms/logs", numbered(2, logLine));
  await page.getByRole("button", { name: /line 0$/ }).click();
  await broker.put("rooms/logs", numbered(3, logLine, 2));
  await page.getByText("Paused, with 3 new.").waitFor();
  assert.deepEqual(await texts(page), lines(1, 0));
  await button(page, "Follow").click();
  await eventually(() => texts(page), lines(4, 3, 2, 1, 0));
  assert.match(await page.getByRole("button", { expanded: true }).textContent(), /line 0$/);

  await broker.put("rooms/logs", numbered(395, logLine, 5));
  await button(page, "Older").waitFor();
  await broker.kill();
  await button(page, "Older").click();
  await region(page, "Search").getByText("does not answer").waitFor();
  await broker.resume();
  await button(page, "Older").click();
  await eventually(async () => (await texts(page)).length, 200);
  await button(page, "Follow").click();
  const skipping = () => page.getByText(/\d\d,\d{3} came too fast to show/).waitFor();
  const total = 400 + (await underLoad(broker, "rooms/logs", (number) => logLine(400 + number), skipping));
  await page.getByText(`${total.toLocaleString("en")} lines.`).waitFor();
  await eventually(() => texts(page), lines(...numbered(100, (at) => total - 1 - at)));
  await button(page, "Older").click();
  await eventually(() => texts(page), lines(...numbered(200, (at) => total - 1 - at)));
});

pageTest("a long search shows its first lines and its progress, and can be cancelled", LOGS, async (page, broker) => {
  const filler = numbered(1000, () => "x".repeat(10_000));
  await broker.put("rooms/logs", ["needle 1"]);
  for (let batch = 0; batch < 8; batch++) await broker.put("rooms/logs", filler);
  await broker.put("rooms/logs", ["needle 2"]);

  let pages = 0;
  await page.route(/histogram.*order=newest/, (route) => ++pages !== 2 && route.continue());
  await open(page, broker, "?where=needle");
  await eventually(() => page.getByLabel("Searched").evaluate(({ value }) => value > 0.2 && value < 0.9), true);
  assert.deepEqual(await texts(page), ["needle 2"]);
  await eventually(() => pages, 2);
  await button(page, "Cancel").click();
  await page.getByText("Cancelled after 1 line.").waitFor();
  assert.equal(pages, 2);

  await button(page, "Search").click();
  await page.getByText("2 lines.").waitFor();
  assert.deepEqual(await texts(page), ["needle 2", "needle 1"]);
});

pageTest("a reader shows its lag, and is moved only after a confirmation", LOGS, async (page, broker) => {
  await broker.put("rooms/logs", numbered(5, logLine));
  await open(page, broker);
  await page.getByText("archive is 5 behind").click();
  for (const answer of ["Cancel", "Seek"]) {
    assert.equal((await broker.get("queues/archive")).depth, 5);
    await button(region(page, "Readers"), "Seek…").click();
    await page.getByLabel("To earliest").fill("latest");
    await button(page.getByRole("dialog"), answer).click();
  }
  await page.getByText("archive now reads from offset 5.").waitFor();
  await page.getByRole("row", { name: "archive 0" }).waitFor();
});

pageTest("fields stay text, at a phone's width too", LOGS, async (page, broker) => {
  await broker.put("rooms/logs", [JSON.stringify({ level: MARKUP, service: MARKUP, msg: `${MARKUP}\n"and" more`, [MARKUP]: MARKUP }), "other"]);
  await page.setViewportSize(PHONE);
  await open(page, broker);
  for (const field of [MARKUP, "message"]) {
    await page.getByRole("button", { name: MARKUP, expanded: false }).click();
    await expectToFit(page);
    assert.equal(await page.locator("main script, main img").count(), 0);
    await page.locator(`dt:text-is("${field}") + dd button`).click();
  }
  await page.getByText("1 line.").waitFor();
});
