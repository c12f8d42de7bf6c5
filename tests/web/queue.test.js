import assert from "node:assert/strict";

import { OPEN, numbered } from "./broker.js";
import { MARKUP, PHONE, button, eventually, expectToFit, pageTest, region, signIn, underLoad } from "./browser.js";

const JOBS = `queue = [{ match = "jobs", dead_letter = "dead" }]\n${OPEN}`;

const shown = (page) => region(page, "Messages").locator(".body pre").allTextContents();
const item = (page, text) => region(page, "Messages").getByRole("listitem").filter({ hasText: text });

pageTest("messages are filtered, paged, deleted and sent home, alone or together", JOBS, async (page, broker) => {
  const job = (number) => `job=${number} kind=${number % 2 ? "odd" : "even"}`;
  await broker.bury("jobs", numbered(50, job));
  await page.goto(`${broker.origin}/#/queues/dead`);
  await page.getByLabel("Filter", { exact: true }).fill("kind=odd");
  await page.keyboard.press("Enter");
  await eventually(async () => (await shown(page)).at(-1), job(39));
  await button(page, "Next page").click();
  await eventually(() => shown(page), [41, 43, 45, 47, 49].map(job));

  await button(item(page, job(41)), "Send home").dblclick();
  await page.getByText("Sent 1 home.").waitFor();
  await button(item(page, job(43)), "Delete…").click();
  await button(page, "Delete").click();
  await eventually(() => shown(page), [45, 47, 49].map(job));
  for (const number of [45, 49]) await item(page, job(number)).getByLabel("Select").check();
  await button(page, "Send selected home").click();
  await eventually(() => shown(page), [job(47)]);
  await page.getByLabel("Select all").check();
  await button(page, "Delete selected…").click();
  await button(page, "Delete").click();
  await button(page, "45 ready").waitFor();
  assert.deepEqual(await broker.bodies("jobs"), [41, 45, 49].map(job));

  await page.goto(`${broker.origin}/#/queues/jobs`);
  await item(page, job(41)).getByText("failed before").waitFor();
  assert.equal(await region(page, "Messages").locator(".bad").count(), 0);
});

const COPIES = `queue = [{ match = "mail", dead_letter = "dead" }, { match = "sms", dead_letter = "dead" }]
route = [{ from = "queue:mail", to = ["queue:sms"] }]
${OPEN}`;

pageTest("an action keeps to its row among copies, and to the filter", COPIES, async (page, broker) => {
  await broker.bury("mail", ["n=1", "n=2"]);
  await broker.bury("sms", ["n=3"]);
  await page.goto(`${broker.origin}/#/queues/dead`);
  await button(item(page, "n=1").filter({ hasText: "Given up by sms" }), "Delete…").click();
  await button(page, "Delete").click();
  await page.getByText("Deleted 1.").waitFor();
  await page.goto(`${broker.origin}/#/queues/dead?where=n%3D2`);
  await button(page, "Send matching dead letters home").click();
  await page.getByText("Sent 2 home.").waitFor();
  assert.deepEqual(await broker.bodies("dead"), ["n=1", "n=3"]);
});

const FLEETING = `stream = [{ match = "logs" }]\nqueue = [{ match = "q", from = "room:logs", ttl = "1ms" }]\n${OPEN}`;

pageTest("opening a reader does not make its messages expire", FLEETING, async (page, broker) => {
  await broker.put("rooms/logs", ["a"]);
  await page.goto(`${broker.origin}/#/queues/q`);
  await button(page, "Look anyway").waitFor();
  assert.equal((await broker.get("queues/q")).depth, 1);
});

pageTest("a queue is paused, its policy is edited, and a send has headers, a delay and a group", JOBS, async (page, broker) => {
  await page.goto(`${broker.origin}/#/queues/jobs`);
  await button(page, "Pause").click();
  await page.getByRole("heading", { name: /jobs ?paused/ }).waitFor();
  await button(page, "Edit policy…").click();
  await page.getByLabel("max_attempts").fill("many");
  await button(page, "Save").click();
  await page.getByRole("dialog").getByText(/refused: max_attempts/).waitFor();
  await page.getByLabel("max_attempts").fill("3");
  await page.getByLabel("ordered").selectOption("true");
  await button(page, "Save").click();
  await region(page, "Policy and routes").getByText("max_attempts").waitFor();
  assert.deepEqual((await broker.get("queues/jobs/policy")).stored, { max_attempts: 3, ordered: true, paused: true });

  for (const [label, text] of [["Body", "later"], ["Headers", "a=b=c\n\nd=e & f\n"], ["Delay", "1h"], ["Group", "g"]]) {
    await region(page, "Send a message").getByLabel(label).fill(text);
  }
  await button(page, "Send").dblclick();
  await button(page, "1 delayed").click();
  await eventually(() => shown(page), ["later"]);
  const [{ headers }, ...others] = (await broker.get("queues/jobs/messages?state=delayed")).messages;
  assert.deepEqual([headers.a, headers.d, headers["quintet.group"], others], ["b=c", "e & f", "g", []]);
});

