/** @import * as P from "./protocol.js" */
/** @import { ClientOptions, Request } from "./http.js" */
/** @import { Store } from "./journal.js" */
/** @import { LinkOptions } from "./link.js" */
/** @import { Stored } from "./pending.js" */
/** @import { TaskHandlers } from "./follower.js" */
import { followTask } from "./follower.js";
import { Http, route } from "./http.js";
import { newId } from "./id.js";
import { Journal } from "./journal.js";
import { Link } from "./link.js";

/** For calls that wait for a provider or an app. */
const SLOW = { timeoutMs: 6 * 60_000 };

/** @typedef {{ after?: string | null, limit?: number }} PageQuery */

/** The HTTP calls. Each is safe to repeat, and is repeated while its failure may pass. */
export class Client {
  #http;

  /** @param {ClientOptions} options */
  constructor(options) {
    this.#http = new Http(options);
  }

  /**
   * Any route under `/api/v1`.
   * @type {(method: string, path: string, request?: Request) => Promise<any>}
   */
  call = (method, path, request) => this.#http.call(method, path, request);

  /**
   * Connects in the background, and stays connected.
   * @type {(session: string, options?: LinkOptions) => Link}
   */
  link = (session, options = {}) => new Link(this.#http, session, options);

  /**
   * Gives a task's answer from its beginning, through any outage, and resolves with its outcome.
   * @type {(task: string, options?: TaskHandlers & { signal?: AbortSignal }) => Promise<P.Task>}
   */
  followTask = (task, options = {}) => followTask(this, task, options);

  /**
   * Submits tasks so that they outlive this page or program. Users who share a store each need a `name`.
   * @type {(storage: Store, name?: string) => Journal}
   */
  journal = (storage, name = "") => new Journal(this, storage, name);

  /** @type {() => Promise<P.Identity>} */
  identity = () => this.call("GET", "/identity");

  /** @type {(body: P.NewToken) => Promise<P.Token>} */
  createToken = (body) => this.call("POST", "/tokens", { body });

  /** @type {() => Promise<P.Overview>} */
  overview = () => this.call("GET", "/overview");

  /** @type {(body?: P.NewSession) => Promise<P.Session>} */
  createSession = (body = {}) => this.call("POST", "/sessions", { body, key: newId() });

  /** @type {(id: string) => Promise<P.Session>} */
  session = (id) => this.call("GET", route`/sessions/${id}`);

  /** @type {(query?: PageQuery & { user?: string, tenant?: string, search?: string, status?: string }) => Promise<P.SessionPage>} */
  sessions = (query) => this.call("GET", "/sessions", { query });

  /** @type {(id: string) => Promise<void>} */
  deleteSession = (id) => this.call("DELETE", route`/sessions/${id}`);

  /**
   * Stores one event, and gives its cursor. Pass an `id` to make a repeat by another page harmless too.
   * @type {(session: string, data: unknown, id?: string) => Promise<string>}
   */
  publish = async (session, data, id) => (await this.publishDetailed(session, data, id)).cursor;

  /**
   * Like `publish`, and says whether the id had been stored before, perhaps by an earlier try of this call.
   * @type {(session: string, data: unknown, id?: string) => Promise<Stored>}
   */
  publishDetailed = async (session, data, id = newId()) => {
    const { cursor, repeat } = await this.call("POST", route`/sessions/${session}/events`, {
      body: { id, data },
    });
    return { cursor, repeat: repeat === true };
  };

  /** @type {(session: string, query?: { cursor?: string, limit?: number, links?: boolean }) => Promise<P.HistoryPage>} */
  history = (session, query) => this.call("GET", route`/sessions/${session}/history`, { query });

  /** @type {(session: string, query?: PageQuery) => Promise<P.LinkPage>} */
  links = (session, query) => this.call("GET", route`/sessions/${session}/links`, { query });

  /** @type {(session: string, link: string) => Promise<void>} */
  stopLink = (session, link) => this.call("DELETE", route`/sessions/${session}/links/${link}`);

  /** @type {(session: string, verb: "pause" | "resume" | "snapshot" | "restart") => Promise<P.Sandbox>} */
  askSandbox = (session, verb) => this.call("POST", route`/sessions/${session}/sandbox/${verb}`, SLOW);

  /** @type {(session: string) => Promise<P.Sandbox>} */
  deleteSandbox = (session) => this.call("DELETE", route`/sessions/${session}/sandbox`, SLOW);

  /** @type {() => Promise<P.Registration[]>} */
  registrations = () => this.call("GET", "/apps");

  /** @type {(session: string) => Promise<P.App[]>} */
  apps = (session) => this.call("GET", route`/sessions/${session}/apps`);

  /** @type {(session: string, packageName: string, verb: "start" | "stop") => Promise<P.App>} */
  askApp = (session, packageName, verb) =>
    this.call("POST", route`/sessions/${session}/apps/${packageName}/${verb}`, SLOW);

  /**
   * Resolves once the task is stored. To survive a reload too, use a journal.
   * @type {(session: string, body: P.NewTask, key?: string) => Promise<P.Task>}
   */
  createTask = (session, body, key = newId()) =>
    this.call("POST", route`/sessions/${session}/tasks`, { body, key });

  /** @type {(id: string, signal?: AbortSignal) => Promise<P.Task>} */
  task = (id, signal) => this.call("GET", route`/tasks/${id}`, { signal });

  /** @type {(session: string, query?: PageQuery & { pending?: boolean }) => Promise<P.TaskPage>} */
  tasks = (session, query) => this.call("GET", route`/sessions/${session}/tasks`, { query });

  /**
   * Gives the task as it then is, which may be with an earlier outcome.
   * @type {(id: string) => Promise<P.Task>}
   */
  cancelTask = (id) => this.call("POST", route`/tasks/${id}/cancel`);

  /** @type {(task: string, number: number) => Promise<Uint8Array>} */
  artifact = (task, number) => this.call("GET", route`/tasks/${task}/artifacts/${number}`, { bytes: true });
}
