import assert from "node:assert/strict";

import { Client } from "../../../../libs/client-js/src/index.js";
import { valve } from "../client/valve.js";
import { admin, gateways, tokenOf, until, url, without } from "../stack.js";
import { inBrowser } from "./browser.js";

inBrowser("an EventSource on another origin resumes by itself until its user is revoked", async (page, t) => {
  const user = "ann@example.com";
  const ann = new Client({ url, token: await tokenOf(user) });
  const [{ id }, way] = [await ann.createSession(), await valve(t, url)];
  await page.goto(`${gateways[1]}/healthz`);
  const { ticket } = await ann.call("POST", `/sessions/${id}/tickets`);
  const path = `/api/v1/sessions/${id}/events?cursor=oldest&ticket=${ticket}`;
  await page.evaluate((address) => {
    const source = new EventSource(address);
    Object.assign(window, { source, heard: [], errors: 0 });
    source.onerror = () => (window.errors += 1);
    source.onmessage = ({ data }) => {
      const frame = JSON.parse(data);
      if (frame.kind === "message") window.heard.push(frame.data);
    };
  }, way.url + path);

  const state = () =>
    page.evaluate(() => ({
      heard: window.heard,
      errors: window.errors,
      gaveUp: window.source.readyState === EventSource.CLOSED,
    }));
  const goesOnUntil = (what, condition) =>
    until(what, async () => {
      const now = await state();
      assert.ok(!now.gaveUp, `it gave up before ${what}`);
      return condition(now);
    });
  const hears = (data) => goesOnUntil(`the message "${data}"`, ({ heard }) => heard.includes(data));

  await admin.publish(id, "at first");
  await hears("at first");
  await until("the ticket to expire", async () => {
    const response = await fetch(url + path);
    await response.body.cancel();
    return response.status === 401;
  });

  await without("ws-gateway", () => admin.publish(id, "with no gateway"));
  await hears("with no gateway");

  await without("postgres", async () => {
    const before = (await state()).errors;
    way.cut();
    await goesOnUntil("a reconnect that cannot be served", ({ errors }) => errors >= before + 2);
  });
  await admin.publish(id, "after the outage");
  await hears("after the outage");

  await admin.call("POST", "/revocations", { body: { user } });
  await until("it to give up", async () => (await state()).gaveUp);
  assert.deepEqual((await state()).heard, ["at first", "with no gateway", "after the outage"]);
});
