/** @import * as P from "./protocol.js" */
/** @import { Client } from "./client.js" */
import { HoldfastError } from "./error.js";
import { newId } from "./id.js";

/**
 * `localStorage`, `sessionStorage`, or in Node a `FolderStore`.
 * @typedef {object} Store
 * @property {(key: string) => string | null} getItem
 * @property {(key: string, value: string) => void} setItem
 * @property {(key: string) => void} removeItem
 * @property {(index: number) => string | null} key
 * @property {number} length
 */

/**
 * With `task`, it comes back at every recovery until it is forgotten. With `lost`, which says why, it was
 * refused, its session is gone, or too long has passed to tell whether it was sent.
 * @typedef {{ session: string, request: P.NewTask } & ({ task: P.Task, lost?: never } | { task?: never, lost: string })} Recovered
 */

/** @typedef {{ key: string, order: number, writtenAt: number, session: string, request: P.NewTask, task?: string }} Entry */

/** A little less than Holdfast remembers an `Idempotency-Key` for. */
const SAFE_TO_REPEAT_MS = 23 * 3_600_000;
const NOT_ABOUT_THE_TASK = ["unauthorized", "token_expired", "internal", "unusable"];

/** Tells apart entries of the same millisecond. */
let written = 0;

/** Writes each task down before it is sent, so after a reload at any moment `recover` finds it, submitted once. */
export class Journal {
  #client;
  #storage;
  #prefix;

  /**
   * @param {Client} client
   * @param {Store} storage
   * @param {string} name
   */
  constructor(client, storage, name) {
    this.#client = client;
    this.#storage = storage;
    this.#prefix = `holdfast:task:${encodeURIComponent(name)}:`;
  }

  /**
   * If Holdfast cannot be reached, the task stays in the journal, and `recover` sends it.
   * @type {(session: string, request: P.NewTask) => Promise<P.Task>}
   */
  async createTask(session, request) {
    const entry = { key: newId(), order: written++, writtenAt: Date.now(), session, request };
    this.#write(entry);
    try {
      return await this.#send(entry);
    } catch (error) {
      if (isRefusal(error)) this.#remove(entry);
      throw error;
    }
  }

  /**
   * Every task in the journal, oldest first. An error loses no entry.
   * @returns {Promise<Recovered[]>}
   */
  async recover() {
    const entries = this.#entries();
    /** @type {Recovered[]} */
    const recovered = [];
    for (const entry of entries) {
      recovered.push({ session: entry.session, request: entry.request, ...(await this.#find(entry)) });
    }
    entries.filter((_, index) => !recovered[index].task).forEach((entry) => this.#remove(entry));
    return recovered;
  }

  /** Call it once the task's outcome is dealt with. @param {string} task */
  forget(task) {
    for (const entry of this.#entries()) if (entry.task === task) this.#remove(entry);
  }

  /** @type {(entry: Entry) => Promise<{ task: P.Task } | { lost: string }>} */
  async #find(entry) {
    if (!entry.task && Date.now() - entry.writtenAt > SAFE_TO_REPEAT_MS) {
      return { lost: "it may or may not have been sent; list the session's tasks" };
    }
    try {
      return { task: await (entry.task ? this.#client.task(entry.task) : this.#send(entry)) };
    } catch (error) {
      if (isRefusal(error)) return { lost: error.message };
      throw error;
    }
  }

  /** @param {Entry} entry */
  async #send(entry) {
    const task = await this.#client.createTask(entry.session, entry.request, entry.key);
    this.#write({ ...entry, task: task.id });
    return task;
  }

  /** An item for each task, so that tabs which share the store do not overwrite each other. @param {Entry} entry */
  #write(entry) {
    this.#storage.setItem(this.#prefix + entry.key, JSON.stringify(entry));
  }

  /** @param {Entry} entry */
  #remove(entry) {
    this.#storage.removeItem(this.#prefix + entry.key);
  }

  /** @returns {Entry[]} */
  #entries() {
    return Array.from({ length: this.#storage.length }, (_, index) => this.#storage.key(index) ?? "")
      .filter((key) => key.startsWith(this.#prefix))
      .flatMap((key) => JSON.parse(this.#storage.getItem(key) ?? "[]"))
      .sort((a, b) => a.writtenAt - b.writtenAt || a.order - b.order);
  }
}

/**
 * Holdfast has said no to this task, as opposed to not having said anything about it.
 * @type {(error: unknown) => error is HoldfastError}
 */
const isRefusal = (error) =>
  error instanceof HoldfastError && !error.passing && !NOT_ABOUT_THE_TASK.includes(error.code);
