import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";

import { OPEN, numbered } from "./broker.js";
import { MARKUP, PHONE, awaitPolls, button, eventually, expectToFit, pageTest, region, signIn } from "./browser.js";

const USERS = `user = [
  { name = "anonymous" },
  { name = "few", token = "few", receive = ["queue:own"] },
]`;

const noise = (count) => numbered(count, () => randomBytes(500).toString("base64"));

const LONG_NAME = "sink".repeat(40);
const TROUBLED = `data_dir = "data"
max_disk = "64MiB"
stream = [{ match = "logs", max_disk = "1MiB" }]
queue = [{ match = "small", max_length = 2 }, { match = "slow", from = "room:logs" }]
sink = [{ name = "${LONG_NAME}", from = "queue:out", type = "file", path = "/dev/null/${"cause".repeat(30)}" }]
${OPEN}`;

pageTest("trouble comes first on a phone, and the charts are there at once, also at the ops listener", TROUBLED, async (page, broker) => {
  await broker.put("queues/small", ["the secret", "b"]);
  await broker.put("queues/out", ["a"]);
  await broker.put("rooms/logs", noise(1300));
  await broker.put(`queues/${encodeURIComponent(MARKUP)}`, noise(4000));
  await eventually(async () => (await broker.get("overview?history=true")).history.length >= 2, true);

  await page.setViewportSize(PHONE);
  for (const origin of [broker.origin, broker.ops]) {
    await page.goto(origin);
    assert.match(await region(page, "Ready messages").locator("path").getAttribute("d"), /^M[^L]+L[^L]+L/);
    for (const text of [
      "The queue small is full: it has 2, and its max_length is 2.",
      /^The sink (sink)+ has failed since [\d: -]+: .*causecause/,
      "The reader slow is 1,300 messages behind logs.",
      /^The disk is \d+% full, with .* left. At this rate it is full in/,
    ]) {
      const { y, height } = await region(page, "Trouble").getByText(text).boundingBox();
      assert(y + height < PHONE.height, `${text} is below the first screen`);
    }
    await page.getByRole("cell", { name: MARKUP }).waitFor();
    await page.getByRole("meter", { name: /^\d+% of the disk is used, and .* is left/ }).waitFor();
    await expectToFit(page);
  }
  assert.equal(await page.locator("main a, main button, header input").count(), 0);
  await page.goto(`${broker.ops}/#/queues/small`);
  await page.getByText("shows only the overview").waitFor();
});

pageTest("an empty broker says what to do, and sends a first message", OPEN, async (page, broker) => {
  await page.goto(broker.origin);
  await page.getByText(`quintet send --url ${broker.origin} jobs 7.png`).waitFor();
  await button(page, "Send").dblclick();
  await button(page, "1 ready").waitFor();
  assert.deepEqual(await broker.bodies("jobs"), ["7.png"]);
});

pageTest("a broker that hangs gets a warning, and its figures are dimmed", OPEN, async (page, broker) => {
  const opacity = () => page.evaluate("getComputedStyle(document.querySelector('main')).opacity");
  await page.goto(broker.origin);
  await region(page, "In").waitFor();
  broker.signal("SIGSTOP");
  await page.getByRole("alert").getByText("does not answer. These figures are from").waitFor();
  assert((await opacity()) < 0.5);
  broker.signal("SIGCONT");
  await eventually(opacity, "1");
});

pageTest("a quick restart leaves a notice, and no rate spans it", OPEN, async (page, broker) => {
  await broker.put("queues/q", numbered(20_000));
  await page.goto(broker.origin);
  await awaitPolls(page, "/overview", 2);
  await broker.kill();
  await broker.resume();
  await page.getByText("The broker restarted at").waitFor();
  assert.equal(await region(page, "In").locator(".figure").textContent(), "0/s");
  await awaitPolls(page, "/overview", 2);
  await button(page, "Dismiss").click();
  await page.getByText("The broker restarted at").waitFor({ state: "detached" });
});

pageTest("a wrong token stops the polls, and the console is no client", USERS, async (page, broker) => {
  await page.clock.install();
  await page.goto(`${broker.origin}/#/queues/own`);
  await page.getByText("Enter a token").waitFor();
  await signIn(page, "wrong");
  await page.getByText("unknown token").waitFor();
  await page.clock.runFor(60_000);

  await page.getByLabel("Token").fill("few");
  await button(page, "Use token").dblclick();
  await button(page, "0 ready").waitFor();
  const { refused, connections } = await broker.get("overview");
  // The one client is this request.
  assert.deepEqual([refused.unauthorized, refused.permission, connections.http], [1, 1, 1]);
  await button(page, "Sign out").click();
  await page.getByText("Enter a token").waitFor();
});

pageTest("each figure says whose it is", USERS, async (page, broker) => {
  await broker.put("queues/own", ["a"]);
  await broker.put("queues/other", ["a", "b"]);
  await page.goto(broker.origin);
  await signIn(page, "few");
  const headings = ["The whole broker", "Streams and queues of few", "The whole broker, since its start"];
  await eventually(() => page.locator("h1").allTextContents(), headings);
  assert.equal(await region(page, "Ready messages").locator(".figure").textContent(), "3");
  assert.deepEqual(await page.locator("main a").allTextContents(), ["own"]);
});

pageTest("any part of a name finds it, and the search is in the address", OPEN, async (page, broker) => {
  for (const queue of ["Billing%2FInvoices", "old-billing", ...numbered(30)]) await broker.put(`queues/${queue}`, ["x"]);
  const links = () => page.locator("main a").allTextContents();
  await page.goto(broker.origin);
  await button(page, "Show more").click();
  await eventually(async () => (await links()).length, 32);
  await page.getByLabel("Find by name").pressSequentially("billing");
  await eventually(links, ["Billing/Invoices", "old-billing"]);
  await page.getByRole("link", { name: "Billing/Invoices" }).click();
  await button(page, "1 ready").waitFor();
  await page.goBack();
  await eventually(links, ["Billing/Invoices", "old-billing"]);
  assert.equal(await page.getByLabel("Find by name").inputValue(), "billing");
});

pageTest("the focus stays with its row while rows shift", OPEN, async (page, broker) => {
  for (const queue of "abcd") await broker.put(`queues/${queue}`, ["x", "y"]);
  await page.goto(broker.origin);
  await page.getByRole("link", { name: "c", exact: true }).focus();
  for (const [change, order] of [["c/batch", "cabd"], ["c/take?max=9", "abdc"]]) {
    await broker.call("POST", `queues/${change}`, change.endsWith("batch") ? "z" : undefined);
    await eventually(async () => (await page.locator("main a").allTextContents()).join(""), order);
    assert.equal(await page.evaluate("document.activeElement.textContent"), "c");
  }
});
