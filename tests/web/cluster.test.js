// tests/broker/web.rs starts two replicas with the main path's configuration, and passes their addresses.

import { Api } from "./broker.js";
import { button, pageTest, region } from "./browser.js";
import { walk } from "./main-path.js";

const [owner, other] = [process.env.OWNER, process.env.OTHER].map((host) => new Api(`http://${host}`));

pageTest("the pages work through a replica that owns nothing", other, async (page) => {
  // A slot goes to the replica that first uses it.
  for (const path of ["queues/jobs/take", "queues/dead/take", "queues/small/take"]) await owner.call("POST", path);
  await walk(page, other);

  await page.goto(`${other.origin}/#/queues/jobs`);
  await button(page, "Start").click();
  await page.getByText("Watching.").waitFor();
  await owner.put("queues/jobs", ["through the owner"]);
  await region(page, "Live tail").getByText("through the owner").waitFor();
  await button(page, "Pause").click();
  // The page asks before it is left in the middle of an action.
  await button(page, "Resume").click({ trial: true });
  await page.goto(other.origin);
  await page.getByText("The whole cluster, of 2 replicas").first().waitFor();
  await page.getByRole("row", { name: /^jobs ?paused 2 0 0/ }).waitFor();
});
