import { heed } from "./account.js";
import { HoldfastError } from "./client-js/src/index.js";
import { redraw } from "./ui/dom.js";

/**
 * Something that is read again and again while the page can be seen. A failure keeps the last value.
 * @template T
 */
export class Poll {
  /** @type {T | undefined} */
  value;
  /** @type {unknown} */
  error;
  #read;
  #everyMs;
  /** @type {"idle" | "reading" | "stale" | "stopped"} `stale`: it changed during this read, so another follows. */
  #state = "idle";
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  #onVisible = () => document.hidden || this.refresh();

  /**
   * @param {() => Promise<T>} read
   * @param {number} everyMs
   */
  constructor(read, everyMs) {
    this.#read = read;
    this.#everyMs = everyMs;
    document.addEventListener("visibilitychange", this.#onVisible);
    this.refresh();
  }

  /** Holdfast cannot be reached, as opposed to having said no. */
  get isAway() {
    return this.error instanceof HoldfastError && this.error.passing;
  }

  /** A word for the header. */
  get connection() {
    if (this.isAway) return "reconnecting";
    return this.error ? undefined : this.value === undefined ? "connecting" : "live";
  }

  refresh() {
    if (this.#state === "idle") this.#run();
    else if (this.#state === "reading") this.#state = "stale";
  }

  stop() {
    this.#state = "stopped";
    clearTimeout(this.#timer);
    document.removeEventListener("visibilitychange", this.#onVisible);
  }

  async #run() {
    clearTimeout(this.#timer);
    this.#state = "reading";
    const outcome = await this.#read().then(
      (value) => ({ value, error: undefined }),
      (error) => ({ error }),
    );
    const state = /** @type {string} */ (this.#state);
    if (state === "stopped") return;
    Object.assign(this, outcome);
    this.#state = "idle";
    const wait = state === "stale" ? 0 : this.isAway ? 500 + Math.random() * 1000 : this.#everyMs;
    this.#timer = setTimeout(this.#onVisible, wait);
    heed(this.error);
    redraw();
  }
}
