import assert from "node:assert/strict";
import { test } from "node:test";

import ws from "ws";

import { Client } from "../../../../libs/client-js/src/index.js";
import { admin, tokenOf, until, url } from "../stack.js";
import { record } from "./record.js";

test("links outlive their token with one refresh between them, which is tried again if it fails", async (t) => {
  const user = "ann@example.com";
  const { id } = await admin.createSession({ user });
  // Longer than a timer can be set for.
  const lasting = await tokenOf(user, { ttl: "300d" });
  const token = await tokenOf(user, { ttl: "16s" });
  let refreshes = 0;
  const refreshToken = async () => (++refreshes === 1 ? Promise.reject(new Error("offline")) : lasting);
  const client = new Client({ url, token, refreshToken, WebSocket: ws });
  const links = [record(t, client, id), record(t, client, id), record(t, client, id)];
  for (const { is } of links) await is("connected");

  const expired = (error) => error.code === "token_expired";
  await until("the token to expire", () => new Client({ url, token }).identity().then(() => false, expired));
  await links[0].link.publish("after");
  for (const { hears, statuses } of links) {
    await hears("after");
    assert.deepEqual(
      statuses.map(({ state }) => state),
      ["connected"],
    );
  }
  assert.equal(refreshes, 2);
});
