import assert from "node:assert/strict";
import { test } from "node:test";

import ws from "ws";

import { Client } from "../../../../libs/client-js/src/index.js";
import { admin, adminToken, until, url } from "../stack.js";
import { record } from "./record.js";
import { valve } from "./valve.js";

for (const [transport, WebSocket] of Object.entries({ websocket: ws, sse: null })) {
  test(`${transport}: a publish says when its id had been stored before`, async (t) => {
    const [{ id: session }, way] = [await admin.createSession(), await valve(t, url)];
    const posted = await admin.publishDetailed(session, 1, "posted");
    const { link } = record(t, new Client({ url: way.url, token: adminToken, WebSocket }), session);
    const sent = await link.publishDetailed(1, "sent");
    assert.deepEqual([posted.repeat, sent.repeat], [false, false]);
    assert.deepEqual(await link.publishDetailed(2, "posted"), { ...posted, repeat: true });
    assert.deepEqual(await admin.publishDetailed(session, 2, "sent"), { ...sent, repeat: true });

    way.oneWay = true;
    const unacked = link.publishDetailed(3);
    await until("it to be stored", async () => (await admin.history(session)).events.length === 3);
    way.cut();
    way.oneWay = false;
    assert.equal((await unacked).repeat, true);
  });
}
