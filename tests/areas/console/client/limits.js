// Cases that need short pings, a short retention or a low rate.
import assert from "node:assert/strict";
import { test } from "node:test";

import ws from "ws";

import { Client } from "../../../../libs/client-js/src/index.js";
import { PATIENCE, admin, adminToken, until, url, without } from "../stack.js";
import { record } from "./record.js";
import { valve } from "./valve.js";

test("a link that has missed expired events is told so, and carries on", async (t) => {
  const { id } = await admin.createSession();
  const cursor = await admin.publish(id, "seen");
  await admin.publish(id, "missed");
  await until("the events to expire", async () => (await admin.history(id, { cursor })).reset);
  // Its cache would still replay them.
  await without("ws-gateway", () => {});

  const clients = [ws, null].map((WebSocket) => new Client({ url, token: adminToken, WebSocket }));
  const links = clients.map((client) => record(t, client, id, { cursor }));
  await until("the resets", () => links.every(({ resets }) => resets.length));
  await admin.publish(id, "new");
  for (const { resets, messages, hears } of links) {
    await hears("new");
    assert.deepEqual([resets[0], messages], ["expired", ["new"]]);
  }
});

for (const [transport, WebSocket] of [
  ["websocket", ws],
  ["sse", null],
]) {
  test(`${transport}: a link that falls silent is noticed and replaced`, async (t) => {
    const [session, way] = [(await admin.createSession()).id, await valve(t, url)];
    const { statuses, is, hears } = record(
      t,
      new Client({ url: way.url, token: adminToken, WebSocket }),
      session,
    );
    await is("connected");
    way.freeze();
    await until("the silence to be noticed", () => statuses.some(({ cause }) => /fell silent/.test(cause)));
    // The pool's other connections are frozen too.
    way.cut();
    await admin.publish(session, "after");
    await hears("after");
    const lost = statuses.map(({ link }) => link);
    await until("its successor's record", async () =>
      (await admin.links(session)).links.some(({ replaces }) => replaces && lost.includes(replaces)),
    );
  });
}

test("publishes that are refused for their rate keep their order", { timeout: PATIENCE * 2 }, async (t) => {
  let refusals = 0;
  class Counting extends ws {
    constructor(address) {
      super(address).on("message", (frame) => (refusals += String(frame).includes("rate_limited")));
    }
  }
  const client = new Client({ url, token: adminToken, WebSocket: Counting });
  const { link, messages, hears } = record(t, client, (await admin.createSession()).id);
  const sent = [];
  await until("a refusal", async () => {
    await Promise.all(Array.from({ length: 12 }, () => link.publish(sent.push(sent.length) - 1)));
    return refusals;
  });
  await hears(sent.at(-1));
  assert.deepEqual(messages, sent);
});
