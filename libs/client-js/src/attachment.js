// A socket to a command that reconnects at its offset, and sends again the input that was not taken.
/** @import * as P from "./protocol.js" */
/** @import { Attempt, Http } from "./http.js" */
import { Backoff, onAbort, sleep } from "./backoff.js";
import { HoldfastError, parseObject, unreachable } from "./error.js";
import { SLOW, address, send } from "./http.js";
import { newId } from "./id.js";

/**
 * @typedef {object} AttachOptions
 * @property {number} [offset] By default 0, and for a terminal its recent screen.
 * @property {(bytes: Uint8Array, stream: "stdout" | "stderr") => void} [onOutput]
 * @property {(from: number, to: number) => void} [onGap] These bytes have fallen out of the command's buffer.
 * @property {(state: "attached" | "asleep" | "reconnecting") => void} [onState] Input wakes one that is asleep.
 */

const STDERR = 2;
const PIECE = 16 * 1024;
const INPUT_WINDOW = 256 * 1024;
/** A gateway pings every 15 s. */
const SILENCE_MS = 45_000;

export class Attachment {
  #http;
  #path;
  #options;
  #offset;
  #writer = newId();
  #detached = new AbortController();
  #hasConnected = false;
  /** @type {WebSocket | undefined} */
  #socket;
  /** Input that is not taken yet, of which the first `#sent` pieces are on this socket. @type {Uint8Array[]} */
  #untaken = [];
  #sent = 0;
  #inputOffset = 0;
  /** @type {"open" | "closing" | "closed"} */
  #input = "open";
  /** @type {{ cols: number, rows: number } | undefined} */
  #size;

  /** @param {Http} http @param {string} path @param {AttachOptions} options */
  constructor(http, path, options) {
    this.#http = http;
    this.#path = path;
    this.#options = options;
    this.#offset = options.offset;
    /** The command at its end, after all its output; or nothing after `detach`. @type {Promise<P.CommandState | undefined>} */
    this.ended = this.#follow();
  }

  /** @param {string | Uint8Array} data */
  write(data) {
    const bytes = typeof data === "string" ? new TextEncoder().encode(data) : data;
    for (let at = 0; at < bytes.length; at += PIECE)
      this.#untaken.push(new Uint8Array(bytes.subarray(at, at + PIECE)));
    this.#flush();
  }

  /** Closes the input of a command. For a terminal, write Ctrl-D instead. */
  closeInput() {
    this.#input = "closing";
    this.#flush();
  }

  /** @param {number} cols @param {number} rows */
  resize(cols, rows) {
    this.#size = { cols, rows };
    this.#socket?.send(JSON.stringify({ type: "resize", cols, rows }));
  }

  /** @param {P.Signal} signal @returns {Promise<void>} */
  signal(signal) {
    return this.#http.call("POST", `${this.#path}/signal`, { ...SLOW, body: { signal } });
  }

  /** Leaves the command running. */
  detach() {
    this.#detached.abort();
  }

  async #follow() {
    const [Socket, { signal }] = [this.#http.WebSocket, this.#detached];
    if (!Socket) throw new HoldfastError("unusable", "attaching needs a WebSocket; pass one as an option");
    for (let backoff = new Backoff(); !signal.aborted; await sleep(backoff.next(), signal)) {
      const attempt = this.#http.attempt();
      try {
        return await this.#connect(attempt, Socket, () => (backoff = new Backoff()));
      } catch (error) {
        if (signal.aborted) break;
        await this.#http.recover(attempt, error);
        this.#options.onState?.("reconnecting");
      }
    }
    return undefined;
  }

  /** @type {(attempt: Attempt, Socket: new (url: string) => WebSocket, opened: () => void) => Promise<P.CommandState>} */
  async #connect(attempt, Socket, opened) {
    const { signal } = this.#detached;
    const { ticket } = await send(attempt, "POST", `${this.#path}/tickets`, { signal });
    // A client that comes back by itself must not wake a sandbox that nobody uses.
    const query = {
      ticket,
      offset: this.#offset,
      writer: this.#writer,
      input_offset: this.#inputOffset,
      passive: this.#hasConnected,
    };
    const socket = new Socket(address(attempt, `${this.#path}/ws`, query).replace("http", "ws"));
    socket.binaryType = "arraybuffer";
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let silence;
    let forget = () => {};
    try {
      return await new Promise((resolve, reject) => {
        const lost = () => reject(unreachable("the connection to the gateway was lost"));
        forget = onAbort(signal, lost);
        silence = setTimeout(lost, SLOW.timeoutMs);
        socket.onerror = socket.onclose = lost;
        socket.onopen = () => {
          opened();
          this.#begin(socket);
        };
        socket.onmessage = ({ data }) => {
          clearTimeout(silence);
          silence = setTimeout(lost, SILENCE_MS);
          const frame = typeof data === "string" ? parseObject(data) : this.#output(new Uint8Array(data));
          if (frame?.type === "ended") resolve(frame.command);
          else if (frame?.type === "error") reject(new HoldfastError(frame.code, frame.message));
          else if (frame) this.#note(frame);
        };
      });
    } catch (error) {
      // A browser does not say why a handshake failed, and the same read over HTTP does.
      if (this.#socket !== socket && !this.#hasConnected) {
        const { next_offset: end } = await send(attempt, "GET", this.#path, {
          ...SLOW,
          signal,
          query: { offset: this.#offset },
        });
        if (end < (this.#offset ?? 0))
          throw new HoldfastError("invalid_request", "`offset` is past the output's end");
      }
      throw error;
    } finally {
      clearTimeout(silence);
      forget();
      this.#socket = undefined;
      socket.onopen = socket.onmessage = null;
      socket.close();
    }
  }

  /** @param {WebSocket} socket */
  #begin(socket) {
    [this.#socket, this.#sent, this.#hasConnected] = [socket, 0, true];
    if (this.#input === "closed") this.#input = "closing";
    if (this.#size) this.resize(this.#size.cols, this.#size.rows);
    this.#flush();
  }

  /** @param {Uint8Array} frame */
  #output(frame) {
    this.#offset = (this.#offset ?? 0) + frame.length - 1;
    this.#options.onOutput?.(frame.subarray(1), frame[0] === STDERR ? "stderr" : "stdout");
  }

  /** @param {P.CommandServerFrame} frame */
  #note(frame) {
    if (frame.type === "attached") this.#offset = frame.offset;
    if (frame.type === "attached" || frame.type === "asleep") this.#options.onState?.(frame.type);
    if (frame.type === "gap") this.#options.onGap?.(frame.from, (this.#offset = frame.to));
    if (frame.type !== "input_taken") return;
    while (this.#sent > 0 && this.#inputOffset + this.#untaken[0].length <= frame.offset) {
      this.#inputOffset += this.#untaken.shift()?.length ?? 0;
      this.#sent -= 1;
    }
    this.#flush();
  }

  #flush() {
    if (!this.#socket) return;
    let inFlight = this.#untaken.slice(0, this.#sent).reduce((sum, piece) => sum + piece.length, 0);
    for (; this.#sent < this.#untaken.length && inFlight < INPUT_WINDOW; this.#sent += 1) {
      inFlight += this.#untaken[this.#sent].length;
      this.#socket.send(this.#untaken[this.#sent]);
    }
    if (this.#input === "closing" && this.#sent === this.#untaken.length) {
      this.#input = "closed";
      this.#socket.send(JSON.stringify({ type: "eof" }));
    }
  }
}
