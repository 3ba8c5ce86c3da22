// A session's events, told as changes with their reasons.
/** @import { SessionEvent } from "../client-js/src/index.js" */
/** @import * as P from "../client-js/src/protocol.js" */
/** @import { Fault, Keepalive } from "../lobbies.js" */
import { clock, phrase, shortId, words } from "../ui/format.js";

/**
 * @typedef {object} Telling
 * @property {string} lane
 * @property {string} subject What changed. Each has a track of its own in the lane.
 * @property {string} status
 * @property {string} reason
 * @property {"begins" | "ends" | "moment"} shape Whether the status lasts until the subject's next change.
 * @property {boolean} [isFault]
 */

/** @typedef {Telling & { key: string, at: number }} Change */

export const LANES = ["links", "apps", "tasks", "sandbox", "keepalive"];
const MAX_CHANGES = 2000;
const MAX_PROMPTS = 1000;

export class Story {
  /** Oldest first. @type {Change[]} */
  changes = [];
  /** Older changes were dropped, here or by the log. */
  isCut = false;
  /** A task's prompt is only in the log. @type {Map<string, string>} */
  prompts = new Map();
  /** Links that only watch, as this page's does, are no part of the story. @type {Set<string>} */
  #watchers = new Set();

  /** False if the event is no change, as a message or a piece of an answer is not. @param {SessionEvent} event */
  add(event) {
    if (event.kind === "link.opened" && event.data.peer === "watcher") this.#watchers.add(event.data.id);
    if (event.kind === "link.opened" || event.kind === "link.closed") {
      if (this.#watchers.has(event.data.id)) return true;
    }
    if (event.kind === "task.created") {
      this.prompts.set(event.data.id, event.data.prompt);
      if (this.prompts.size > MAX_PROMPTS) this.prompts.delete([...this.prompts.keys()][0]);
    }
    const telling = tell(event);
    if (!telling) return false;
    this.#push({ ...telling, key: event.cursor, at: timeOf(event) });
    return true;
  }

  /** @param {P.Reset} reset */
  addReset({ reason, cursor }) {
    const why = `${words(reason)}: some events are lost`;
    this.#push({
      ...moment("session", "log", "reset", why),
      isFault: true,
      key: `reset ${cursor}`,
      at: Date.now(),
    });
  }

  /** @param {Change} change */
  #push(change) {
    // Links are reported in batches, so a change may be logged after a later one.
    this.changes.splice(this.changes.findLastIndex(({ at }) => at <= change.at) + 1, 0, change);
    if (this.changes.length <= MAX_CHANGES) return;
    this.changes.shift();
    this.isCut = true;
  }
}

/** @param {SessionEvent} event */
function timeOf(event) {
  if (event.kind === "link.opened") return Date.parse(event.data.opened_at);
  return Date.parse(event.kind === "link.closed" ? event.data.at : event.at);
}

/** @type {(lane: string, subject: string, status: string, reason: string) => Telling} */
const moment = (lane, subject, status, reason) => ({ lane, subject, status, reason, shape: "moment" });

/** @type {(event: SessionEvent) => Telling | undefined} */
function tell(event) {
  switch (event.kind) {
    case "link.opened": {
      const { id, peer, transport, user, replaces } = event.data;
      const reason = phrase(`${peer} over ${transport}`, user, replaces && `replaces ${shortId(replaces)}`);
      return { lane: "links", subject: shortId(id), status: "open", reason, shape: "begins" };
    }
    case "link.closed": {
      const isFault = !["normal_closure", "explicit_stop"].includes(event.data.reason);
      const reason = disconnectReason(event.data);
      return {
        lane: "links",
        subject: shortId(event.data.id),
        status: "closed",
        reason,
        shape: "ends",
        isFault,
      };
    }
    case "session.grace":
      return moment(
        "session",
        "session",
        "grace",
        `its last link closed; it ends at ${clock(event.data.until)}`,
      );
    case "session.active":
      return moment("session", "session", "active", "a link opened");
    case "session.ended":
      return moment("session", "session", "ended", words(event.data.reason));
    case "session.change_lost":
      return { ...moment("session", "session", "change_lost", event.data.kind ?? ""), isFault: true };
    case "sandbox.resume_refused":
      return { ...moment("sandbox", "sandbox", "resume_refused", event.data.message), isFault: true };
    case "sandbox.exited":
      return { ...moment("sandbox", "sandbox", "exited", exitReason(event.data)), isFault: true };
    case "sandbox.pulling": {
      const { image, downloaded_bytes: bytes, done } = event.data;
      return moment(
        "sandbox",
        "image",
        done ? "pulled" : "pulling",
        `${image}, ${Math.round(bytes / 1e6)} MB`,
      );
    }
    case "command.started":
    case "command.exited":
    case "command.lost": {
      const { id, status, run, by, exit_code: code, timed_out } = event.data;
      const reason = phrase(
        `by ${by}: ${run.slice(0, 200) || "a shell"}`,
        code != null && `exit code ${code}`,
        timed_out && "timed out",
      );
      return { ...moment("sandbox", shortId(id), status, reason), isFault: status === "lost" };
    }
    case "tool.finished":
      return moment("sandbox", event.data.tool, event.data.success ? "completed" : "failed", "tool call");
    case "automation.completed":
      return moment("sandbox", "automation", "completed", words(event.data.outcome));
    case "task.created":
      return moment(
        "tasks",
        shortId(event.data.id),
        "created",
        `by ${event.data.from}: ${event.data.prompt.slice(0, 200)}`,
      );
    case "task.tool":
      return moment("tasks", shortId(event.data.id), `tool_${event.data.state}`, event.data.tool);
    case "task.input_required":
      return moment("tasks", shortId(event.data.id), "asks", event.data.input.title);
    case "task.input_answered":
      return moment(
        "tasks",
        shortId(event.data.id),
        "answered",
        `by ${event.data.by ?? event.data.settled_by}`,
      );
    case "task.notice":
      return moment("tasks", shortId(event.data.id), "notice", event.data.message);
    case "turn.recorded":
      return moment("tasks", "through the proxy", "completed", event.data.prompt);
    case "task.reasoning":
    case "task.plan":
    case "task.usage":
    case "task.text":
    case "app.subscribed":
      return undefined;
  }
  return FAMILIES[event.kind.split(".")[0]]?.(event.data, event.kind);
}

