import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";

import ws from "ws";

import { Client } from "../../../../libs/client-js/src/index.js";
import { PATIENCE, tokenOf, until, url, without } from "../stack.js";

const client = new Client({ url, token: await tokenOf("ann"), WebSocket: ws, patienceMs: PATIENCE });
const create = async (more) => (await client.createSession({ sandbox: "work", ...more })).id;

test("a command runs once through a kill of its gateway, with the session's secrets", async () => {
  const session = await create({ metadata: { team: "a" } });
  const files = client.files(session);
  await client.setSecret(session, "KEY", "hunter2");
  const running = client.runCommand(
    session,
    "echo $KEY >>runs; until [ -e go ]; do sleep 0.05; done; cat runs",
  );
  await until("its start", () => files.stat("runs").catch(() => false));
  await without("ws-gateway", async () => {});
  await files.write("go", "");
  assert.equal((await running).stdout, "hunter2\n");
  assert.equal((await client.commands(session)).commands.length, 1);
  assert.equal((await client.sessions({ metadata: { team: "a" } })).sessions[0].id, session);

  const { id } = await client.createPreview(session, 3000, "1h");
  assert.equal((await client.previews(session))[0].id, id);
  await client.revokePreview(session, id);
  assert.deepEqual(await client.previews(session), []);
});

test("an attachment loses and doubles no input or output through a kill and a sleep", async () => {
  const session = await create();
  const { id } = await client.runCommand(session, { run: "cat", background: true });
  const [output, states] = [[], []];
  const attachment = client.attach(session, id, {
    onOutput: (bytes) => output.push(bytes),
    onState: (state) => states.push(state),
  });
  const parts = [1, 2, 3].map((part) =>
    Array.from({ length: 30_000 }, (_, line) => `${part} ${line}\n`).join(""),
  );
  await until("the socket", () => states.includes("attached"));
  attachment.write(parts[0]);
  await without("ws-gateway", async () => attachment.write(parts[1]));
  await until("the echo", () => Buffer.concat(output).length === parts[0].length + parts[1].length);
  await client.askSandbox(session, "pause");
  await until("the sleep", () => states.at(-1) === "asleep");
  attachment.write(parts[2]);
  attachment.closeInput();
  assert.equal((await attachment.ended).exit_code, 0);
  assert.ok(Buffer.concat(output).toString() === parts.join("") && states.includes("reconnecting"));
  await assert.rejects(client.attach(session, id, { offset: 1e9 }).ended, { code: "invalid_request" });
});

test("files are written, read, watched, moved and packed, and no path names another route", async () => {
  const session = await create();
  const files = client.files(session);
  const watch = files.watch();
  assert.deepEqual((await watch.next()).value, { type: "ready" });
  await files.write("a #?%.txt", "0123456789", { mode: "600" });
  assert.deepEqual((await watch.next()).value, { type: "created", path: "a #?%.txt" });
  await watch.return();
  assert.equal(Buffer.from(await files.read("a #?%.txt", [2, 4])).toString(), "234");

  await files.move("a #?%.txt", "folder/b");
  await files.uploadTar("copy", await new Response(await files.downloadTar("folder")).blob());
  assert.equal(await new Response(await files.download("copy/b")).text(), "0123456789");
  await files.delete("folder");
  assert.deepEqual(
    (await files.list()).entries.map(({ name }) => name),
    ["copy"],
  );
  for (const path of ["..", "copy/../..", "/", ""])
    await assert.rejects(files.delete(path), { code: "invalid_request" });
  assert.equal(await files.readText("copy/b"), "0123456789");
});
