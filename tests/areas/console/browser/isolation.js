import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";

import { admin, adminToken, agent, tokenOf, url } from "../stack.js";
import { button, connectionIs, inBrowser, region, shows, signIn } from "./browser.js";

const markup = (what) =>
  `"><img class="planted" src="x" onerror="window.ran=1"><b class="planted">${what}</b>`;

inBrowser("markup in a user id, an app's name, a prompt or an answer shows as text", async (page, t) => {
  const [user, app, prompt, answer] = ["user", "app", "prompt", "answer"].map(markup);
  const server = createServer((_, response) => response.writeHead(500).end()).listen(0, "127.0.0.1");
  t.after(() => server.close());
  await once(server, "listening");
  const public_url = `http://127.0.0.1:${server.address().port}`;
  await admin.call("POST", "/apps", { body: { package_name: "com.example.notes", name: app, public_url } });
  const { id } = await admin.createSession({ user });
  await admin.askApp(id, "com.example.notes", "start");
  await admin.createTask(id, { prompt });
  await agent.say(prompt, answer);
  const isInert = async () =>
    assert.deepEqual(await page.evaluate(() => [document.querySelector(".planted"), window.ran]), [
      null,
      undefined,
    ]);

  await signIn(page, await tokenOf(user, { role: "admin" }), "/sessions");
  await shows(page.getByRole("banner"), user);
  await shows(page.getByRole("table"), user);
  await isInert();

  await page.getByRole("link", { name: id }).click();
  await shows(region(page, "Apps"), app);
  await shows(page.getByLabel("Prompt"), prompt);
  await shows(region(page, "Changes"), prompt);
  await shows(region(page, "Output"), answer);
  await shows(page.locator(".about"), user);
  await shows(region(page, "Changes"), "webhook refused");
  await isInert();
});

inBrowser("a page from a sandbox cannot use the console's sign-in", async (page) => {
  const { id } = await admin.createSession({ user: "bob@example.com", sandbox: "counter" });
  const body = `<!doctype html><body><script>
    const tried = (attempt) => Promise.try(attempt).catch((error) => error.name);
    const framed = new Promise((onload) => document.body.append(Object.assign(document.createElement("iframe"), { src: "/console/", onload })));
    window.findings = Promise.all([
      tried(() => JSON.stringify(localStorage)),
      tried(() => document.cookie),
      tried(() => fetch("/api/v1/identity", { credentials: "include" }).then((answer) => answer.text())),
      tried(() => framed.then(() => JSON.stringify(frames[0].localStorage))),
    ]);
  </script>`;
  const headers = { authorization: `Bearer ${adminToken}` };
  assert.ok((await fetch(`${url}/proxy/${id}/web/files/page.html`, { method: "PUT", headers, body })).ok);
  const { path } = await admin.call("POST", `/sessions/${id}/sandbox/ports/web/tickets`);

  await signIn(page, adminToken);
  // So the same words would find the token, in a page that had the console's origin.
  assert.ok((await page.evaluate(() => JSON.stringify(localStorage))).includes(adminToken));
  assert.deepEqual(await page.context().cookies(), []);

  const visitor = await page.context().newPage();
  const answer = visitor.waitForEvent("request", (request) => request.url().endsWith("/identity"));
  await visitor.goto(`${path.replace(/\/$/, "")}/files/page.html`);
  assert.deepEqual(await visitor.evaluate(() => window.findings), [
    "SecurityError",
    "SecurityError",
    "TypeError",
    "SecurityError",
  ]);
  assert.equal((await answer).headers().authorization, undefined);
  assert.equal(await visitor.frames()[1].locator("#app").count(), 0);
});

inBrowser(
  "someone who is not an admin sees only their own sessions, until their token is revoked",
  async (page) => {
    const user = "cleo@example.com";
    const own = await admin.createSession({ user });
    const other = await admin.createSession({ user: "dan@example.com" });
    await admin.createSession({ user, tenant: "elsewhere" });

    await page.goto("/console/");
    await page.getByLabel("Token").fill("nonsense");
    await page.keyboard.press("Enter");
    await shows(page.getByRole("alert"), "not a valid token");
    await page.getByLabel("Token").fill(await tokenOf(user));
    await button(page, "Sign in").click();
    await page.getByRole("link", { name: own.id }).waitFor();
    assert.deepEqual(await page.getByRole("table").getByRole("link").allTextContents(), [own.id]);
    assert.deepEqual(await page.getByRole("navigation").getByRole("link").allTextContents(), ["Sessions"]);
    await page.getByLabel("Search").fill("dan@");
    await shows(page, "No session matches");
    await page.goto(`/console/#/sessions/${other.id}`);
    await shows(page, "no such session, or it is not yours");

    await page.goto(`/console/#/sessions/${own.id}`);
    await page.reload();
    await connectionIs(page, "live");
    await admin.call("POST", "/revocations", { body: { user } });
    await shows(page.getByRole("alert"), "You were signed out");
    assert.equal(await page.evaluate(() => localStorage.length), 0);
  },
);
