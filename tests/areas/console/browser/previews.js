import assert from "node:assert/strict";

import { admin, adminToken, url } from "../stack.js";
import { inBrowser, shows, signIn } from "./browser.js";

async function site(text) {
  const { id } = await admin.createSession({ sandbox: "work" });
  await admin.files(id).write("index.html", `<script src="/app.js"></script><h1>${text}</h1>`);
  await admin.files(id).write("app.js", `document.cookie = "${text}=1"; localStorage.${text} = 1;`);
  return { session: id, ...(await admin.createPreview(id, "web")) };
}

inBrowser("each preview has cookies and storage of its own, and reaches no other", async (page) => {
  const [first, second] = [await site("first"), await site("second")];
  await signIn(page, adminToken);
  const kept = () =>
    page.evaluate(() => JSON.stringify([document.cookie, { ...localStorage }, { ...sessionStorage }]));
  assert.ok((await kept()).includes(adminToken));

  for (const [preview, text] of [
    [first, "first"],
    [second, "second"],
  ]) {
    await page.goto(preview.url);
    await shows(page, text);
    assert.equal(new URL(page.url()).search, "");
    assert.equal(await kept(), JSON.stringify([`${text}=1`, { [text]: "1" }, {}]));
  }

  const other = new URL(first.url).origin;
  const reached = await page.evaluate(
    async ([other, console]) => {
      const read = (address) =>
        fetch(address, { credentials: "include" }).then(
          ({ ok }) => ok,
          () => false,
        );
      const script = Object.assign(document.createElement("script"), { src: `${other}/app.js` });
      const runs = new Promise((resolve) => {
        script.onload = () => resolve(true);
        script.onerror = () => resolve(false);
      });
      document.head.append(script);
      const frame = window.open(`${console}/console/`);
      const stored = await new Promise((resolve) => {
        const look = setInterval(() => {
          try {
            if (frame.location.href !== "about:blank") resolve(Object.keys(frame.localStorage).length > 0);
          } catch {
            clearInterval(look);
            resolve(false);
          }
        }, 20);
      });
      return [await read("/app.js"), await read(other), await runs, await read("/console/"), stored];
    },
    [other, url],
  );
  assert.deepEqual(reached, [true, false, false, false, false]);

  await admin.revokePreview(second.session, second.id);
  await page.reload();
  await shows(page, "This preview needs a link");
});
