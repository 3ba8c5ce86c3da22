/** @import { Scene } from "./view.js" */
import { lobbyOf } from "../lobbies.js";
import { h } from "../ui/dom.js";
import { card, chip, facts, name, when } from "../ui/widgets.js";
import { faultReason } from "./story.js";

/** @param {Scene} scene */
export function keepaliveCard({ session }) {
  const lobby = lobbyOf(session);
  if (!lobby) return undefined;
  return card(
    "Lobby",
    null,
    facts({
      Status: lobby.lobby_status && chip(lobby.lobby_status),
      Keepalive: [chip(lobby.keepalive_status), " ", h("span", { class: "muted" }, faultReason(lobby.error))],
      Joined: lobby.keepalive_start_time && when(lobby.keepalive_start_time),
      "Last check": lobby.keepalive_last_check && when(lobby.keepalive_last_check),
      "Next try": lobby.retry_at && when(lobby.retry_at),
      Host: lobby.host && name(lobby.host),
      "Wolf's id": lobby.lobby_id && h("span", { class: "id" }, lobby.lobby_id),
    }),
  );
}
