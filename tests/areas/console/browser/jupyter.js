import { admin } from "../stack.js";
import { inBrowser, shows } from "./browser.js";

const notebook = {
  nbformat: 4,
  nbformat_minor: 4,
  metadata: { kernelspec: { name: "python3", display_name: "Python 3" } },
  cells: [
    { cell_type: "code", source: "print('it is', 6 * 7)", metadata: {}, outputs: [], execution_count: null },
  ],
};

inBrowser("JupyterLab signs in with its own cookie, and runs a cell", async (page) => {
  const { id } = await admin.createSession({ sandbox: "work", secrets: { JUPYTER_TOKEN: "hunter2" } });
  await admin.files(id).write("answer.ipynb", JSON.stringify(notebook));
  await admin.runCommand(id, {
    run: "jupyter lab --allow-root --no-browser --port $PORT_LAB",
    background: true,
    hold: false,
  });

  const link = new URL((await admin.createPreview(id, "lab")).url);
  link.pathname = "/lab/tree/answer.ipynb";
  await page.goto(link.href);
  await page.locator("#password_input").fill("hunter2");
  await page.locator("#login_submit").click();
  await shows(page, /\| Idle/);
  await page.locator(".jp-Cell .cm-content").first().click();
  await page.keyboard.press("Shift+Enter");
  await shows(page, "it is 42");
});
