import assert from "node:assert/strict";
import process from "node:process";
import { after, test } from "node:test";

import { chromium } from "playwright-core";

import { PATIENCE, url } from "../stack.js";

const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, timeout: PATIENCE });
after(() => browser.close());

/** A case with a browser profile of its own. It also fails if the console throws or breaks its own policy. */
export function inBrowser(name, body) {
  test(name, async (t) => {
    const context = await browser.newContext({ baseURL: url, viewport: { width: 1360, height: 900 } });
    context.setDefaultTimeout(PATIENCE);
    const [page, faults] = [await context.newPage(), []];
    page.on("pageerror", (error) => faults.push(error));
    page.on(
      "console",
      (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()),
    );
    try {
      await body(page, t);
      assert.deepEqual(faults, []);
    } catch (error) {
      console.log(faults, await page.locator("body").innerText());
      throw error;
    } finally {
      await context.close();
    }
  });
}

/** Follows a link like the one that `holdfast up` prints, and then goes to `path` in the console. */
export async function signIn(page, token, path) {
  await page.goto(`/console/#token=${token}`);
  await button(page, "Sign out").waitFor();
  if (path) await page.goto(`/console/#${path}`);
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const region = (scope, name) => scope.getByRole("region", { name, exact: true });

/** Waits until an element in `scope` has this text. */
export const shows = (scope, text) => scope.getByText(text).first().waitFor();

export const connectionIs = (page, state) =>
  page.getByRole("status", { name: "Connection" }).getByText(state, { exact: true }).waitFor();

/** The timeline's rows, oldest first, each as what, change and reason. */
export const changes = (page) =>
  region(page, "Changes")
    .locator("tbody tr")
    .evaluateAll((rows) =>
      rows.map((row) => [...row.cells].slice(1).map((cell) => cell.textContent)).reverse(),
    );
