/** @import { ErrorCode } from "./protocol.js" */

const PASSING = ["rate_limited", "too_many_links", "unavailable", "request_timeout", "unreachable"];

export class HoldfastError extends Error {
  /**
   * @param {ErrorCode | "unreachable" | "unusable" | "closed"} code The gateway's; or `unreachable` for no
   *   answer, `unusable` for one that is not a gateway's, and `closed` for a link that was closed on purpose.
   * @param {string} message
   * @param {unknown} [cause]
   */
  constructor(code, message, cause) {
    super(message, cause === undefined ? {} : { cause });
    this.name = "HoldfastError";
    this.code = code;
  }

  /** Whether the very same call can succeed later. */
  get passing() {
    return PASSING.includes(this.code);
  }
}

/** @param {unknown} error */
export const isPassing = (error) => error instanceof HoldfastError && error.passing;

/** @param {unknown} error */
export const codeOf = (error) => (error instanceof HoldfastError ? error.code : undefined);

/** @type {(message: string, cause?: unknown) => HoldfastError} */
export const unreachable = (message, cause) => new HoldfastError("unreachable", message, cause);

/** @type {(status: number, body: string) => HoldfastError} */
export function fromAnswer(status, body) {
  const { error } = parseObject(body) ?? {};
  if (typeof error?.code === "string") return new HoldfastError(error.code, error.message);
  // A load balancer with no gateway behind it, most likely.
  if (status === 408 || status === 429 || status >= 500) return unreachable(`the server answered ${status}`);
  return new HoldfastError("unusable", `the server answered ${status}, and not as Holdfast does`);
}

/** @type {(text: string) => any} */
export function parseObject(text) {
  try {
    const value = JSON.parse(text);
    return value !== null && typeof value === "object" ? value : undefined;
  } catch {
    return undefined;
  }
}
