/** @import { App } from "../client-js/src/protocol.js" */
/** @import { Scene } from "./view.js" */
import { h } from "../ui/dom.js";
import { phrase, words } from "../ui/format.js";
import { card, chip, loaded, name, when } from "../ui/widgets.js";

/** @param {Scene} scene */
export function appsCard(scene) {
  const { apps } = scene.watch;
  if (!apps.value?.length && !apps.error) return undefined;
  const list = (/** @type {App[]} */ read) =>
    h("ul", { class: "apps" }, ...read.map((app) => row(app, scene)));
  return card("Apps", null, loaded(apps, "the apps", list));
}

/** @type {(app: App, scene: Scene) => Element} */
function row({ package_name: id, status, reason, detail, retry_at }, { session, watch, actions, actor }) {
  const title = watch.registrations.value?.find((known) => known.package_name === id)?.name ?? id;
  const [label, verb] = /** @type {const} */ ([
    ["Start", "start"],
    ["Stop", "stop"],
  ])[status === "disconnected" ? 0 : 1];
  return h(
    "li",
    { key: id },
    h("b", {}, name(title)),
    chip(status),
    !session.ended_at && actions.button({ label, id, run: () => actor.askApp(session.id, id, verb) }),
    h(
      "p",
      { class: "muted wrap" },
      phrase(title !== id && id, words(reason), detail),
      retry_at && [" · next try ", when(retry_at)],
    ),
  );
}
