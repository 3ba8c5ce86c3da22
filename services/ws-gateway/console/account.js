// Who is signed in. The token is in localStorage, which a sandbox's pages cannot read: the proxy gives each an
// origin of its own. A cookie would go along with their requests.
/** @import { Identity } from "./client-js/src/protocol.js" */
import { Client, HoldfastError } from "./client-js/src/index.js";

/**
 * @typedef {object} Account
 * @property {Identity} identity
 * @property {boolean} isAdmin
 * @property {Client} reader Fails at once, so that the page can say so. Its callers read again by themselves.
 * @property {Client} actor Sees an action through a restart.
 */

const STORED = "holdfast:console:token";
const url = new URL("..", location.href).href;

/** While nobody is signed in: whether a token is being checked, and what went wrong. */
export const attempt = { busy: false, problem: "" };
/** @type {(account?: Account) => void} */
let announce = () => {};
/** Rises with each sign-in and sign-out, so that a slow answer cannot undo a later one. */
let turn = 0;

/** @param {(account?: Account) => void} listener */
export function onAccount(listener) {
  announce = listener;
  // Another tab has signed in or out.
  addEventListener("storage", ({ key }) => (key === STORED || key === null) && restore());
}

export function restore() {
  const token = localStorage.getItem(STORED);
  if (token) signIn(token);
  else signOut();
}

/** @param {string} token */
export async function signIn(token) {
  const mine = ++turn;
  Object.assign(attempt, { busy: true, problem: "" });
  announce();
  try {
    const actor = new Client({ url, token });
    const identity = await actor.identity();
    if (mine !== turn) return;
    localStorage.setItem(STORED, token);
    const reader = new Client({ url, token, patienceMs: 0 });
    announce({ identity, isAdmin: identity.role === "admin", reader, actor });
  } catch (error) {
    if (mine !== turn) return;
    if (isSignedOut(error) && localStorage.getItem(STORED) === token) localStorage.removeItem(STORED);
    Object.assign(attempt, { busy: false, problem: `Could not sign in: ${messageOf(error)}.` });
    announce();
  }
}

export function signOut(problem = "") {
  turn += 1;
  localStorage.removeItem(STORED);
  Object.assign(attempt, { busy: false, problem });
  announce();
}

/** Signs out if `error` says that the token is no longer good. @param {unknown} error */
export function heed(error) {
  if (isSignedOut(error)) signOut(`You were signed out: ${messageOf(error)}.`);
}

/** @param {unknown} error */
export const codeOf = (error) => (error instanceof HoldfastError ? error.code : undefined);

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {unknown} error */
const isSignedOut = (error) => codeOf(error) === "unauthorized" || codeOf(error) === "token_expired";
