// Shortcuts. Everything is also a link, a button or a field, in reach of Tab.
import { showDialog } from "./dialog.js";
import { h, redraw } from "./dom.js";

/** @type {Record<string, [string, () => void]>} */
const KEYS = {
  o: ["Overview", () => (location.hash = "#/")],
  s: ["Sessions", () => (location.hash = "#/sessions")],
  "/": ["Search sessions", search],
  j: ["Next row", () => step(1)],
  k: ["Previous row", () => step(-1)],
  "?": ["These keys", showKeys],
};

function search() {
  const focus = () => document.getElementById("search")?.focus();
  if (document.getElementById("search")) return focus();
  addEventListener("hashchange", () => redraw(focus), { once: true });
  location.hash = "#/sessions";
}

/** @param {number} by */
function step(by) {
  const rows = /** @type {HTMLElement[]} */ ([...document.querySelectorAll("[data-row]")]);
  rows[rows.findIndex((row) => row === document.activeElement) + by]?.focus();
}

export function showKeys() {
  const rows = Object.entries(KEYS).map(([key, [does]]) => h("li", {}, h("kbd", {}, key), does));
  showDialog("Keys", h("ul", { class: "keys" }, rows), h("button", {}, "Close"));
}

export function listenForKeys() {
  addEventListener("keydown", (event) => {
    const { key, target, ctrlKey, metaKey, altKey } = event;
    if (ctrlKey || metaKey || altKey || document.querySelector("dialog") || !document.querySelector("nav"))
      return;
    if (target instanceof HTMLInputElement && target.type !== "checkbox") {
      if (key !== "ArrowDown") return;
      step(1);
    } else if (Object.hasOwn(KEYS, key)) {
      KEYS[key][1]();
    } else {
      return;
    }
    event.preventDefault();
  });
}
