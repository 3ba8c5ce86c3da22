// An app as the SDK's own guide would have it, which also says what happens to it on standard output.
import { createHash } from "node:crypto";
import process from "node:process";

const { AppServer, logger } = await import(process.env.SDK);
// No setting turns the SDK's debug log off, and a benchmark would mostly measure that.
if (process.env.QUIET) logger.level = "silent";
const say = (what, more) => process.stdout.write(`\nsaid ${JSON.stringify({ what, ...more })}\n`);

class Echo extends AppServer {
  instances = 0;

  async onSession(session, sessionId, userId) {
    const instance = ++this.instances;
    say("session", { sessionId, userId, instance });
    session.events.onButtonPress(({ buttonId }) => {
      session.layouts.showTextWall(`${userId} pressed ${buttonId} on instance ${instance}`);
    });
    if (process.env.QUIET) return;
    session.events.onAudioChunk(({ arrayBuffer }) => {
      say("audio", { sha256: createHash("sha256").update(new Uint8Array(arrayBuffer)).digest("hex") });
    });
    session.events.onCustomMessage("message", (payload) => say("message", { payload }));
  }

  async onStop(sessionId, userId, reason) {
    say("stop", { sessionId, reason });
    await super.onStop(sessionId, userId, reason);
  }
}

const { PACKAGE: packageName, API_KEY: apiKey, PORT: port } = process.env;
const app = new Echo({ packageName, apiKey, port: Number(port) });
// `start()` would also ask the vendor's server for the latest version.
app.getExpressApp().listen({ port: Number(port), host: "127.0.0.1", backlog: 4096 }, () => say("listening"));
