// One Socket.IO node with state recovery, set up as its guide to performance advises: native add-ons for
// `ws`, and no reference kept to the first request. With REDIS_URL, it shares its rooms through a stream.
import { createServer } from "node:http";
import { createRequire } from "node:module";
import process from "node:process";

const require = createRequire(process.env.MODULES);
const { Server } = require("socket.io");

const options = { connectionStateRecovery: {}, transports: ["websocket"] };
if (process.env.REDIS_URL) {
  const redis = await require("redis").createClient({ url: process.env.REDIS_URL }).connect();
  // The default of 10,000 would drop events that are still in flight.
  options.adapter = require("@socket.io/redis-streams-adapter").createAdapter(redis, { maxLen: 100_000 });
}

const http = createServer();
const io = new Server(http, options);
io.engine.on("connection", (raw) => {
  raw.request = null;
});

function publish(data, acknowledge) {
  io.to(this.handshake.auth.session).emit("event", data);
  acknowledge();
}

io.on("connection", (socket) => {
  socket.join(socket.handshake.auth.session);
  socket.on("publish", publish);
});
http.listen({ port: Number(process.env.PORT), host: "127.0.0.1", backlog: 8192 }, () =>
  console.log("listening"),
);
