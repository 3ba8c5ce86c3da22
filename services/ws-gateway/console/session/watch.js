/** @import { Account } from "../account.js" */
/** @import { LinkStatus, SessionEvent } from "../client-js/src/index.js" */
import { heed } from "../account.js";
import { Poll } from "../poll.js";
import { redraw } from "../ui/dom.js";
import { Output } from "./output.js";
import { Story } from "./story.js";

/** Holds and latencies change with no event. The rest is read when an event says so, and otherwise rarely. */
const [OFTEN_MS, RARELY_MS] = [2000, 15_000];
const TASK_PAGE = 5;

/** All that is known of one session, kept current by a passive link that replays its log and then follows it. */
export class Watch {
  story = new Story();
  /** @type {LinkStatus | undefined} */
  status;
  taskLimit = TASK_PAGE;
  /** The task whose output is shown. @type {Output | undefined} */
  output;
  #reader;
  #link;
  #isChosen = false;
  #isStopped = false;

  /**
   * @param {Account} account
   * @param {string} id
   */
  constructor({ reader, isAdmin }, id) {
    this.#reader = reader;
    this.session = new Poll(() => reader.session(id), OFTEN_MS);
    this.links = new Poll(() => reader.links(id), OFTEN_MS);
    this.apps = new Poll(() => reader.apps(id), RARELY_MS);
    this.registrations = new Poll(async () => (isAdmin ? reader.registrations() : []), RARELY_MS);
    this.tasks = new Poll(async () => {
      const page = await reader.tasks(id, { limit: this.taskLimit });
      const atWork = page.tasks.find(({ status }) => status === "running") ?? page.tasks.at(0);
      if (atWork && !this.#isChosen) this.#show(atWork.id);
      return page;
    }, RARELY_MS);

    this.#link = reader.link(id, {
      cursor: "oldest",
      passive: true,
      links: true,
      onEvent: (event) => this.#handle(event),
      onReset: (reset) => {
        this.story.addReset(reset);
        this.refresh();
      },
      onStatus: (status) => {
        this.status = status;
        if (status.state === "reconnecting") redraw();
        else this.refresh();
      },
    });
    this.#link.closed.catch(heed);
  }

  get #polls() {
    return [this.session, this.links, this.apps, this.registrations, this.tasks];
  }

  get connection() {
    if (this.status?.state === "reconnecting" || this.session.isAway) return "reconnecting";
    if (this.status?.state === "closed") return this.session.value?.status === "ended" ? undefined : "closed";
    return this.status ? "live" : "connecting";
  }

  refresh() {
    for (const poll of this.#polls) poll.refresh();
    this.output?.follower.refresh();
    redraw();
  }

  /** @param {string} task */
  choose(task) {
    this.#isChosen = true;
    this.#show(task);
  }

  showMoreTasks() {
    this.taskLimit = Math.min(this.taskLimit * 4, 1000);
    this.tasks.refresh();
  }

  stop() {
    this.#isStopped = true;
    for (const poll of this.#polls) poll.stop();
    this.output?.follower.stop();
    this.#link.close();
  }

  /** @param {string} task */
  #show(task) {
    if (this.#isStopped || this.output?.id === task) return;
    this.output?.follower.stop();
    this.output = new Output(this.#reader, task);
    redraw();
  }

  /** @param {SessionEvent} event */
  #handle(event) {
    this.output?.follower.handle(event);
    if (!this.story.add(event)) return;
    const { session, links, apps, tasks } = this;
    /** @type {Record<string, Poll<any> | undefined>} */
    const affected = { link: links, app: apps, task: tasks };
    (affected[event.kind.split(".")[0]] ?? session).refresh();
    redraw();
  }
}
