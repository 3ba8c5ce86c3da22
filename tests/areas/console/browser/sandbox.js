import assert from "node:assert/strict";

import { admin, adminToken, until, url } from "../stack.js";
import { button, changes, connectionIs, inBrowser, region, shows, signIn } from "./browser.js";

const hold = (id) => admin.call("PUT", `/sessions/${id}/holds/deploy`, { body: { ttl: "1h" } });
const release = (id) => admin.call("DELETE", `/sessions/${id}/holds/deploy`);
const sandboxIs = (page, status) => shows(page.getByRole("group", { name: "Status" }), `sandbox ${status}`);

async function heldSession() {
  const { id } = await admin.createSession({ user: "ann@example.com", sandbox: "counter" });
  await hold(id);
  return id;
}

inBrowser("sign in, open a session, and watch its sandbox sleep and wake with no reload", async (page) => {
  const id = await heldSession();
  const headers = { authorization: `Bearer ${adminToken}` };
  const next = async () => Number(await (await fetch(`${url}/proxy/${id}/web/next`, { headers })).text());
  assert.equal(await next(), 1);
  let loads = 0;
  page.on("load", () => (loads += 1));

  await signIn(page, adminToken);
  assert.equal(page.url(), `${url}/console/#/`);
  await page.getByRole("link", { name: "Sessions" }).click();
  await page.getByRole("link", { name: id }).click();
  await connectionIs(page, "live");
  await sandboxIs(page, "running");
  await shows(region(page, "Sandbox"), "the hold “deploy”");
  await shows(region(page, "Sandbox").getByRole("definition"), /^in (1 h|59 min)/);

  // The page stays open, and must not be what keeps it awake.
  await release(id);
  await sandboxIs(page, "paused");
  await shows(region(page, "Changes"), "inactivity");

  await hold(id);
  await sandboxIs(page, "running");
  assert.equal(await next(), 2);
  const lastThree = async () => (await changes(page)).slice(-3);
  await until("the wake in the timeline", async () => (await lastThree())[2][1] === "running");
  assert.deepEqual(await lastThree(), [
    ["sandbox", "paused", "inactivity · by freezing"],
    ["sandbox", "waking", "coming back for a hold by operator"],
    ["sandbox", "running", "back with its memory"],
  ]);
  await page.getByRole("group", { name: "sandbox lane" }).getByTitle("paused · inactivity").last().waitFor();
  assert.equal(loads, 1);
});

inBrowser("looking wakes nothing, and the buttons wake, pause, restart and delete", async (page) => {
  const id = await heldSession();
  await admin.askSandbox(id, "pause");
  const status = async () => (await admin.session(id)).sandbox.status;
  await signIn(page, adminToken, `/sessions/${id}`);
  await connectionIs(page, "live");
  await page.getByLabel("Watchers").check();
  await shows(region(page, "Links"), "watcher websocket");
  assert.equal(await status(), "paused");

  await button(page, "Wake").click();
  await sandboxIs(page, "running");
  await button(page, "Pause").click();
  await sandboxIs(page, "paused");
  assert.equal(await status(), "paused");
  await button(page, "Restart").click();
  await button(page.getByRole("dialog"), "Restart").click();
  await shows(region(page, "Changes"), "back with its files");

  await button(page, "Delete session").click();
  await page.keyboard.press("Escape");
  await button(page, "Delete session").click();
  assert.equal((await admin.session(id)).status, "active");
  await button(page.getByRole("dialog"), "Delete session").click();
  await page.waitForURL("**/#/sessions");
  await assert.rejects(admin.session(id), { code: "not_found" });
});
