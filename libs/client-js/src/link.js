/** @import * as P from "./protocol.js" */
/** @import { Connection } from "./connection.js" */
/** @import { Attempt, Http } from "./http.js" */
/** @import { Store } from "./journal.js" */
import { Backoff, onAbort, sleep } from "./backoff.js";
import { overWebSocket } from "./connection.js";
import { HoldfastError, codeOf, unreachable } from "./error.js";
import { route, send } from "./http.js";
import { newId } from "./id.js";
import { Pending } from "./pending.js";
import { Renewal } from "./renewal.js";
import { overEventStream } from "./sse.js";

/** @typedef {Omit<P.EventFrame, "kind" | "data"> & (P.Change | { kind: "message", data: unknown })} SessionEvent */

/**
 * @typedef {{ state: "connected", link: string }
 *   | { state: "reconnecting", cause: unknown, waitMs: number }
 *   | { state: "closed", cause?: unknown }} LinkStatus
 */

/**
 * @typedef {object} LinkOptions
 * @property {string} [cursor] Where to start: a cursor, `oldest`, or `now` (the default).
 * @property {boolean} [links] Also get the `link.*` events.
 * @property {boolean} [passive] Only watch: neither wake the sandbox nor keep it awake.
 * @property {Store} [storage] Keeps the cursor, which then comes before `cursor`.
 * @property {(event: SessionEvent) => void} [onEvent] Each event comes once and in order, across any reconnects.
 * @property {(reset: P.Reset) => void} [onReset] Events were missed and cannot be replayed.
 * @property {(status: LinkStatus) => void} [onStatus]
 * @property {(frame: ArrayBuffer) => void} [onLive]
 * @property {(frame: P.AppFrame) => void} [onApp] Live traffic from an app, such as a display.
 */

const DIAL_TIMEOUT_MS = 10_000;
const RESEND_AFTER_MS = 200;
const SHORTEST_WAIT_FOR_LIFE_MS = 2000;

/** A link that outlives its connections. If one of its handlers throws, it closes with that error. */
export class Link {
  #http;
  #session;
  #options;
  #cursor;
  #pending = new Pending();
  #closing = new AbortController();
  #backoff = new Backoff();
  /** @type {string | undefined} */
  #previous;
  /** Present from a `hello` until that connection ends. `gated` holds publishes back.
   * @type {{ connection: Connection, maxBytes: number, gated: boolean } | undefined} */
  #current;

  /**
   * @param {Http} http
   * @param {string} session
   * @param {LinkOptions} options
   */
  constructor(http, session, options) {
    this.#http = http;
    this.#session = session;
    this.#options = options;
    this.#cursor = options.storage?.getItem(this.#storageKey) ?? options.cursor ?? "now";
    /** Resolves after `close()` or the session's end. Rejects if the link is refused or stopped. */
    this.closed = this.#run();
  }

  /** Where a new link would continue. */
  get cursor() {
    return this.#cursor;
  }

