// A connection made of an event stream and POSTs, for where there is no WebSocket.
/** @import { Connection, Dial } from "./connection.js" */
import { HoldfastError, codeOf, parseObject, unreachable } from "./error.js";
import { open, reaching, route, send } from "./http.js";

/** @type {(dial: Dial) => Connection} */
export function overEventStream({ attempt, session, query, signal, heard, lost }) {
  const events = route`/sessions/${session}/events`;
  let start = query.cursor;
  let turn = Promise.resolve();
  /** One at a time, which keeps publishes in order. @param {() => Promise<void>} work */
  const inTurn = (work) => void (turn = turn.then(() => (signal.aborted ? undefined : work())).catch(lost));

  async function listen() {
    const reader = (await open(attempt, "GET", events, { query, signal })).body?.getReader();
    const decoder = new TextDecoder();
    let rest = "";
    for (;;) {
      const chunk = reader && (await reaching(attempt, reader.read()));
      if (!chunk || chunk.done) throw unreachable("the gateway hung up");
      heard();
      const lines = (rest + decoder.decode(chunk.value, { stream: true })).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines.filter((line) => line.startsWith("data:"))) {
        const frame = parseObject(line.slice("data:".length));
        if (frame?.type === "hello") start = frame.cursor;
        heard(frame);
      }
    }
  }

  /** @param {string} frame */
  async function publish(frame) {
    const { id, data } = JSON.parse(frame);
    try {
      const { cursor, repeat } = await send(attempt, "POST", events, { body: { id, data }, signal });
      heard({ type: "ack", id, cursor, repeat });
    } catch (error) {
      // Losing the connection keeps those behind this one from overtaking it.
      if (!(error instanceof HoldfastError) || error.passing || codeOf(error) === "token_expired")
        throw error;
      heard({ type: "error", id, code: error.code, message: error.message });
    }
  }

  /** A stream does not say where its replay ends, so the same events are read from the history. */
  async function catchUp() {
    for (let page = { cursor: start, more: true, events: [] }; page.more; ) {
      const request = { query: { cursor: page.cursor, limit: 1000 }, signal };
      page = await send(attempt, "GET", route`/sessions/${session}/history`, request);
      for (const { id, cursor } of page.events) heard({ type: "ack", id, cursor, repeat: true });
    }
    heard({ type: "pong" });
  }

  listen().catch(lost);
  return {
    publish: (frame) => inTurn(() => publish(frame)),
    catchUp: () => inTurn(catchUp),
    // The gateway's own pings show here, as comment lines.
    probe() {},
    sendLive() {
      throw new HoldfastError("unusable", "live traffic needs a WebSocket");
    },
  };
}
