import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A TCP relay to a gateway, which breaks on request. It is closed when the test ends. */
export async function valve(test, gateway) {
  const pairs = new Set();
  const server = createServer((near) => {
    if (self.shut) return near.destroy();
    const far = connect(new URL(gateway).port, "127.0.0.1");
    const pair = { near, far, deaf: false, mute: false };
    pairs.add(pair);
    near.on("data", (bytes) => pair.mute || far.write(bytes));
    far.on("data", (bytes) => pair.deaf || self.oneWay || near.write(bytes));
    near.on("error", () => {}).on("close", () => far.destroy());
    far.on("error", () => {}).on("close", () => pair.deaf || near.end());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  const self = {
    url: `http://127.0.0.1:${server.address().port}`,
    /** Refuses new connections. */
    shut: false,
    /** Requests get through, and answers do not. */
    oneWay: false,
    /** The present connections carry nothing more, and nobody is told. */
    freeze: () => pairs.forEach((pair) => Object.assign(pair, { deaf: true, mute: true })),
    cut() {
      pairs.forEach(({ near }) => near.destroy());
      pairs.clear();
    },
  };
  test.after(() => {
    self.cut();
    server.close();
  });
  return self;
}
