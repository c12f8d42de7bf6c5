// Drives the console in Chromium. tests/broker/browser.rs starts a broker, and passes its address in HTTP.

import assert from "node:assert/strict";

import { eventually, pageTests } from "./browser.js";

assert(process.env.HTTP, "run this with `tests/run web`");
const ORIGIN = `http://${process.env.HTTP}`;
const MARKUP = "<script>alert(1)</script><img src=x onerror=alert(2)>";
const REFUSED = { expectedError: /status of 40[13]/ };
const pageTest = pageTests(ORIGIN);

async function post(path, body) {
  const headers = { Authorization: "Bearer operator" };
  const response = await fetch(`${ORIGIN}/v1/queues/${path}`, { method: "POST", headers, body });
  assert.equal(response.status, 200);
  return response.json();
}

async function open(page, fragment, token) {
  await page.goto(`${ORIGIN}/${fragment}`);
  await page.getByRole("alert").getByText("Enter a token").waitFor();
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

pageTest("a failed job is found, read, sent home and processed", async (page) => {
  await post("jobs/messages", "resize 8.png");
  const [job] = (await post("jobs/take?lease=30")).messages;
  await post("jobs/nack", JSON.stringify({ ids: [job.id], error: "exit code 3: cannot read 8.png" }));

  await open(page, "", "operator");
  await page.getByText("Memory only").waitFor();
  await page.getByText("The client lacked the right").waitFor();
  await page.getByRole("link", { name: "dead" }).press("Enter");
  await page.locator("pre", { hasText: "exit code 3: cannot read 8.png" }).waitFor();
  await page.getByRole("button", { name: "Send dead letters home" }).press("Enter");
  await page.getByText("Sent 1 home.").waitFor();

  const [again] = (await post("jobs/take?lease=30")).messages;
  assert.equal(again.message_id, job.message_id);
  await page.goto(`${ORIGIN}/#/queues/jobs`);
  await page.getByRole("button", { name: "1 leased" }).click();
  await page.getByText("resize 8.png").waitFor();
  await post("jobs/ack", JSON.stringify({ ids: [again.id] }));
  await page.getByRole("button", { name: "0 leased" }).waitFor();
}, REFUSED);

pageTest("names, bodies and headers stay text, at a phone's width too", async (page) => {
  const queue = encodeURIComponent(MARKUP);
  await post(`${queue}/messages?header.${queue.replaceAll("%3D", "")}=${queue}`, MARKUP + "x".repeat(300));
  await page.setViewportSize({ width: 360, height: 700 });
  await open(page, "", "operator");
  const fits = () => page.evaluate("document.documentElement.scrollWidth <= innerWidth");
  await page.getByRole("link", { name: MARKUP }).waitFor();
  assert(await fits());
  await page.getByRole("link", { name: MARKUP }).click();
  await page.locator("summary").click();
  await page.locator("pre", { hasText: MARKUP }).waitFor();
  await page.locator("li dd", { hasText: MARKUP }).waitFor();
  assert.equal(await page.locator("main script, main img").count(), 0);
  assert(await fits());
}, REFUSED);

pageTest("a user without the right sees no body", async (page) => {
  await post("secrets/messages", "the secret");
  await open(page, "", "sender");
  await page.getByRole("link", { name: "secrets" }).click();
  await page.getByRole("alert").getByText("permission denied").waitFor();
  assert(!(await page.content()).includes("the secret"));
}, REFUSED);

pageTest("a tail shows what matches, and a purge asks first", async (page) => {
  await open(page, "#/queues/logs", "operator");
  await page.getByLabel("Body contains").fill(" 500");
  await page.keyboard.press("Enter");
  await page.getByText("Watching").waitFor();
  for (const [line, depth] of [["GET /cart 200", 1], ["GET /pay 500", 2]]) {
    await page.getByLabel("A test message").fill(line);
    await page.getByRole("button", { name: "Send", exact: true }).click();
    await page.getByRole("button", { name: `${depth} ready` }).waitFor();
  }
  await eventually(() => page.getByRole("region", { name: "Live tail" }).locator("pre").allTextContents(), ["GET /pay 500"]);

  for (const answer of ["Cancel", "Delete them"]) {
    await page.getByRole("button", { name: "Purge…" }).click();
    await page.getByRole("button", { name: answer }).click();
  }
  await page.getByText("Purged 2.").waitFor();
}, REFUSED);
