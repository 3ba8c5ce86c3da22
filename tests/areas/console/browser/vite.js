import assert from "node:assert/strict";

import { admin, until } from "../stack.js";
import { inBrowser, shows } from "./browser.js";

const app = (text) => `document.querySelector("h1").textContent = "${text}";\nimport.meta.hot.accept();\n`;

inBrowser("Vite, with no settings, hot-reloads an edit, and does again after a sleep", async (page) => {
  const { id } = await admin.createSession({ sandbox: "work" });
  const files = admin.files(id);
  await files.write("index.html", '<h1></h1><script type="module" src="/src/main.js"></script>');
  await files.write("src/main.js", app("as it began"));
  const vite = await admin.runCommand(id, {
    args: ["node", "/node_modules/vite/bin/vite.js"],
    background: true,
    hold: false,
  });
  await until("Vite", async () => {
    const { status, stdout, stderr } = await admin.command(id, vite.id);
    assert.equal(status, "running", stderr);
    return stdout.includes("5173");
  });

  let [loads, connections] = [0, 0];
  page.on("load", () => loads++);
  page.on("console", (line) => line.text() === "[vite] connected." && connections++);
  const editShows = async (text, connection) => {
    await until("Vite's socket", () => connections === connection);
    await page.waitForLoadState();
    const before = loads;
    await files.write("src/main.js", app(text));
    await shows(page, text);
    assert.equal(loads, before);
  };
  await page.goto((await admin.createPreview(id, 5173)).url);
  await shows(page, "as it began");
  await editShows("edited", 1);

  // The page tries its socket every second, which must not wake the sandbox.
  assert.equal((await admin.askSandbox(id, "pause")).method, "memory");
  const trySocket = () =>
    new Promise((resolve) => {
      const socket = new WebSocket(`ws://${location.host}/`, "vite-ping");
      socket.onopen = socket.onerror = (event) => resolve(event.type);
    });
  assert.equal(await page.evaluate(trySocket), "error");
  assert.equal((await admin.session(id)).sandbox.status, "paused");
  await files.write("src/main.js", app("edited in its sleep"));
  await shows(page, "edited in its sleep");
  await editShows("edited after its sleep", 2);
  assert.equal((await admin.command(id, vite.id)).status, "running");
});
