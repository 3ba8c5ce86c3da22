// The gateways and the token, and the rules for trying again.
import { Backoff, onAbort, sleep } from "./backoff.js";
import { HoldfastError, codeOf, fromAnswer, isPassing, parseObject, unreachable } from "./error.js";

/**
 * @typedef {object} ClientOptions
 * @property {string | string[]} url A gateway. With several, the client moves on whenever one fails.
 * @property {string} token
 * @property {() => string | Promise<string>} [refreshToken] Called when the token has expired, or up to two
 *   minutes earlier by an open link, which then stays connected. If it throws,
 *   it is called again later, unless it threw a `HoldfastError` that is not `passing`.
 * @property {number} [patienceMs] How long a call is retried; by default 30 s. A link never gives up.
 * @property {(new (url: string) => any) | null} [WebSocket] By default the global one. Without one, links use SSE.
 */

/**
 * @typedef {object} Request
 * @property {Record<string, string | number | boolean | null | undefined>} [query]
 * @property {unknown} [body]
 * @property {BodyInit} [content] A body that is not JSON. It may be sent several times, so not a stream.
 * @property {string} [key] The `Idempotency-Key`.
 * @property {number} [timeoutMs] For each try.
 * @property {AbortSignal} [signal]
 * @property {boolean} [bytes] The answer is a file.
 * @property {boolean} [stream] The same, as a stream. Only the wait for its start is limited and repeated.
 * @property {string} [range] The `Range` header.
 */

/** @typedef {{ base: string, token: string, failures: number }} Attempt */

const TIMEOUT_MS = 30_000;

export class Http {
  #bases;
  #token;
  #refreshToken;
  #patienceMs;
  #failures = 0;
  /** @type {Promise<void> | undefined} */
  #refreshing;

  /** @param {ClientOptions} options */
  constructor({ url, token, refreshToken, patienceMs = 30_000, WebSocket = globalThis.WebSocket }) {
    const urls = [url].flat();
    if (urls.length === 0 || !urls.every((text) => /^https?:\/\/[^\s/]\S*$/.test(text))) {
      throw new HoldfastError("unusable", "a gateway's URL is like http://127.0.0.1:7700");
    }
    this.#bases = urls.map((text) => `${text.replace(/\/+$/, "")}/api/v1`);
    this.#token = checked(token);
    this.#refreshToken = refreshToken;
    this.#patienceMs = patienceMs;
    /** @type {(new (url: string) => any) | null | undefined} */
    this.WebSocket = WebSocket;
  }

  /** @returns {Attempt} */
  attempt() {
    const failures = this.#failures;
    return { base: this.#bases[failures % this.#bases.length], token: this.#token, failures };
  }

  /**
   * Prepares the next try after `error`, or throws it if there is no point in one.
   * @param {Attempt} attempt
   * @param {unknown} error
   */
  async recover(attempt, error) {
    if (codeOf(error) === "token_expired" && this.#refreshToken) {
      await this.replaceToken(attempt.token);
    } else if (!isPassing(error)) {
      throw error;
    } else if (attempt.failures === this.#failures) {
      // Many calls may see one gateway fail. Together they move on by one.
      this.#failures += 1;
    }
  }

  get canRefresh() {
    return this.#refreshToken !== undefined;
  }

  /** Many calls and links may see one token expire. Together they refresh it once. @param {string} old */
  async replaceToken(old) {
    if (old !== this.#token || !this.#refreshToken) return;
    await (this.#refreshing ??= this.#refresh(this.#refreshToken).finally(
      () => (this.#refreshing = undefined),
    ));
  }

  /** @param {() => string | Promise<string>} refreshToken */
  async #refresh(refreshToken) {
    try {
      this.#token = checked(await refreshToken());
    } catch (error) {
      if (error instanceof HoldfastError && !error.passing) throw error;
    }
  }

  /** @type {(method: string, path: string, request?: Request) => Promise<any>} */
  async call(method, path, request = {}) {
    const backoff = new Backoff();
    /** From the first failure, which may come after hours of a command. @type {number | undefined} */
    let deadline;
    for (;;) {
      const attempt = this.attempt();
      try {
        return await send(attempt, method, path, request);
      } catch (error) {
        request.signal?.throwIfAborted();
        deadline ??= Date.now() + this.#patienceMs;
        await this.recover(attempt, error);
        const wait = backoff.next();
        const firstWithNewToken = attempt.token !== this.#token && Date.now() < deadline + TIMEOUT_MS;
        if (Date.now() + wait > deadline && !firstWithNewToken) throw error;
        await sleep(wait, request.signal);
      }
    }
  }
}

/** @param {unknown} token */
function checked(token) {
  if (typeof token === "string" && /^[!-~]+$/.test(token.trim())) return token.trim();
  throw new HoldfastError("unusable", "the token is empty, or has characters that no token has");
}

/** @type {(attempt: Attempt, path: string, query?: Request["query"]) => string} */
export function address({ base }, path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== false);
  const search = String(new URLSearchParams(given.map(([name, value]) => [name, String(value)])));
  return `${base}${path}${search && `?${search}`}`;
}

/**
 * One try, whose body is still to be read.
 * @type {(attempt: Attempt, method: string, path: string, request: Request) => Promise<Response>}
 */
export async function open(attempt, method, path, { query, body, content, key, range, signal }) {
  /** @type {Record<string, string>} */
  const headers = { authorization: `Bearer ${attempt.token}` };
  if (key) headers["idempotency-key"] = key;
  if (range) headers.range = range;
  if (body !== undefined) headers["content-type"] = "application/json";
  /** @type {RequestInit} */
  const init = {
    method,
    headers,
    signal,
    body: content ?? JSON.stringify(body),
    credentials: "omit",
    cache: "no-store",
  };
  const response = await reaching(attempt, fetch(address(attempt, path, query), init));
  if (!response.ok) throw fromAnswer(response.status, await reaching(attempt, response.text()));
  return response;
}

/**
 * One try.
 * @type {(attempt: Attempt, method: string, path: string, request: Request) => Promise<any>}
 */
export async function send(attempt, method, path, request) {
  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(), request.timeoutMs ?? TIMEOUT_MS);
  const forget = onAbort(request.signal, () => limit.abort());
  try {
    const response = await open(attempt, method, path, { ...request, signal: limit.signal });
    if (request.stream) return response.body;
    if (request.bytes) return new Uint8Array(await reaching(attempt, response.arrayBuffer()));
    const text = await reaching(attempt, response.text());
    const answer = parseObject(text);
    if (text && !answer) throw new HoldfastError("unusable", "the answer is not Holdfast's");
    return answer;
  } finally {
    clearTimeout(timer);
    forget();
  }
}

/** @type {<T>(attempt: Attempt, io: Promise<T>) => Promise<T>} */
export const reaching = (attempt, io) =>
  io.catch((cause) => Promise.reject(unreachable(`cannot reach ${new URL(attempt.base).origin}`, cause)));

/**
 * A path whose variable parts each stay one segment.
 * @type {(parts: TemplateStringsArray, ...values: (string | number)[]) => string}
 */
export const route = (parts, ...values) => String.raw(parts, ...values.map(segment));

/** No escape keeps a URL from taking `..` for another route. @param {string | number} value */
export function segment(value) {
  if (value === "." || value === "..")
    throw new HoldfastError("invalid_request", `${value} cannot be a name here`);
  return encodeURIComponent(value);
}

/** For calls that wait for a provider or an app. */
export const SLOW = { timeoutMs: 6 * 60_000 };
/** For a command or a transfer. A gateway gives up then too. */
export const WORK = { timeoutMs: 24 * 3_600_000 };