/** Kinds that share a prefix and the shape of their data.
 * @type {Record<string, ((data: any, kind: string) => Telling) | undefined>} */
const FAMILIES = {
  /** @param {P.SandboxState} state */
  sandbox: (state) => ({
    lane: "sandbox",
    subject: "sandbox",
    status: state.status,
    reason: sandboxReason(state),
    shape: "begins",
    isFault: Boolean(state.error),
  }),
  /** @param {P.TaskState} task */
  task: (task) => ({
    lane: "tasks",
    subject: shortId(task.id),
    status: task.degraded ? "degraded" : task.paused ? "paused" : task.status,
    reason: taskReason(task),
    shape: task.status === "queued" || task.status === "running" ? "begins" : "ends",
  }),
  /** @param {P.App} app */
  app: (app) => ({
    lane: "apps",
    subject: app.package_name,
    status: app.status,
    reason: phrase(words(app.reason), app.detail),
    shape: app.status === "disconnected" ? "ends" : "begins",
    isFault: app.status === "disconnected" && Boolean(app.detail),
  }),
  /** @param {Keepalive} state */
  keepalive: ({ keepalive_status: status, error }) => ({
    lane: "keepalive",
    subject: "keepalive",
    status,
    reason: faultReason(error) || (KEEPALIVE_REASONS[status] ?? ""),
    shape: status === "disabled" ? "ends" : "begins",
  }),
  /** @param {Keepalive} state */
  lobby: ({ host, error }, kind) =>
    moment(
      "keepalive",
      "lobby",
      kind.slice("lobby.".length),
      phrase(host && `on ${host}`, faultReason(error)),
    ),
  /** @param {{ host: string, cause?: Fault | null }} news */
  wolf: ({ host, cause }, kind) =>
    moment("keepalive", "Wolf", kind.slice("wolf.".length), phrase(host, faultReason(cause))),
};

/** @type {Record<string, string | undefined>} */
const KEEPALIVE_REASONS = {
  starting: "joining the lobby",
  active: "Wolf lists it in the lobby",
  reconnecting: "not seen in the lobby",
  disabled: "the lobby needs none",
};

/** @param {Fault | null | undefined} fault */
export const faultReason = (fault) => (fault ? `${words(fault.code)}: ${fault.message}` : "");

/** @param {P.Disconnect} disconnect */
export const disconnectReason = ({ reason, code, detail }) =>
  phrase(words(reason), `${code} ${words(detail)}`.trim());

/** @param {P.TaskState} task */
export function taskReason({ status, position, code, message, degraded }) {
  if (degraded) return "its agent cannot be reached";
  if (status === "queued") return position ? `number ${position} in the queue` : "waiting for a place";
  if (status === "running") return "given to its agent";
  return phrase(code && words(code), message) || "the agent finished";
}

/** @param {P.SandboxExit} exit */
const exitReason = ({ step, exit_code: code, out_of_memory, output }) =>
  phrase(
    words(step),
    out_of_memory ? "out of memory" : code != null && `exit code ${code}`,
    output.trim().slice(-200),
  );

/** @type {Record<string, string | undefined>} */
const CAUSES = {
  created: "for a new session",
  requested: "on request",
  proxy: "for a proxied request",
  preview: "for a preview",
  command: "for a command",
  files: "for its files",
  link: "for a link",
  message: "for a message",
  hold: "for a hold",
  task: "for a task",
  tool: "for a tool call",
  idle: "as it was idle",
  in_use: "as it was in use after all",
  expiry: "as its lifetime ran out",
  orphaned: "as no controller owned it",
  exit: "as its processes died",
  check: "as its provider had it otherwise",
  session_ended: "as its session ended",
};

const RESTORED = {
  memory: "back with its memory",
  files: "back with its files, in new processes",
  older_snapshot: "back from an older snapshot; newer files are lost",
  nothing: "started new",
};

/** What a status in between is on its way to. @type {Record<string, string | undefined>} */
const UNDER_WAY = {
  starting: "its first start",
  pausing: "going to sleep",
  waking: "coming back",
  snapshotting: "saving its files",
  migrating: "moving to a new instance",
  stopping: "ending its processes",
};

/** @param {P.SandboxState} state */
export const sandboxReason = ({ status, pause_reason, method, restored, error, cause, by }) =>
  phrase(
    UNDER_WAY[status] &&
      [UNDER_WAY[status], cause && CAUSES[cause], by && `by ${by}`].filter(Boolean).join(" "),
    pause_reason && words(pause_reason),
    status === "paused" && method && `by ${method === "pause" ? "freezing" : `${method} snapshot`}`,
    status === "running" && restored && RESTORED[restored],
    error,
  );
