/** @import { Content } from "./dom.js" */
import { h } from "./dom.js";

/**
 * Resolves to the value of the button that closed it. The first button has the focus.
 * @type {(title: string, content: Content, ...buttons: Element[]) => Promise<string>}
 */
export function showDialog(title, content, ...buttons) {
  const form = h("form", { method: "dialog" }, h("h2", {}, title), content, h("footer", {}, buttons));
  const dialog = /** @type {HTMLDialogElement} */ (h("dialog", { "aria-label": title }, form));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue);
    };
  });
}

/** @type {(action: string, warning: string) => Promise<boolean>} */
export async function ask(action, warning) {
  const buttons = [h("button", {}, "Go back"), h("button", { value: "yes", class: "danger" }, action)];
  return (await showDialog(`${action}?`, h("p", {}, warning), ...buttons)) === "yes";
}
