/** @import { Scene } from "./view.js" */
import { h } from "../ui/dom.js";
import { card, chip, facts, loaded, name, when } from "../ui/widgets.js";
import { faultReason } from "./story.js";

/** @param {Scene} scene */
export function keepaliveCard({ watch: { keepalive } }) {
  if (!keepalive.value?.lobby_status && !keepalive.error) return undefined;
  return card(
    "Lobby",
    null,
    loaded(keepalive, "the lobby", (read) =>
      facts({
        Status: read?.lobby_status && chip(read.lobby_status),
        Keepalive: read && [
          chip(read.keepalive_status),
          " ",
          h("span", { class: "muted" }, faultReason(read.error)),
        ],
        Joined: read?.keepalive_start_time && when(read.keepalive_start_time),
        "Last check": read?.keepalive_last_check && when(read.keepalive_last_check),
        "Next try": read?.retry_at && when(read.retry_at),
        Host: read?.host && name(read.host),
        "Wolf's id": read?.lobby_id && h("span", { class: "id" }, read.lobby_id),
      }),
    ),
  );
}
