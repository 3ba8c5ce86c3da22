import { HoldfastError } from "./error.js";

/** @typedef {{ cursor: string, repeat: boolean }} Stored `repeat` says that an event with its id was stored before. */
/** @typedef {{ id: string, json: string, resolve: (stored: Stored) => void, reject: (error: unknown) => void }} Unacked */

const WINDOW = 128;
const MAX_WAITING = 10_000;

/** Publishes that are not yet known to be stored. The gateway answers them in order. */
export class Pending {
  /** @type {Unacked[]} */
  #queue = [];
  /** How many from the front are on the wire. */
  #sent = 0;

  get isEmpty() {
    return this.#queue.length === 0;
  }

  /** @type {(id: string, data: unknown) => Promise<Stored>} */
  add(id, data) {
    return new Promise((resolve, reject) => {
      const json = JSON.stringify(data);
      if (json === undefined) throw new HoldfastError("invalid_request", "data must be a JSON value");
      // Checked here because the next publish names it in `after`, and would be refused with it.
      if (typeof id !== "string" || !/^[!-~]{1,128}$/.test(id) || /[.*>]/.test(id)) {
        throw new HoldfastError(
          "invalid_id",
          "an id is 1 to 128 visible ASCII characters other than . * and >",
        );
      }
      if (this.#queue.length >= MAX_WAITING) {
        throw new HoldfastError("rate_limited", `${MAX_WAITING} publishes are waiting already`);
      }
      this.#queue.push({ id, json, resolve, reject });
    });
  }

  /** @param {string} id */
  isOldest(id) {
    return this.#queue[0]?.id === id;
  }

  /**
   * Anything but the oldest is an echo of an answer that we have had.
   * @type {(id: string) => Unacked | undefined}
   */
  take(id) {
    if (!this.isOldest(id)) return undefined;
    this.#sent = Math.max(this.#sent - 1, 0);
    return this.#queue.shift();
  }

  /**
   * An event with the id of a publish settles it too. If that has yet to be sent, it was stored before.
   * @param {{ id: string, cursor: string }} event
   */
  settleByEvent({ id, cursor }) {
    const repeat = this.#sent === 0;
    this.take(id)?.resolve({ cursor, repeat });
  }

  /** @param {unknown} error */
  failAll(error) {
    for (const unacked of this.#queue.splice(0)) unacked.reject(error);
  }

  sendAllAgain() {
    this.#sent = 0;
  }

  /** @type {(maxBytes: number) => string | undefined} */
  nextFrame(maxBytes) {
    while (this.#sent < Math.min(this.#queue.length, WINDOW)) {
      const { id, json, reject } = this.#queue[this.#sent];
      const head = JSON.stringify({ type: "publish", id, after: this.#queue[this.#sent - 1]?.id });
      const frame = `${head.slice(0, -1)},"data":${json}}`;
      if (new TextEncoder().encode(frame).length <= maxBytes) {
        this.#sent += 1;
        return frame;
      }
      // The gateway would close the link over it, at every resend.
      this.#queue.splice(this.#sent, 1);
      reject(new HoldfastError("too_large", `a message may be at most ${maxBytes} bytes`));
    }
    return undefined;
  }
}