  get #storageKey() {
    return `holdfast:cursor:${this.#session}`;
  }

  /**
   * Resolves to the event's cursor once it is stored, however many reconnects that takes. Events are stored in
   * the order of the calls.
   * @param {unknown} data
   */
  async publish(data, id = newId()) {
    return (await this.publishDetailed(data, id)).cursor;
  }

  /**
   * Like `publish`, and says whether the id had been stored before it was last sent, perhaps on a connection that was lost.
   * @param {unknown} data
   */
  publishDetailed(data, id = newId()) {
    if (this.#closing.signal.aborted) return Promise.reject(closedError());
    const stored = this.#pending.add(id, data);
    this.#flush();
    return stored;
  }

  /**
   * Sends a binary frame to the session's other links. It is dropped if there is no connection.
   * @param {ArrayBuffer | ArrayBufferView} frame
   */
  sendLive(frame) {
    this.#current?.connection.sendLive(frame);
  }

  /** Publishes that are still pending reject with `closed`, and may or may not be stored. */
  close() {
    this.#closing.abort();
  }

  async #run() {
    let cause;
    try {
      await this.#stayConnected();
    } catch (error) {
      // Left in the store, it would be refused after every reload.
      if (codeOf(error) === "invalid_cursor") this.#options.storage?.removeItem(this.#storageKey);
      throw (cause = error);
    } finally {
      this.close();
      this.#pending.failAll(cause ?? closedError());
      this.#options.onStatus?.({ state: "closed", cause });
    }
  }

  async #stayConnected() {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      const attempt = this.#http.attempt();
      let cause = await this.#converse(attempt);
      if (codeOf(cause) === "session_ended" && this.#cursor !== "now") {
        cause = await this.#readToTheEnd(attempt).catch((error) => error);
      }
      if (cause === undefined) return;
      await this.#http.recover(attempt, cause);
      if (signal.aborted) return;
      const waitMs = this.#backoff.next();
      this.#options.onStatus?.({ state: "reconnecting", cause, waitMs });
      await sleep(waitMs, signal);
    }
  }

  /**
   * Runs one connection, and resolves to why it was lost, or to nothing if the link was closed.
   * @type {(attempt: Attempt) => Promise<unknown>}
   */
  #converse(attempt) {
    return new Promise((resolve, reject) => {
      const hangUp = new AbortController();
      const renewal = new Renewal(this.#http, attempt.token, (token) => connection.renew?.(token));
      let pingMs = 0;
      let timer = setTimeout(() => end(unreachable("the gateway sent no hello")), DIAL_TIMEOUT_MS);
      const forget = onAbort(this.#closing.signal, () => end());

      /** @param {unknown} [cause] */
      const end = (cause) => {
        if (hangUp.signal.aborted) return;
        clearTimeout(timer);
        renewal.stop();
        forget();
        this.#current = undefined;
        hangUp.abort(cause ? "lost" : "goodbye");
        resolve(cause);
      };

      // Asking first, and only then counting, keeps a tab whose timers were held up from blaming the gateway.
      const probe = () => {
        connection.probe();
        const wait = Math.max(pingMs * 1.5, SHORTEST_WAIT_FOR_LIFE_MS);
        timer = setTimeout(() => end(unreachable("the gateway fell silent")), wait);
      };

      /** @param {any} [frame] */
      const heard = (frame) => {
        if (hangUp.signal.aborted) return;
        if (frame?.type === "hello") pingMs = frame.ping_interval_ms;
        if (!pingMs) return;
        if (frame?.expires_in_ms !== undefined && connection.renew && this.#http.canRefresh) {
          renewal.expiresIn(frame.expires_in_ms);
        }
        clearTimeout(timer);
        timer = setTimeout(probe, pingMs);
        try {
          if (frame) this.#handle(frame, connection);
        } catch (error) {
          reject(error);
          end();
        }
      };

      const { links, passive } = this.#options;
      const query = { cursor: this.#cursor, links, passive, replaces: this.#previous };
      const dial = { attempt, session: this.#session, query, signal: hangUp.signal, heard, lost: end };
      const { WebSocket } = this.#http;
      const connection = WebSocket ? overWebSocket(dial, WebSocket) : overEventStream(dial);
    });
  }

  /** @type {(frame: any, connection: Connection) => void} */
  #handle(frame, connection) {
    switch (frame.type) {
      case "hello":
        return this.#begin(frame, connection);
      case "event":
        this.#deliver(frame);
        break;
      case "reset":
        return this.#reset(frame);
      case "ack":
        this.#pending.take(frame.id)?.resolve({ cursor: frame.cursor, repeat: frame.repeat === true });
        break;
      case "error":
        this.#refused(frame.id, new HoldfastError(frame.code, frame.message));
        break;
      case "live":
        return this.#options.onLive?.(frame.data);
      case "app":
        return this.#options.onApp?.(frame);
      case "pong":
        if (this.#current) this.#current.gated = false;
    }
    this.#flush();
  }

  /** @type {(hello: P.Hello, connection: Connection) => void} */
  #begin(hello, connection) {
    // The replay shows which pending publishes were stored, however long ago. Only the rest are sent again.
    const gated = !this.#pending.isEmpty;
    this.#current = { connection, maxBytes: hello.max_message_bytes, gated };
    this.#previous = hello.link;
    this.#backoff = new Backoff();
    this.#advance(hello.cursor);
    this.#pending.sendAllAgain();
    if (gated) connection.catchUp();
    this.#options.onStatus?.({ state: "connected", link: hello.link });
  }

  /** @param {SessionEvent} event */
  #deliver(event) {
    this.#pending.settleByEvent(event);
    this.#options.onEvent?.(event);
    // Only now, so that a page that dies in its handler gets the event again.
    this.#advance(event.cursor);
    if (event.kind === "session.ended") this.close();
  }

  /** @param {P.Reset} reset */
  #reset({ reason, cursor }) {
    this.#options.onReset?.({ reason, cursor });
    this.#advance(cursor);
  }

  /** @type {(id: string, error: HoldfastError) => void} */
  #refused(id, error) {
    const current = this.#current;
    if (!error.passing) return this.#pending.take(id)?.reject(error);
    if (!current || !this.#pending.isOldest(id)) return;
    // Those behind it name it in `after`, so the gateway refuses them too.
    this.#pending.sendAllAgain();
    current.gated = true;
    setTimeout(() => {
      current.gated = false;
      this.#flush();
    }, RESEND_AFTER_MS);
  }

  /** An ended session refuses links, but its history has what this one missed. @param {Attempt} attempt */
  async #readToTheEnd(attempt) {
    const { signal } = this.#closing;
    for (let more = true; more && !signal.aborted; ) {
      const query = { cursor: this.#cursor, links: this.#options.links, limit: 1000 };
      const page = await send(attempt, "GET", route`/sessions/${this.#session}/history`, { query, signal });
      if (page.reset) this.#reset(page.reset);
      for (const event of page.events) if (!signal.aborted) this.#deliver(event);
      if (!signal.aborted) this.#advance(page.cursor);
      more = page.more;
    }
  }

  /** @param {string} cursor */
  #advance(cursor) {
    this.#cursor = cursor;
    this.#options.storage?.setItem(this.#storageKey, cursor);
  }

  #flush() {
    while (this.#current && !this.#current.gated) {
      const frame = this.#pending.nextFrame(this.#current.maxBytes);
      if (frame === undefined) return;
      this.#current.connection.publish(frame);
    }
  }
}

const closedError = () => new HoldfastError("closed", "the link was closed");
