import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdirSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { adminToken, url } from "../stack.js";

const root = fileURLToPath(new URL("../../../../", import.meta.url));
const env = { ...process.env, npm_config_offline: "true", npm_config_update_notifier: "false" };
const run = (cwd, program, ...args) =>
  promisify(execFile)(program, args, { cwd, env }).catch(({ stdout, stderr }) =>
    assert.fail(stdout + stderr),
  );

const PROGRAM = `
  import { Client } from "@holdfast/client";
  import { FolderStore } from "@holdfast/client/node";
  import type { Session } from "@holdfast/client/protocol";

  const client = new Client({ url: "${url}", token: "${adminToken}" });
  const session: Session = await client.createSession();
  const link = client.link(session.id, {
    storage: new FolderStore("state"),
    onEvent(event) {
      if (event.kind === "task.text") event.data.offset satisfies number;
      // @ts-expect-error: a link has no offset
      if (event.kind === "link.opened") event.data.offset;
      console.log(event.data);
      link.close();
    },
  });
  await link.publish("from the tarball").catch(() => {});
  await link.closed;
`;

test("the packed client installs alone, and its types and its code work", async () => {
  const app = resolve("app");
  mkdirSync(app);
  writeFileSync(`${app}/package.json`, '{ "type": "module" }');
  writeFileSync(`${app}/main.ts`, PROGRAM);

  await run(`${root}libs/client-js`, "npm", "pack", "--pack-destination", app);
  const tarball = readdirSync(app).find((file) => file.endsWith(".tgz"));
  await run(app, "npm", "install", "--no-audit", "--no-fund", `./${tarball}`);
  const { packages } = JSON.parse(readFileSync(`${app}/package-lock.json`, "utf8"));
  assert.deepEqual(Object.keys(packages), ["", "node_modules/@holdfast/client"]);

  const options = ["--strict", "--skipDefaultLibCheck", "--module", "nodenext", "--target", "es2022"];
  await run(app, `${root}node_modules/.bin/tsc`, ...options, "main.ts");
  assert.equal((await run(app, "node", "main.js")).stdout, "from the tarball\n");
});
