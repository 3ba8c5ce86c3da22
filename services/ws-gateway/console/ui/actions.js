import { heed, messageOf } from "../account.js";
import { ask } from "./dialog.js";
import { h, redraw } from "./dom.js";
import { problem } from "./widgets.js";

/**
 * @typedef {object} Action
 * @property {string} label
 * @property {() => Promise<unknown>} run
 * @property {string} [id] Tells apart buttons of one label.
 * @property {boolean} [enabled]
 * @property {string} [warning] What is lost. With it, the action is confirmed first.
 */

/** A view's buttons: which are at work, and the last failure. */
export class Actions {
  /** @type {Set<string>} */
  #busy = new Set();
  #failure = "";
  #afterEach;

  /** @param {() => void} afterEach */
  constructor(afterEach) {
    this.#afterEach = afterEach;
  }

  /** @param {Action} action */
  button({ label, run, id = label, enabled = true, warning }) {
    const busy = this.#busy.has(id);
    const onclick = async () => {
      if (!enabled || this.#busy.has(id) || (warning && !(await ask(label, warning)))) return;
      this.#busy.add(id);
      this.#failure = "";
      redraw();
      await run().catch((error) => {
        this.#failure = `${label} failed: ${messageOf(error)}.`;
        heed(error);
      });
      this.#busy.delete(id);
      this.#afterEach();
      redraw();
    };
    // Not `disabled`, which would drop the keyboard's focus.
    const state = { "aria-disabled": String(busy || !enabled), "aria-busy": String(busy) };
    return h("button", { key: id, class: warning && "danger", onclick, ...state }, label);
  }

  failure() {
    return this.#failure && problem(this.#failure);
  }
}
