import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { admin, adminToken, agent, until, without } from "../stack.js";
import { button, changes, connectionIs, inBrowser, region, shows, signIn } from "./browser.js";

inBrowser("the gateway is killed while an answer streams", async (page) => {
  const [prompt, parts] = ["Tell a story", ["Once upon a 🚢,", " the gateway died,", " and nobody noticed."]];
  const { id } = await admin.createSession();
  await signIn(page, adminToken, `/sessions/${id}`);
  await connectionIs(page, "live");
  let loads = 0;
  page.on("load", () => (loads += 1));
  const output = region(page, "Output");

  await admin.createTask(id, { prompt });
  await agent.say(prompt, parts[0]);
  await shows(output, parts[0]);
  await without("ws-gateway", async () => {
    await agent.say(prompt, parts[1]);
    await connectionIs(page, "reconnecting");
    assert.equal(await output.textContent(), parts[0]);
  });
  await connectionIs(page, "live");
  await shows(output, parts[1]);
  await agent.say(prompt, parts[2]);
  await shows(output, parts[2]);
  assert.equal(await output.textContent(), parts.join(""));
  await agent.finish(prompt);

  await shows(region(page, "Tasks"), "completed");
  await shows(region(page, "Changes"), "completed");
  assert.equal(await output.textContent(), parts.join(""));
  assert.deepEqual(
    (await changes(page)).map(([, change]) => change),
    ["created", "running", "completed"],
  );
  assert.equal(loads, 0);
});

inBrowser("a task is cancelled, and an earlier one's output and files can be had", async (page) => {
  const { id } = await admin.createSession();
  await agent.offerFile("report.html", "<h1>Report</h1>");
  await agent.say("Write a report", "It is written.");
  await agent.finish("Write a report");
  await admin.followTask(
    (await admin.createTask(id, { prompt: "Write a report", artifacts: ["report.html"] })).id,
  );
  const endless = await admin.createTask(id, { prompt: "Count the stars" });
  await signIn(page, adminToken, `/sessions/${id}`);

  await button(page, "Cancel").click();
  await shows(region(page, "Tasks"), "cancelled");
  assert.equal((await admin.task(endless.id)).code, "requested");
  await page.getByRole("button", { name: "Write a report" }).click();
  await shows(region(page, "Output"), "It is written.");
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByText("Download report.html").click(),
  ]);
  assert.equal(readFileSync(await download.path(), "utf8"), "<h1>Report</h1>");
});

inBrowser("the client keeps its cursor and its pending tasks across a reload", async (page) => {
  const { id } = await admin.createSession();
  const start = async () => {
    await page.goto("/console/");
    await page.evaluate(
      async ([token, session]) => {
        const { Client } = await import("/console/client-js/src/index.js");
        const client = new Client({ url: location.origin, token });
        window.heard = [];
        window.journal = client.journal(localStorage);
        const onEvent = ({ kind, data }) => kind === "message" && window.heard.push(data);
        client.link(session, { cursor: "oldest", storage: sessionStorage, onEvent });
      },
      [adminToken, id],
    );
  };
  const heard = () => until("a message", () => page.evaluate(() => window.heard.length && window.heard));

  await admin.publish(id, "before");
  await start();
  assert.deepEqual(await heard(), ["before"]);
  // The task gets through, and the page is gone before the answer does.
  await page.route("**/tasks", (route) => route.fetch());
  await page.evaluate(
    (session) => void window.journal.createTask(session, { prompt: "Outlive the page" }),
    id,
  );
  const task = await until("the task", async () => (await admin.tasks(id)).tasks[0]);
  await page.goto("about:blank");
  await page.unrouteAll({ behavior: "ignoreErrors" });
  await admin.publish(id, "meanwhile");

  await start();
  assert.deepEqual(await heard(), ["meanwhile"]);
  const recovered = await page.evaluate(() => window.journal.recover());
  assert.deepEqual(
    recovered.map(({ task }) => task.id),
    [task.id],
  );
  assert.equal((await admin.tasks(id)).tasks.length, 1);
});
