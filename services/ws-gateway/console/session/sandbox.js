/** @import { AwakeBecause, Sandbox } from "../client-js/src/protocol.js" */
/** @import { Scene } from "./view.js" */
import { h } from "../ui/dom.js";
import { shortId, words } from "../ui/format.js";
import { card, chip, facts, name, when } from "../ui/widgets.js";
import { sandboxReason } from "./story.js";

/** @type {Record<string, (detail?: string) => string>} */
const HOLDS = {
  idle_grace: () => "its idle grace has not run out",
  unsure: () => "Redis cannot say who is using it",
  link: () => "a link is open",
  proxy: () => "a proxied request is open",
  preview: () => "a preview is in use",
  files: () => "a file is being read or written",
  command: (id) => (id ? `command ${shortId(id)} is running` : "a command is being started or used"),
  terminal: (id = "") => `a job is running in terminal ${shortId(id)}`,
  message: () => "a client has just sent something",
  tool: (tool) => `the tool ${tool} is running`,
  agent: (tool) => (tool ? `the agent is running ${tool}` : "the agent is busy"),
  waiting: (task = "") => `task ${shortId(task)} is waiting`,
  task: (task = "") => `task ${shortId(task)} is running`,
};

/** @param {AwakeBecause} hold */
function holdItem({ name: hold, until }) {
  const [kind, detail] = hold.split(/:(.*)/);
  const text = Object.hasOwn(HOLDS, kind) ? HOLDS[kind](detail) : `the hold “${hold}”`;
  return h(
    "li",
    {},
    text,
    until && hold !== "idle_grace" && h("span", { class: "muted" }, " · ends ", when(until)),
  );
}

/** @param {Sandbox} sandbox */
function sleeps({ sleep_at, awake_because }) {
  if (sleep_at) return Date.parse(sleep_at) > Date.now() ? when(sleep_at) : "any moment now";
  return awake_because.some((hold) => hold.name === "unsure")
    ? "not until Redis can"
    : "after its last hold ends";
}

/** @param {Scene} scene */
export function sandboxCard({ session, actions, actor }) {
  const { sandbox, id } = session;
  if (!sandbox) return undefined;
  const { status, awake_because, completion } = sandbox;
  const isRunning = status === "running";
  const buttons = !session.ended_at && [
    actions.button({ label: "Pause", run: () => actor.askSandbox(id, "pause"), enabled: isRunning }),
    actions.button({
      label: "Wake",
      run: () => actor.askSandbox(id, "resume"),
      enabled: status === "paused" || status === "stopped",
    }),
    actions.button({
      label: "Restart",
      run: () => actor.askSandbox(id, "restart"),
      warning: "The sandbox starts afresh on its files. Its processes and their memory are lost.",
    }),
  ];
  return card(
    "Sandbox",
    buttons,
    facts({
      Status: [chip(status), " ", h("span", { class: "muted" }, sandboxReason(sandbox))],
      "Awake because": awake_because.length > 0 && h("ul", {}, awake_because.map(holdItem)),
      Sleeps: isRunning && sleeps(sandbox),
      Wakes: status === "paused" && "at the next request",
      Expires: sandbox.expires_at && when(sandbox.expires_at),
      Template: name(sandbox.template),
      Automation: completion && [
        words(completion.outcome),
        h("div", { class: "muted" }, completion.summary_markdown),
      ],
    }),
  );
}
