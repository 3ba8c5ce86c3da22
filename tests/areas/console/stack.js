// The stack that script.rs has started for this script.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";

import { Client } from "../../../libs/client-js/src/index.js";

/** The limit on every wait. It is generous because reaching it is a failure, never a measurement. */
export const PATIENCE = 60_000;

const info = () => JSON.parse(readFileSync(`${process.env.STACK}/stack.json`, "utf8"));
export const { url, gateways, admin_token: adminToken } = info();
export const admin = new Client({ url: gateways, token: adminToken, patienceMs: PATIENCE });

export const tokenOf = async (user, more) => (await admin.createToken({ user, ...more })).token;

/** Polls until `probe` finds something. */
export async function until(what, probe) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await sleep(25)) {
    const found = await probe();
    if (found) return found;
  }
  assert.fail(`timed out waiting for ${what}`);
}

/** Kills the first such process with SIGKILL, and keeps it dead while `meanwhile` runs. */
export async function without(service, meanwhile) {
  const [up, victim] = [Number(process.env.UP), info().processes[service][0]];
  process.kill(up, "SIGSTOP");
  try {
    process.kill(victim, "SIGKILL");
    await meanwhile();
  } finally {
    process.kill(up, "SIGCONT");
  }
  await until(`another ${service}`, () => !info().processes[service].includes(victim));
  const isReady = (gateway) =>
    fetch(`${gateway}/readyz`).then(
      ({ ok }) => ok,
      () => false,
    );
  for (const gateway of gateways) await until("a gateway to be ready", () => isReady(gateway));
}

async function control(path, body) {
  const headers = { "content-type": "application/json", connection: "close" };
  return (
    await fetch(process.env.CONTROL + path, { method: "POST", headers, body: JSON.stringify(body) })
  ).json();
}

export const sql = (statement) => control("/sql", statement);

const steer =
  (verb) =>
  (prompt = "", text = "") =>
    control("/agent", [verb, prompt, text]);
export const agent = {
  say: steer("say"),
  finish: steer("finish"),
  fail: steer("fail"),
  offerFile: steer("offer"),
  prompts: steer("prompts"),
};
