import { until } from "../stack.js";

/** Opens a link that notes all that it is told, and is closed when the test ends. */
export function record(test, client, session, options) {
  const seen = { kinds: [], messages: [], resets: [], statuses: [], live: [] };
  const link = client.link(session, {
    onEvent({ kind, data }) {
      seen.kinds.push(kind);
      if (kind === "message") seen.messages.push(data);
    },
    onReset: ({ reason }) => seen.resets.push(reason),
    onStatus: (status) => seen.statuses.push(status),
    onLive: (frame) => seen.live.push([...new Uint8Array(frame)]),
    ...options,
  });
  test.after(() => link.close());
  const is = (state) => until(`the link to be ${state}`, () => seen.statuses.at(-1)?.state === state);
  const hears = (data) => until(`the message ${data}`, () => seen.messages.includes(data));
  return { ...seen, link, is, hears };
}
