/** @import * as P from "./protocol.js" */
/** @import { Client } from "./client.js" */
/** @import { Link, SessionEvent } from "./link.js" */
import { Answer } from "./answer.js";
import { onAbort } from "./backoff.js";
import { HoldfastError, isPassing } from "./error.js";

/**
 * @typedef {object} TaskHandlers
 * @property {(added: string, whole: string) => void} [onText] More of the answer.
 * @property {() => void} [onStartedOver] The agent has started over. Forget the text so far.
 * @property {(task: P.Task) => void} [onState] Its status, position, `paused` or `waiting_for` has changed, or it has lost or found its agent.
 * @property {(input: P.Input) => void} [onInput] It waits for `answerInput`. A follower is told of that whenever it began.
 * @property {(tool: P.TaskTool) => void} [onTool] This and the rest come only as they happen. `turns` has them all.
 * @property {(added: string) => void} [onReasoning]
 * @property {(entries: P.PlanEntry[]) => void} [onPlan]
 * @property {(usage: P.TaskUsage) => void} [onUsage]
 * @property {(notice: P.TaskNotice) => void} [onNotice]
 */

/** The log is the quick way to hear. The stored task is the truth, and is read when the log has been quiet. */
const READ_WHEN_QUIET_MS = 5000;
const MAX_HELD_EDITS = 1000;

/** Follows one task on a link that the caller owns. `Client.followTask` does it with a link of its own. */
export class TaskFollower {
  #client;
  #id;
  #handlers;
  #answer = new Answer();
  #state = "";
  /** @type {string | undefined} */
  #input;
  #stopping = new AbortController();
  /** Edits that come during a read wait for it, since the read may be older than they are.
   * @type {P.TaskText[] | undefined} */
  #held;
  #readAgain = false;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  /** @type {{ resolve: (task: P.Task) => void, reject: (error: unknown) => void } | undefined} */
  #settle;

  /**
   * @param {Client} client
   * @param {string} id
   * @param {TaskHandlers} handlers
   */
  constructor(client, id, handlers) {
    this.#client = client;
    this.#id = id;
    this.#handlers = handlers;
    /** The task with its outcome, after all of its text. @type {Promise<P.Task>} */
    this.ended = new Promise((resolve, reject) => (this.#settle = { resolve, reject }));
    this.refresh();
  }

  /** Takes each of the session's events. @param {SessionEvent} event */
  handle(event) {
    const isOurs = event.kind.startsWith("task.") && /** @type {P.TaskState} */ (event.data).id === this.#id;
    if (!isOurs || this.#stopping.signal.aborted) return;
    if (event.kind === "task.text") this.#edit(event.data);
    else if (event.kind === "task.tool") this.#handlers.onTool?.(event.data);
    else if (event.kind === "task.reasoning") this.#handlers.onReasoning?.(event.data.text);
    else if (event.kind === "task.plan") this.#handlers.onPlan?.(event.data.entries);
    else if (event.kind === "task.usage") this.#handlers.onUsage?.(event.data);
    else if (event.kind === "task.notice") this.#handlers.onNotice?.(event.data);
    else this.refresh();
  }

  /** Reads the stored task. Call it when the link connects or is reset: a read covers all that came before. */
  refresh() {
    if (this.#stopping.signal.aborted) return;
    if (this.#held) this.#readAgain = true;
    else this.#read().catch((error) => this.stop(error));
  }

  /** Rejects `ended`, unless that is settled. @param {unknown} [reason] */
  stop(reason = new HoldfastError("closed", "the task is no longer followed")) {
    clearTimeout(this.#timer);
    this.#stopping.abort();
    this.#settle?.reject(reason);
  }

  async #read() {
    /** @type {P.TaskText[]} */
    const held = (this.#held = []);
    this.#readAgain = false;
    const { signal } = this.#stopping;
    const task = await this.#client.task(this.#id, signal).catch((error) => {
      if (!isPassing(error)) throw error;
    });
    this.#held = undefined;
    if (task && !signal.aborted) this.#adopt(task);
    if (signal.aborted) return;
    const readAgain = this.#readAgain;
    this.#readWhenQuiet();
    if (!task) return;
    for (const edit of held) this.#edit(edit);
    if (readAgain) this.refresh();
  }

  /** @param {P.Task} task */
  #adopt(task) {
    const output = task.output ?? "";
    if (!output.startsWith(this.#answer.text)) {
      this.#answer = new Answer();
      this.#handlers.onStartedOver?.();
    }
    this.#add(output.slice(this.#answer.text.length));
    const state = `${task.status} ${task.position} ${task.degraded} ${task.paused} ${task.waiting_for?.id}`;
    if (state !== this.#state) this.#handlers.onState?.(task);
    this.#state = state;
    if (task.waiting_for && task.waiting_for.id !== this.#input) this.#handlers.onInput?.(task.waiting_for);
    this.#input = task.waiting_for?.id;
    if (task.status === "queued" || task.status === "running") return;
    this.#settle?.resolve(task);
    this.stop();
  }

  /** @param {P.TaskText} edit */
  #edit(edit) {
    if (this.#held) {
      if (this.#held.length < MAX_HELD_EDITS) this.#held.push(edit);
      else this.#readAgain = true;
      return;
    }
    const added = this.#answer.newIn(edit.offset, edit.text);
    if (added === undefined) return this.refresh();
    this.#readWhenQuiet();
    this.#add(added);
  }

  /** @param {string} text */
  #add(text) {
    if (!text) return;
    this.#answer.add(text);
    this.#handlers.onText?.(text, this.#answer.text);
  }

  #readWhenQuiet() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.refresh(), READ_WHEN_QUIET_MS);
  }
}

/** @type {(client: Client, id: string, options: TaskHandlers & { signal?: AbortSignal }) => Promise<P.Task>} */
export async function followTask(client, id, { signal, ...handlers }) {
  /** @type {Link | undefined} */
  let link;
  const follower = new TaskFollower(client, id, {
    ...handlers,
    onState(task) {
      handlers.onState?.(task);
      if (link || task.ended_at) return;
      link = client.link(task.session, {
        passive: true,
        onEvent: (event) => follower.handle(event),
        onReset: () => follower.refresh(),
        onStatus: ({ state }) => state === "reconnecting" || follower.refresh(),
      });
      // A refused link leaves the reads, which know better. Any other error is a handler's.
      link.closed.catch((error) => error instanceof HoldfastError || follower.stop(error));
    },
  });
  const forget = onAbort(signal, () => follower.stop(signal?.reason));
  try {
    return await follower.ended;
  } finally {
    forget();
    link?.close();
  }
}
