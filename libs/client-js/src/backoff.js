const FIRST_MS = 100;
const LONGEST_MS = 5000;

/** Doubles, and draws each wait from anywhere below the ceiling, so clients that fail together do not return together. */
export class Backoff {
  #ceiling = FIRST_MS;

  next() {
    const wait = this.#ceiling * Math.random();
    this.#ceiling = Math.min(this.#ceiling * 2, LONGEST_MS);
    return wait;
  }
}

/**
 * Ends early, without an error, if `signal` is aborted.
 * @type {(ms: number, signal?: AbortSignal) => Promise<void>}
 */
export const sleep = (ms, signal) =>
  new Promise((resolve) => {
    const timer = setTimeout(wake, ms);
    const forget = onAbort(signal, () => queueMicrotask(wake));
    function wake() {
      clearTimeout(timer);
      forget();
      resolve();
    }
  });

/**
 * Calls `act` at once if it is too late to listen. Returns what stops the listening.
 * @type {(signal: AbortSignal | undefined, act: () => void) => () => void}
 */
export function onAbort(signal, act) {
  if (signal?.aborted) act();
  else signal?.addEventListener("abort", act, { once: true });
  return () => signal?.removeEventListener("abort", act);
}
