/** @import * as P from "./protocol.js" */
/** @import { ClientOptions, Request } from "./http.js" */
/** @import { Store } from "./journal.js" */
/** @import { LinkOptions } from "./link.js" */
/** @import { Stored } from "./pending.js" */
/** @import { TaskHandlers } from "./follower.js" */
/** @import { AttachOptions } from "./attachment.js" */
import { Attachment } from "./attachment.js";
import { Files } from "./files.js";
import { followTask } from "./follower.js";
import { Http, SLOW, WORK, route } from "./http.js";
import { newId } from "./id.js";
import { Journal } from "./journal.js";
import { Link } from "./link.js";

/** @typedef {{ after?: string | null, limit?: number }} PageQuery */
/** @typedef {{ cursor?: string, limit?: number, links?: boolean, backwards?: boolean, kinds?: string }} HistoryQuery */

/** @typedef {{ tenant?: string, from?: string, to?: string, by?: string, user?: string }} UsageQuery */

/** @type {(tenant?: string) => string} */
const usagePath = (tenant) => (tenant === undefined ? "/usage" : route`/tenants/${tenant}/usage`);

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

  /** @type {(query?: PageQuery & { user?: string, tenant?: string, search?: string, status?: string, sandbox_status?: P.SandboxStatus, metadata?: Record<string, string> }) => Promise<P.SessionPage>} */
  sessions = ({ metadata = {}, ...query } = {}) => {
    const filters = Object.entries(metadata).map(([key, value]) => [`metadata.${key}`, value]);
    return this.call("GET", "/sessions", { query: { ...query, ...Object.fromEntries(filters) } });
  };

  /** @type {() => Promise<P.TemplateInfo[]>} */
  templates = async () => (await this.call("GET", "/templates")).templates;

  /** Replaces all of it. @type {(session: string, metadata: Record<string, string>) => Promise<P.Session>} */
  setMetadata = (session, metadata) =>
    this.call("PUT", route`/sessions/${session}/metadata`, { body: { metadata } });

  /** @type {(session: string, name: string, value: string) => Promise<void>} */
  setSecret = async (session, name, value) =>
    this.call("PUT", route`/sessions/${session}/secrets/${name}`, { body: { value } });

  /** @type {(session: string, name: string) => Promise<void>} */
  deleteSecret = async (session, name) => this.call("DELETE", route`/sessions/${session}/secrets/${name}`);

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

  /**
   * With `backwards`, the newest come first. `kinds` is like `message,task.*`.
   * @type {(session: string, query?: HistoryQuery) => Promise<P.HistoryPage>}
   */
  history = (session, query) => this.call("GET", route`/sessions/${session}/history`, { query });

  /** @type {(session: string, query?: PageQuery) => Promise<P.LinkPage>} */
  links = (session, query) => this.call("GET", route`/sessions/${session}/links`, { query });

  /** @type {(session: string, link: string) => Promise<void>} */
  stopLink = (session, link) => this.call("DELETE", route`/sessions/${session}/links/${link}`);

  /** @type {(session: string, verb: "pause" | "resume" | "snapshot" | "restart") => Promise<P.Sandbox>} */
  askSandbox = (session, verb) => this.call("POST", route`/sessions/${session}/sandbox/${verb}`, SLOW);

  /** @type {(session: string) => Promise<P.Sandbox>} */
  deleteSandbox = (session) => this.call("DELETE", route`/sessions/${session}/sandbox`, SLOW);

  /** @type {(session: string, query?: { previous?: boolean, after?: string | null }) => Promise<P.SandboxLogs>} */
  sandboxLogs = (session, query) => this.call("GET", route`/sessions/${session}/sandbox/logs`, { query });

  /**
   * Resolves at the command's end, or at once for one in the background. However often it is tried, it runs once.
   * @type {(session: string, command: string | P.NewCommand, key?: string) => Promise<P.Command>}
   */
  runCommand = (session, command, key = newId()) => {
    const body = typeof command === "string" ? { run: command } : command;
    return this.call("POST", route`/sessions/${session}/commands`, { ...WORK, body, key });
  };

  /** @type {(session: string, id: string, query?: { offset?: number, encoding?: P.Encoding }) => Promise<P.Command>} */
  command = (session, id, query) =>
    this.call("GET", route`/sessions/${session}/commands/${id}`, { ...SLOW, query });

  /** @type {(session: string, query?: PageQuery & { status?: P.CommandStatus }) => Promise<P.CommandPage>} */
  commands = (session, query) => this.call("GET", route`/sessions/${session}/commands`, { query });

  /** @type {(session: string, id: string, signal: P.Signal) => Promise<void>} */
  signalCommand = (session, id, signal) =>
    this.call("POST", route`/sessions/${session}/commands/${id}/signal`, { ...SLOW, body: { signal } });

  /**
   * Follows a command or a terminal through any outage, with no byte of output or input lost or doubled.
   * @type {(session: string, id: string, options?: AttachOptions) => Attachment}
   */
  attach = (session, id, options = {}) =>
    new Attachment(this.#http, route`/sessions/${session}/commands/${id}`, options);

  /** @type {(session: string) => Files} */
  files = (session) => new Files(this.#http, session);

  /** @type {(session: string, port: P.Port, ttl?: string) => Promise<P.Preview>} */
  createPreview = (session, port, ttl) =>
    this.call("POST", route`/sessions/${session}/previews`, { body: { port, ttl } });

  /** @type {(session: string) => Promise<P.Preview[]>} */
  previews = async (session) => (await this.call("GET", route`/sessions/${session}/previews`)).previews;

  /** @type {(session: string, id: string) => Promise<void>} */
  revokePreview = (session, id) => this.call("DELETE", route`/sessions/${session}/previews/${id}`);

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
   * Those of all the sessions that the token reaches.
   * @type {(query?: PageQuery & { pending?: boolean, status?: P.TaskStatus, tenant?: string, user?: string }) => Promise<P.TaskPage>}
   */
  allTasks = (query) => this.call("GET", "/tasks", { query });

  /**
   * Gives the task as it then is, which may be with an earlier outcome.
   * @type {(id: string) => Promise<P.Task>}
   */
  cancelTask = (id) => this.call("POST", route`/tasks/${id}/cancel`);

  /**
   * Answers the task's `waiting_for`. It fails with `already_answered` only if another answer came first.
   * @type {(task: string, input: string, answer: P.NewAnswer) => Promise<P.Task>}
   */
  answerInput = (task, input, body) =>
    this.call("POST", route`/tasks/${task}/inputs/${input}`, { body, key: newId() });

  /** The conversation, newest first. @type {(session: string, query?: PageQuery) => Promise<P.TurnPage>} */
  turns = (session, query) => this.call("GET", route`/sessions/${session}/turns`, { query });

  /** @type {(task: string, number: number) => Promise<Uint8Array>} */
  artifact = (task, number) => this.call("GET", route`/tasks/${task}/artifacts/${number}`, { bytes: true });

  /** @type {(query?: PageQuery) => Promise<P.TenantPage>} */
  tenants = (query) => this.call("GET", "/tenants", { query });

  /** @type {(name: string) => Promise<P.Tenant>} */
  tenant = async (name) => this.call("GET", route`/tenants/${name}`);

  /** Makes it, or changes the fields that are given. @type {(name: string, body: P.TenantChange) => Promise<P.Tenant>} */
  putTenant = async (name, body) => this.call("PUT", route`/tenants/${name}`, { body });

  /** @type {(tenant: string, name: string, value: string) => Promise<void>} */
  setTenantSecret = async (tenant, name, value) =>
    this.call("PUT", route`/tenants/${tenant}/secrets/${name}`, { body: { value } });

  /** @type {(tenant: string, name: string) => Promise<void>} */
  deleteTenantSecret = async (tenant, name) => this.call("DELETE", route`/tenants/${tenant}/secrets/${name}`);

  /** @type {(tenant: string, body?: P.NewKey) => Promise<P.ServiceKey>} */
  createKey = async (tenant, body = {}) =>
    this.call("POST", route`/tenants/${tenant}/keys`, { body, key: newId() });

  /** @type {(tenant: string) => Promise<P.ServiceKey[]>} */
  keys = async (tenant) => (await this.call("GET", route`/tenants/${tenant}/keys`)).keys;

  /** @type {(tenant: string, id: string) => Promise<void>} */
  revokeKey = async (tenant, id) => this.call("DELETE", route`/tenants/${tenant}/keys/${id}`);

  /** Resolves once it has begun. `erasure` says when it is done. @type {(tenant: string) => Promise<P.Erasure>} */
  eraseTenant = async (tenant) => this.call("DELETE", route`/tenants/${tenant}`);

  /** @type {(tenant: string, user: string) => Promise<P.Erasure>} */
  eraseUser = async (tenant, user) => this.call("DELETE", route`/tenants/${tenant}/users/${user}`);

  /** @type {(tenant: string, id: string) => Promise<P.Erasure>} */
  erasure = async (tenant, id) => this.call("GET", route`/tenants/${tenant}/erasures/${id}`);

  /** Without `tenant`, that of all the tenants that the token reaches. @type {(query?: UsageQuery) => Promise<P.UsageReport>} */
  usage = async ({ tenant, ...query } = {}) => this.call("GET", usagePath(tenant), { query });

  /** @type {(query?: UsageQuery) => Promise<string>} */
  usageCsv = async ({ tenant, ...query } = {}) =>
    new TextDecoder().decode(
      await this.call("GET", usagePath(tenant), { query: { ...query, format: "csv" }, bytes: true }),
    );

  /** Keep its `secret`, which is not shown again. @type {(body: P.NewWebhook) => Promise<P.Webhook>} */
  createWebhook = (body) => this.call("POST", "/webhooks", { body, key: newId() });

  /** @type {(query?: { tenant?: string }) => Promise<P.Webhook[]>} */
  webhooks = async (query) => (await this.call("GET", "/webhooks", { query })).webhooks;

  /** @type {(id: string) => Promise<P.Webhook>} */
  webhook = (id) => this.call("GET", route`/webhooks/${id}`);

  /** @type {(id: string, body: P.WebhookChange) => Promise<P.Webhook>} */
  changeWebhook = (id, body) => this.call("PUT", route`/webhooks/${id}`, { body });

  /** @type {(id: string) => Promise<void>} */
  deleteWebhook = (id) => this.call("DELETE", route`/webhooks/${id}`);

  /** @type {(id: string) => Promise<P.Webhook>} */
  rotateWebhookSecret = (id) => this.call("POST", route`/webhooks/${id}/secret`, { key: newId() });

  /** @type {(id: string, query?: { after?: number | null, limit?: number, status?: P.DeliveryStatus }) => Promise<P.DeliveryPage>} */
  deliveries = (id, query) => this.call("GET", route`/webhooks/${id}/deliveries`, { query });

  /** @type {(id: string, delivery: string) => Promise<void>} */
  resendDelivery = (id, delivery) => this.call("POST", route`/webhooks/${id}/deliveries/${delivery}/resend`);
}
