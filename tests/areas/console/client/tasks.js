import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { test } from "node:test";

import { Client, TaskFollower } from "../../../../libs/client-js/src/index.js";
import { FolderStore } from "../../../../libs/client-js/src/node.js";
import { PATIENCE, admin, adminToken as token, agent, until, url } from "../stack.js";
import { valve } from "./valve.js";

const newSession = async () => (await admin.createSession()).id;

test("an answer is followed from its beginning, through an outage", { timeout: PATIENCE * 2 }, async (t) => {
  const way = await valve(t, url);
  const { id } = await admin.createTask(await newSession(), { prompt: "greet" });
  const say = async (text) => {
    await agent.say("greet", text);
    await until("it to be stored", async () => (await admin.task(id)).output.endsWith(text));
  };
  await say("Zoë 🚢");
  let heard = "";
  const ended = new Client({ url: way.url, token }).followTask(id, { onText: (added) => (heard += added) });
  await until("the beginning", () => heard);
  await say(" naïve");
  await until("the middle", () => heard.includes("naïve"));
  way.shut = true;
  way.cut();
  await say(" 終わり");
  await agent.finish("greet");
  way.shut = false;

  const { status, output } = await ended;
  assert.deepEqual([status, output, heard], ["completed", "Zoë 🚢 naïve 終わり", output]);
});

test("following ends with a refusal or an abort", async () => {
  await assert.rejects(admin.followTask(`tsk_${"0".repeat(32)}`), { code: "not_found" });
  const { id } = await admin.createTask(await newSession(), { prompt: "endless" });
  const stop = new AbortController();
  await assert.rejects(admin.followTask(id, { signal: stop.signal, onState: () => stop.abort() }), {
    name: "AbortError",
  });
});

test("edits are merged by byte, and the stored task settles a gap or a new start", async () => {
  const reads = [];
  const client = { task: () => new Promise((resolve) => reads.push(resolve)) };
  const told = [];
  const follower = new TaskFollower(client, "t", {
    onText: (added) => told.push(added),
    onStartedOver: () => told.push(null),
  });
  const edit = (offset, text, id = "t") => follower.handle({ kind: "task.text", data: { id, offset, text } });
  const answer = async (output, status = "running") => {
    assert.equal(reads.length, 1);
    reads.pop()({ status, output });
    await new Promise((resolve) => setTimeout(resolve));
  };

  edit(0, "é");
  edit(2, "🚢b");
  await answer("é🚢");
  edit(0, "another task's", "u");
  edit(7, "c");
  assert.deepEqual([told, reads], [["é🚢", "b", "c"], []]);
  edit(9, "e");
  await answer("é🚢bcde");
  edit(0, "anew");
  await answer("anew", "completed");
  assert.deepEqual(told.slice(3), ["de", null, "anew"]);
  assert.equal((await follower.ended).output, "anew");
});

test("the journal recovers each task once, wherever its program died", async (t) => {
  const way = await valve(t, url);
  const journal = (folder, client = admin) => client.journal(new FolderStore(folder));
  const shaky = () => journal("journal", new Client({ url: way.url, token, patienceMs: 0 }));
  const runs = async (prompt) => (await agent.prompts()).filter((other) => other === prompt).length;

  const acknowledged = await journal("journal").createTask(await newSession(), { prompt: "acknowledged" });
  await assert.rejects(journal("journal").createTask(await newSession(), { prompt: " " }), {
    code: "empty_prompt",
  });
  way.oneWay = true;
  const unanswered = assert.rejects(shaky().createTask(await newSession(), { prompt: "unanswered" }), {
    code: "unreachable",
  });
  await until("the agent to have it", () => runs("unanswered"));
  way.shut = true;
  way.cut();
  await unanswered;
  const doomed = await newSession();
  await assert.rejects(shaky().createTask(await newSession(), { prompt: "unsent" }), { code: "unreachable" });
  await assert.rejects(shaky().createTask(doomed, { prompt: "doomed" }), { code: "unreachable" });
  await assert.rejects(shaky().recover(), { code: "unreachable" });
  await admin.deleteSession(doomed);

  // The copy is as the folder would be had the program died in the middle of its recovery.
  cpSync("journal", "copy", { recursive: true });
  const ids = async (folder) => (await journal(folder).recover()).map(({ task }) => task?.id);
  const recovered = await journal("journal").recover();
  assert.deepEqual(
    recovered.map(({ request, lost }) => [request.prompt, Boolean(lost)]),
    [
      ["acknowledged", false],
      ["unanswered", false],
      ["unsent", false],
      ["doomed", true],
    ],
  );
  const expected = recovered.map(({ task }) => task?.id);
  assert.deepEqual(await ids("copy"), expected);
  for (const { session } of recovered.slice(0, 3)) assert.equal((await admin.tasks(session)).tasks.length, 1);

  journal("journal").forget(acknowledged.id);
  assert.deepEqual(await ids("journal"), expected.slice(1, 3));
});