pageTest("a body can be read whole, and a list fetches only its start", OPEN, async (page, broker) => {
  const large = `${"long ".repeat(200_000)}the end`;
  for (const body of ['{"id":12345678901234567890,"a":[1,{}],"s":"x, {y}: \\""}', new Uint8Array([0, 255, 16]), "", large]) {
    await broker.call("POST", "queues/q/messages", body);
  }
  const listing = page.waitForResponse(/\/messages\?/);
  await page.goto(`${broker.origin}/#/queues/q`);
  assert((await (await listing).body()).length < 5000);
  await eventually(() => region(page, "Messages").locator(".message p").allTextContents(), [
    "JSON, 55 B",
    "Bytes, in hex, 3 B",
    "An empty body, 0 B",
    "The start of 977 KiB",
  ]);
  await button(page, "Show all").click();
  await page.getByText("Text, 977 KiB").waitFor();
  const json = '{\n  "id": 12345678901234567890,\n  "a": [\n    1,\n    {}\n  ],\n  "s": "x, {y}: \\""\n}';
  assert.deepEqual(await shown(page), [json, "00 ff 10", large]);
});

pageTest("names, bodies and headers stay text, at a phone's width too", OPEN, async (page, broker) => {
  const queue = encodeURIComponent(MARKUP);
  await broker.put(`queues/${queue}`, [MARKUP + "x".repeat(300)], `header.${queue.replaceAll("%3D", "")}=${queue}`);
  await page.setViewportSize(PHONE);
  await page.goto(broker.origin);
  await page.getByRole("link", { name: MARKUP }).click();
  await page.locator("summary").click();
  await page.locator("pre", { hasText: MARKUP }).waitFor();
  await page.locator("li dd", { hasText: MARKUP }).waitFor();
  assert.equal(await page.locator("main script, main img").count(), 0);
  await expectToFit(page);
});

const ONE_RIGHT = `user = [
  { name = "anonymous" },
  { name = "admin", token = "admin", admin = ["queue:q"] },
  { name = "sender", token = "sender", send = ["queue:q"] },
]`;

pageTest("an action shows its own result, and a refusal names the right and the queue", ONE_RIGHT, async (page, broker) => {
  await broker.put("queues/q", ["the secret"]);
  await page.goto(`${broker.origin}/#/queues/q`);
  for (const [user, sent, purged] of [["sender", /^Sent \w{32}/, 'lacks the right admin on the queue "q"'], ["admin", 'lacks the right send on the queue "q"', "Deleted 2."]]) {
    await signIn(page, user);
    await page.getByText(`"${user}" lacks the right receive on the queue "q"`).waitFor();
    await button(page, "Send").click();
    await page.getByRole("status").getByText(sent).waitFor();
    await button(page, "Purge…").click();
    await button(page, "Delete them").click();
    await page.getByRole("status").getByText(purged).waitFor();
    assert(!(await page.content()).includes("the secret"));
  }
});

pageTest("a double click moves once, the buttons stay in place, and a reload during a move is warned of", JOBS, async (page, broker) => {
  await broker.bury("jobs", ["a", "b"]);
  await page.goto(`${broker.origin}/#/queues/dead`);
  await button(page, "2 ready").waitFor();
  const places = () => Promise.all(["Send dead letters home", "Purge…"].map((name) => button(page, name).boundingBox()));
  const before = await places();
  const moves = [];
  await page.route("**/move", (route) => moves.push(route));
  await button(page, "Send dead letters home").dblclick();
  await eventually(() => moves.length, 1);

  const warning = page.waitForEvent("dialog");
  await page.evaluate("setTimeout(() => location.reload())");
  assert.equal((await warning).type(), "beforeunload");
  await moves[0].continue();
  await button(page, "0 ready").waitFor();
  await page.getByText("Sent 2 home.").waitFor();
  assert.deepEqual([moves.length, await places()], [1, before]);
});

pageTest("what is unfolded or selected stays with its message while rows shift", OPEN, async (page, broker) => {
  await broker.put("queues/q", ["first", "second", "third"]);
  await page.goto(`${broker.origin}/#/queues/q`);
  await item(page, "second").getByLabel("Select").check();
  await item(page, "second").locator("summary").click();
  await item(page, "second").locator("pre").selectText();
  await broker.call("POST", "queues/q/take");
  await broker.put("queues/q", ["urgent", "pressing"], "priority=1");
  await eventually(() => shown(page), ["urgent", "pressing", "second", "third"]);
  const marked = page.locator("li:has(details[open]) pre, li:has(:checked) pre");
  assert.deepEqual([await marked.allTextContents(), (await page.evaluate("String(getSelection())")).trim()], [["second"], "second"]);
  assert.equal(await page.locator("li:has(details[open]):has(:checked)").count(), 1);
});

pageTest("a tail counts what it skips, and comes back after a restart", OPEN, async (page, broker) => {
  const tail = region(page, "Live tail");
  await page.goto(`${broker.origin}/#/queues/q`);
  await page.getByLabel("Filter the tail").fill("-unwanted");
  await button(page, "Start").click();
  await tail.getByText("Watching.").waitFor();
  await underLoad(broker, "queues/q", String, () => tail.getByText(/\d\d,\d{3} came too fast to show/).waitFor());
  assert.equal(await tail.getByRole("listitem").count(), 30);

  await broker.kill();
  await broker.resume();
  await tail.getByText("Watching again").waitFor();
  await broker.put("queues/q", ["afterwards", "unwanted"]);
  await eventually(() => tail.locator("pre").first().textContent(), "afterwards");
});
