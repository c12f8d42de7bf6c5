// What an operator does first, for any browser and any kind of broker.

import assert from "node:assert/strict";

import { OPEN, logLine, numbered } from "./broker.js";
import { button, eventually, region } from "./browser.js";

export const CONFIG = `queue = [{ match = "jobs", dead_letter = "dead" }, { match = "small", max_length = 1 }]
stream = [{ match = "logs" }]
${OPEN}`;

export async function walk(page, broker) {
  await broker.put("queues/small", ["x"]);
  await broker.put("rooms/logs", numbered(200, logLine));
  await broker.bury("jobs", ["resize 8.png"], "cannot read 8.png");

  await page.goto(broker.origin);
  await region(page, "Trouble").getByText("The queue small is full").waitFor();
  await page.getByRole("link", { name: "dead" }).click();
  await page.locator("pre", { hasText: "cannot read 8.png" }).waitFor();
  await button(page, "Send home").click();
  await page.getByText("Sent 1 home.").waitFor();
  assert.deepEqual(await broker.bodies("jobs"), ["resize 8.png"]);

  await page.getByRole("link", { name: "Quintet" }).click();
  await page.getByRole("link", { name: "logs" }).click();
  await page.getByText("200 lines.").waitFor();
  await page.getByLabel("Filter").fill("severity>=error");
  await button(page, "Search").click();
  await page.getByText("4 lines.").waitFor();
  await broker.put("rooms/logs", numbered(10, logLine, 200));
  await eventually(() => page.locator(".line .text").allTextContents(), [207, 157, 107, 57, 7].map((number) => `line ${number}`));
}
