import assert from "node:assert/strict";
import { test } from "node:test";

import ws from "ws";

import { Backoff } from "../../../../libs/client-js/src/backoff.js";
import { Client } from "../../../../libs/client-js/src/index.js";
import { FolderStore } from "../../../../libs/client-js/src/node.js";
import { PATIENCE, admin, gateways, tokenOf, until, url, without } from "../stack.js";
import { record } from "./record.js";
import { valve } from "./valve.js";

const user = "ann@example.com";
const token = await tokenOf(user);
const newSession = async () => (await admin.createSession({ user })).id;
const stored = async (session) =>
  (await admin.history(session, { limit: 1000 })).events.map(({ data }) => data);
const range = (length) => Array.from({ length }, (_, index) => index);

for (const [transport, WebSocket] of [
  ["websocket", ws],
  ["sse", null],
]) {
  const client = (options) => new Client({ url, token, WebSocket, patienceMs: PATIENCE, ...options });
  const over = (name, body) => test(`${transport}: ${name}`, { timeout: PATIENCE * 2 }, body);

  over("publishes are stored and heard once and in order, though their gateway is killed", async (t) => {
    const session = await newSession();
    const { link, messages, is, hears } = record(t, client({ url: gateways }), session);
    await is("connected");
    const receipts = range(200).map((n) => link.publish(n));
    await receipts[5];
    await without("ws-gateway", async () => {
      receipts.push(link.publish(200));
      assert.equal(new Set(await Promise.all(receipts)).size, 201);
      await hears(200);
    });
    assert.deepEqual(messages, range(201));
    assert.deepEqual(await stored(session), range(201));
    const newest = await until("a link's record", async () => (await admin.links(session)).links[0]);
    assert.equal(newest.transport, transport);
  });

  over("a publish whose ack was lost is stored once, and one that was never sent follows it", async (t) => {
    const [session, way] = [await newSession(), await valve(t, url)];
    const { link, messages, is, hears } = record(t, client({ url: way.url }), session);
    await is("connected");
    way.oneWay = true;
    const unacked = link.publish("unacked");
    await until("it to be stored", async () => (await stored(session)).length === 1);
    way.shut = true;
    way.cut();
    const unsent = link.publish("unsent");
    await is("reconnecting");
    await admin.publish(session, "missed");
    way.shut = way.oneWay = false;

    await Promise.all([unacked, unsent, hears("unsent")]);
    assert.deepEqual(messages, ["unacked", "missed", "unsent"]);
    assert.deepEqual(await stored(session), messages);
  });

  over("an expired token is refreshed, even if the first try at that fails", async (t) => {
    const session = await newSession();
    let refreshes = 0;
    const refreshToken = async () => (++refreshes === 1 ? Promise.reject(new Error("offline")) : token);
    const expiring = client({ token: await tokenOf(user, { ttl: "2s" }), refreshToken });
    const { link, messages, hears } = record(t, expiring, session, { cursor: "oldest" });
    await link.publish("before");
    await until("the refresh", () => refreshes >= 2);
    await link.publish("after");
    await hears("after");
    assert.deepEqual(messages, ["before", "after"]);
  });

  over("a link with a store continues after the last event that was handled", async (t) => {
    const session = await newSession();
    const options = () => ({ cursor: "oldest", storage: new FolderStore(transport) });
    for (const data of ["handled", "fatal", "later"]) await admin.publish(session, data);
    const onEvent = ({ data }) => assert.notEqual(data, "fatal");
    await assert.rejects(client().link(session, { ...options(), onEvent }).closed, assert.AssertionError);

    const { messages, hears } = record(t, client(), session, options());
    await hears("later");
    assert.deepEqual(messages, ["fatal", "later"]);
  });

  over("a refused publish fails alone", async (t) => {
    const session = await newSession();
    const { link } = record(t, client(), session);
    const deep = JSON.parse("[".repeat(100) + "]".repeat(100));
    const tries = [[1], ["é".repeat(300_000)], [deep], [undefined], [0, "a.b"], [2]];
    const outcomes = await Promise.allSettled(tries.map((args) => link.publish(...args)));
    assert.deepEqual(
      outcomes.map(({ reason }) => reason?.code),
      [undefined, "too_large", "too_deep", "invalid_request", "invalid_id", undefined],
    );
    assert.deepEqual(await stored(session), [1, 2]);
  });

  over("a refused link says why, and fails its publishes", async () => {
    const session = await newSession();
    const cases = [
      ["invalid_cursor", {}, { cursor: "nonsense" }],
      ["not_found", { token: await tokenOf("bob@example.com") }, {}],
      ["unauthorized", { token: "nonsense" }, {}],
    ];
    for (const [code, ofClient, ofLink] of cases) {
      const link = client(ofClient).link(session, ofLink);
      await Promise.all([assert.rejects(link.closed, { code }), assert.rejects(link.publish(1), { code })]);
    }
  });

  over("a link ends with its session", async (t) => {
    const session = await newSession();
    const open = record(t, client(), session);
    await open.is("connected");
    await admin.publish(session, "last words");
    await admin.deleteSession(session);
    await open.link.closed;
    await assert.rejects(open.link.publish(1), { code: "closed" });
    assert.deepEqual(open.kinds, ["message", "session.ended"]);
  });

  over("a link that comes after its session has ended gets the rest of the log", async (t) => {
    const { id } = await admin.createSession({ user, end_when_gone: true });
    await until("the end", async () => (await admin.history(id)).events.length);
    const late = record(t, client(), id, { cursor: "oldest" });
    await late.link.closed;
    assert.deepEqual(late.kinds, ["session.ended"]);
    await assert.rejects(client().link(id).closed, { code: "session_ended" });
  });
}

test("live frames reach the other links, and a link that is stopped stays closed", async (t) => {
  const [session, client] = [await newSession(), new Client({ url, token, WebSocket: ws })];
  const [one, other] = [record(t, client, session), record(t, client, session)];
  await until("a live frame", () => {
    one.link.sendLive(new Uint8Array([1, 2, 3]));
    return other.live.length;
  });
  assert.deepEqual(other.live[0], [1, 2, 3]);

  const closed = assert.rejects(other.link.closed, { code: "closed" });
  await until("the stop", async () => {
    const { state, link } = other.statuses.at(-1);
    return state === "closed" || (link && admin.stopLink(session, link).catch(() => {}));
  });
  await closed;
});

test("waits are drawn at random below a ceiling that doubles up to five seconds", () => {
  const clients = range(200).map(() => new Backoff());
  for (const ceiling of [100, 200, 400, 800, 1600, 3200, 5000, 5000]) {
    const waits = clients.map((backoff) => backoff.next());
    assert.ok(
      Math.max(...waits) < ceiling && Math.max(...waits) > ceiling / 2 && Math.min(...waits) < ceiling / 2,
    );
  }
});
