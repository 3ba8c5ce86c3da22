import assert from "node:assert/strict";

import ws from "ws";

import { Client } from "../../../../libs/client-js/src/index.js";
import { admin, adminToken, sql, until, url, without } from "../stack.js";
import { button, connectionIs, inBrowser, region, shows, signIn } from "./browser.js";

inBrowser("a new deployment has loading, error and empty states, in light and dark", async (page) => {
  const held = new Promise((resolve) => page.route("**/api/v1/sessions?*", resolve, { times: 1 }));
  await signIn(page, adminToken, "/sessions");
  await shows(page, "Loading the sessions");
  await (await held).fulfill({ status: 500, json: { error: { code: "internal", message: "a fault" } } });
  await shows(page.getByRole("alert"), "Could not read the sessions: a fault");
  await button(page, "all").click();
  await shows(page, "No sessions yet");

  const isDark = () =>
    page.evaluate(() => parseInt(getComputedStyle(document.documentElement).backgroundColor.slice(4)) < 128);
  assert.equal(await isDark(), false);
  await page.emulateMedia({ colorScheme: "dark" });
  assert.equal(await isDark(), true);
  await button(page, "Theme: auto").click();
  await page.reload();
  await button(page, "Theme: light").waitFor();
  assert.equal(await isDark(), false);
});

inBrowser("a link shows in the overview, with its latency, and then with how it ended", async (page) => {
  await signIn(page, adminToken);
  await shows(region(page, "Services").getByRole("row", { name: "ws-gateway" }), /^2$/);
  await shows(region(page, "Lobbies"), "No Wolf hosts");
  const { id } = await admin.createSession();
  const link = new Client({ url, token: adminToken, WebSocket: ws }).link(id);
  try {
    await shows(region(page, "Links"), "open 1");
    await shows(region(page, "Sessions"), "active 1");
    await page.getByRole("img", { name: "Links over time: 1 " }).waitFor();
    await page.goto(`/console/#/sessions/${id}`);
    await region(page, "Links")
      .getByRole("img", { name: /Last pings: [\d.]+ m?s/ })
      .waitFor();
  } finally {
    link.close();
  }
  await shows(region(page, "Links"), "normal closure · 1000");
  await shows(region(page, "Changes"), "normal closure · 1000");
});

inBrowser("the overview shows a service that is down", async (page) => {
  await signIn(page, adminToken);
  const row = region(page, "Services").getByRole("row", { name: "task-runner" });
  await shows(row, "running");
  await without("task-runner", () => shows(row, "down"));
});

// This stack has no Wolf, so the answers about it are the test's own, and the events enter at the outbox.
inBrowser("Wolf's health and a keepalive show, and the button reconciles", async (page) => {
  const [at, error] = [new Date().toISOString(), { code: "stream_lost", message: "the stream ended" }];
  const summary = {
    hosts: [{ name: "gpu-1", status: "degraded", checked_at: at, restarts: 2, lobbies: 4 }],
    keepalives: { starting: 0, active: 3, reconnecting: 0, failed: 1, disabled: 0 },
  };
  await page.route("**/api/v1/lobbies/summary", (route) => route.fulfill({ json: summary }));
  await page.route("**/api/v1/sessions/reconcile-keepalive", (route) => {
    summary.last_reconciliation = { at, trigger: "request", strays_stopped: 0 };
    return route.fulfill({ json: { reconciled_count: 3, failed_count: 1, sessions: [] } });
  });
  await signIn(page, adminToken);
  const panel = region(page, "Lobbies");
  for (const text of ["degraded", "active 3", "failed 1", "never"]) await shows(panel, text);
  await button(panel, "Reconcile now").click();
  for (const text of ["3 reconciled, 1 failed", "by request"]) await shows(panel, text);

  const session = await admin.createSession();
  const lobby = { keepalive_status: "reconnecting", lobby_status: "running", host: "gpu-1", error };
  await page.route(`**/api/v1/sessions/${session.id}`, (route) =>
    route.fulfill({ json: { ...session, lobby } }),
  );
  await page.goto(`/console/#/sessions/${session.id}`);
  await shows(page.getByRole("group", { name: "Status" }), "keepalive reconnecting");
  const event = JSON.stringify({ kind: "keepalive.reconnecting", id: "k1", at, data: lobby });
  await sql(
    `INSERT INTO outbox (session_id, event) VALUES ('${session.id.slice("ses_".length)}', '${event}')`,
  );
  await page
    .getByRole("group", { name: "keepalive lane" })
    .getByTitle("stream lost: the stream ended")
    .waitFor();
});

inBrowser("100,000 sessions are paged and searched by keyboard", async (page) => {
  const seeded = await sql(`INSERT INTO sessions (id, tenant, user_name, end_when_gone, created_at, status)
    SELECT lpad(to_hex(n), 32, '0')::uuid, 'fleet', 'user' || n || '@example.com', false, now(), 'active'
    FROM generate_series(1, 100000) n`);
  assert.equal(seeded, 100_000);
  const users = () => page.locator("tbody td:nth-child(2)").allTextContents();
  const startsWith = (n) =>
    until(`user ${n} to be first`, async () => (await users())[0] === `user${n}@example.com`);
  await signIn(page, adminToken);
  await connectionIs(page, "live");

  await page.keyboard.press("/");
  await page.locator("#search:focus").waitFor();
  await page.keyboard.type("FLEET");
  await startsWith(100_000);
  assert.equal((await users()).length, 50);
  await button(page, "Older").press("Enter");
  await startsWith(99_950);
  await page.keyboard.press("Enter");
  await startsWith(99_900);
  await page.keyboard.press("Shift+Tab");
  await page.keyboard.press("Enter");
  await startsWith(99_950);

  await page.keyboard.press("/");
  await page.keyboard.press("Control+a");
  await page.keyboard.type("user1@");
  await until("the oldest alone", async () => String(await users()) === "user1@example.com");
  await page.keyboard.press("ArrowDown");
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: `ses_${"1".padStart(32, "0")}` }).waitFor();
  await page.goBack();
  await startsWith(1);
  assert.equal(await page.getByLabel("Search").inputValue(), "user1@");
  await page.getByLabel("Search").fill("fleet");
  await startsWith(100_000);
  await page.getByRole("link", { name: "Sessions" }).press("Enter");
  await until("the search to be cleared", async () => (await page.getByLabel("Search").inputValue()) === "");
});
