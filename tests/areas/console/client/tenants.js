import assert from "node:assert/strict";
import { test } from "node:test";

import { Client } from "../../../../libs/client-js/src/index.js";
import { PATIENCE, admin, gateways, until } from "../stack.js";

test("a tenant is set up, served, billed and erased", { timeout: PATIENCE }, async () => {
  const name = "a/b ?";
  await admin.putTenant(name, { limits: { sessions: 1 } });
  const key = await admin.createKey(name, { name: "backend" });
  const backend = new Client({ url: gateways, token: key.token });
  await backend.setTenantSecret(name, "KEY", "hunter2");
  assert.deepEqual((await backend.tenant(name)).secret_names, ["KEY"]);
  await backend.deleteTenantSecret(name, "KEY");

  const webhook = await backend.createWebhook({ url: "http://127.0.0.1:1/", kinds: ["message"] });
  assert.notEqual((await backend.rotateWebhookSecret(webhook.id)).secret, webhook.secret);
  await backend.publish((await backend.createSession({ user: "bea" })).id, 1);
  await assert.rejects(backend.createSession({ user: "bea" }), { code: "quota_exceeded" });
  const delivery = await until(
    "a delivery",
    async () => (await backend.deliveries(webhook.id)).deliveries[0],
  );
  await backend.resendDelivery(webhook.id, delivery.id);
  assert.equal((await backend.changeWebhook(webhook.id, { enabled: false })).disabled, "requested");
  await backend.deleteWebhook(webhook.id);
  assert.deepEqual([await backend.webhooks(), (await backend.allTasks()).tasks], [[], []]);

  assert.equal((await admin.usage({ tenant: name })).events, 1);
  assert.match(await backend.usageCsv({ by: "user" }), /^"user",.*\r\n"bea",/);

  await admin.revokeKey(name, key.id);
  assert.deepEqual(await admin.keys(name), []);
  const { id } = await admin.eraseTenant(name);
  await until("the erasure", async () => (await admin.erasure(name, id)).status === "done");
  assert.deepEqual((await admin.tenants()).tenants, []);
});
