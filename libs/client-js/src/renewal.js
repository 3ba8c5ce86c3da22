/** @import { Http } from "./http.js" */

/** The first try is this long before the expiry, or halfway there if that is later. A hidden tab's timers can be a minute late. */
const LEAD_MS = 120_000;
const SHORTEST_WAIT_MS = 250;
/** A timer that is set for longer fires at once. */
const LONGEST_WAIT_MS = 2 ** 31 - 1;

/** Gets a connection a new token before the one that it has expires. */
export class Renewal {
  #http;
  #token;
  #send;
  #expiresAt = 0;
  #stopped = false;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;

  /**
   * @param {Http} http
   * @param {string} token The one that the connection was opened with.
   * @param {(token: string) => void} send
   */
  constructor(http, token, send) {
    this.#http = http;
    this.#token = token;
    this.#send = send;
  }

  /** Takes the gateway's word, from a `hello` or a `renewed`. @param {number} ms */
  expiresIn(ms) {
    this.#expiresAt = Date.now() + ms;
    this.#schedule();
  }

  stop() {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #schedule() {
    clearTimeout(this.#timer);
    if (this.#stopped) return;
    const left = this.#expiresAt - Date.now();
    const wait = Math.min(Math.max(left / 2, left - LEAD_MS, SHORTEST_WAIT_MS), LONGEST_WAIT_MS);
    this.#timer = setTimeout(() => this.#renew(), wait);
  }

  /** Tries again unless the gateway confirms it first. */
  async #renew() {
    // The token is still good, so a failure can wait for the refresh that follows its expiry.
    await this.#http.replaceToken(this.#token).catch(() => {});
    this.#token = this.#http.attempt().token;
    if (!this.#stopped) this.#send(this.#token);
    this.#schedule();
  }
}
