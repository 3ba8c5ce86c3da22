/** @import { Account } from "../account.js" */
/** @import { Session } from "../client-js/src/protocol.js" */
/** @import { View } from "../ui/dom.js" */
import { codeOf } from "../account.js";
import { lobbyOf } from "../lobbies.js";
import { Actions } from "../ui/actions.js";
import { h } from "../ui/dom.js";
import { shortId, words } from "../ui/format.js";
import { chip, empty, loaded, name, when } from "../ui/widgets.js";
import { appsCard } from "./apps.js";
import { keepaliveCard } from "./keepalive.js";
import { linksPanel } from "./links.js";
import { sandboxCard } from "./sandbox.js";
import { tasksCard } from "./tasks.js";
import { timelinePanel } from "./timeline.js";
import { Watch } from "./watch.js";

/** What each card is given. @typedef {{ session: Session, watch: Watch, actions: Actions, actor: Account["actor"] }} Scene */

/** @type {(account: Account, id: string) => View} */
export function sessionView(account, id) {
  const watch = new Watch(account, id);
  const actions = new Actions(() => watch.refresh());
  const [timelineCard, linksCard] = [timelinePanel(), linksPanel()];
  const isMissing = () => ["not_found", "invalid_id"].includes(codeOf(watch.session.error) ?? "");

  /** @param {Session} session */
  function page(session) {
    const scene = { session, watch, actions, actor: account.actor };
    return [
      heading(scene),
      actions.failure(),
      h(
        "div",
        { class: "session" },
        h("div", { class: "stack" }, timelineCard(scene), linksCard(scene)),
        h(
          "div",
          { class: "stack" },
          sandboxCard(scene),
          tasksCard(scene),
          appsCard(scene),
          keepaliveCard(scene),
        ),
      ),
    ];
  }

  return {
    title: shortId(id),
    section: "Sessions",
    connection: () => (isMissing() ? undefined : watch.connection),
    stop: () => watch.stop(),
    render: () =>
      isMissing()
        ? empty(
            "There is no such session, or it is not yours. ",
            h("a", { href: "#/sessions" }, "See all sessions"),
          )
        : loaded(watch.session, "the session", page),
  };
}

/** @param {Scene} scene */
function heading({ session, watch, actions, actor }) {
  const { id, user, tenant, client_type, status, sandbox, grace_until, ended_at, end_reason } = session;
  const lobby = lobbyOf(session);
  const remove = async () => {
    await actor.deleteSession(id);
    if (location.hash.endsWith(id)) location.hash = "#/sessions";
  };
  const warning =
    "Its links close, its tasks are cancelled, and its sandbox and snapshot are removed for good.";
  const about = [
    name(user),
    ["tenant ", name(tenant)],
    client_type && ["client ", name(client_type)],
    ["created ", when(session.created_at)],
    grace_until && ["ends ", when(grace_until), " unless a link opens"],
    ended_at && ["ended ", when(ended_at), end_reason && `: ${words(end_reason)}`],
  ];
  return h(
    "div",
    { key: "heading", class: "heading" },
    h("h1", { class: "id" }, id),
    h(
      "div",
      { class: "chips", role: "group", "aria-label": "Status" },
      chip(status),
      sandbox && chip(sandbox.status, "sandbox"),
      lobby && chip(lobby.keepalive_status, "keepalive"),
      watch.apps.value?.some((app) => app.reconnecting) && chip("reconnecting", "app"),
    ),
    actions.button({ label: "Delete session", run: remove, warning }),
    h("p", { class: "about muted" }, ...about.map((part) => part && h("span", {}, part))),
  );
}
