// The calls about lobbies, and as much of their answers as the console shows.
/** @import { Client } from "./client-js/src/index.js" */
/** @import { Session } from "./client-js/src/protocol.js" */

/** @typedef {{ code: string, message: string }} Fault */

/**
 * @typedef {object} Keepalive
 * @property {string} keepalive_status
 * @property {string | null} [lobby_status]
 * @property {string | null} [lobby_id]
 * @property {string | null} [host]
 * @property {string | null} [keepalive_start_time]
 * @property {string | null} [keepalive_last_check]
 * @property {string | null} [retry_at]
 * @property {Fault | null} [error]
 */

/**
 * @typedef {object} LobbySummary
 * @property {{ name: string, status: string, error?: Fault | null, checked_at?: string | null, restarts: number, lobbies: number }[]} hosts
 * @property {Record<string, number>} keepalives
 * @property {{ at: string, trigger: string, strays_stopped: number } | null} [last_reconciliation]
 */

/** @param {Session} session */
export const lobbyOf = (session) => /** @type {{ lobby?: Keepalive | null }} */ (session).lobby;

/** @type {(client: Client) => Promise<LobbySummary | null>} */
export const lobbySummary = (client) => client.call("GET", "/lobbies/summary");

/** @type {(client: Client) => Promise<{ reconciled_count: number, failed_count: number }>} */
export const reconcile = (client) => client.call("POST", "/sessions/reconcile-keepalive");
