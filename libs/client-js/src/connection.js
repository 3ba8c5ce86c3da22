// What a link needs of one connection, and the WebSocket kind of it.
/** @import { Attempt } from "./http.js" */
import { onAbort } from "./backoff.js";
import { HoldfastError, parseObject, unreachable } from "./error.js";
import { address, route, send } from "./http.js";

/**
 * @typedef {object} Dial
 * @property {Attempt} attempt
 * @property {string} session
 * @property {{ cursor: string, links?: boolean, passive?: boolean, replaces?: string }} query
 * @property {AbortSignal} signal Hangs up.
 * @property {(frame?: any) => void} heard With a frame, or with nothing for a bare sign of life.
 * @property {(error: unknown) => void} lost
 */

/**
 * @typedef {object} Connection
 * @property {(frame: string) => void} publish Answered by an `ack` or an `error`.
 * @property {() => void} catchUp Answered by a `pong`, once all that was stored before has been heard of.
 * @property {() => void} probe Provokes a sign of life.
 * @property {(frame: ArrayBuffer | ArrayBufferView) => void} sendLive
 * @property {(token: string) => void} [renew] Answered by a `renewed` or an `error`. Only a WebSocket has it.
 */

const STOPPED = 4003;

/** @type {(dial: Dial, Socket: new (url: string) => WebSocket) => Connection} */
export function overWebSocket({ attempt, session, query, signal, heard, lost }, Socket) {
  /** @type {WebSocket | undefined} */
  let socket;
  let opened = false;
  let explaining = false;

  async function connect() {
    const { ticket } = await send(attempt, "POST", route`/sessions/${session}/tickets`, { signal });
    signal.throwIfAborted();
    const url = address(attempt, route`/sessions/${session}/ws`, { ...query, ticket });
    socket = new Socket(url.replace("http", "ws"));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => (opened = true);
    socket.onmessage = ({ data }) =>
      heard(typeof data === "string" ? parseObject(data) : { type: "live", data });
    // Browsers follow an error with a close. Node's own WebSocket does not, if it never opened.
    socket.onerror = () => opened || explain();
    socket.onclose = ({ code, reason }) => {
      if (!opened) explain();
      else if (code === STOPPED) lost(new HoldfastError("closed", `the link was ${reason || "stopped"}`));
      else lost(unreachable(`the link was closed with ${code} ${reason}`.trim()));
    };
    // 1000 would put a link that we gave up for dead on record as a normal closure.
    onAbort(signal, () => socket?.close(signal.reason === "goodbye" ? 1000 : 3000));
  }

  /** A browser hides why a handshake was refused. A bad cursor would be tried for ever, so ask again over HTTP. */
  function explain() {
    if (explaining) return;
    explaining = true;
    const request = { query: { cursor: query.cursor, limit: 1 }, signal };
    send(attempt, "GET", route`/sessions/${session}/history`, request).then(
      () => lost(unreachable("the WebSocket could not be opened")),
      lost,
    );
  }

  connect().catch(lost);
  /** @param {any} frame */
  const write = (frame) => void (socket?.readyState === 1 && socket.send(frame));
  const ping = () => write('{"type":"ping"}');
  /** @param {string} token */
  const renew = (token) => write(JSON.stringify({ type: "renew", token }));
  return { publish: write, catchUp: ping, probe: ping, sendLive: write, renew };
}
