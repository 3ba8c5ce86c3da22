/** @import { Link, LinkPage, LinkStats } from "../client-js/src/protocol.js" */
/** @import { Scene } from "./view.js" */
import { chart } from "../ui/chart.js";
import { h, redraw } from "../ui/dom.js";
import { coarse, count, duration, shortId } from "../ui/format.js";
import { card, chip, empty, loaded, table } from "../ui/widgets.js";
import { disconnectReason } from "./story.js";

/** @returns {(scene: Scene) => Element} */
export function linksPanel() {
  let withWatchers = false;

  /** @param {{ target: HTMLInputElement }} event */
  function onchange({ target }) {
    withWatchers = target.checked;
    redraw();
  }

  /** @param {LinkPage} page */
  function list({ links, next }) {
    const shown = links.filter(({ peer }) => withWatchers || peer !== "watcher");
    const headings = ["Link", "Peer", "Status", "Latency#", "In / out#", "Up for#", "Disconnect"];
    return [
      shown.length ? table(headings, shown.map(row)) : empty("No client has connected."),
      next && empty(`Only the newest ${links.length} links are listed.`),
    ];
  }

  const toggle = () =>
    h(
      "label",
      { class: "muted" },
      h("input", { type: "checkbox", checked: withWatchers, onchange }),
      " Watchers",
    );
  return ({ watch }) => card("Links", toggle(), loaded(watch.links, "the links", list));
}

/** @param {Link} link */
const row = ({ id, peer, transport, opened_at, disconnect, stats }) => ({
  key: id,
  cells: [
    h("span", { class: "id", title: id }, shortId(id)),
    [peer, " ", h("span", { class: "muted" }, transport)],
    chip(disconnect ? "closed" : stats?.warning ? "silent" : "open"),
    latency(stats),
    stats ? `${count(stats.messages_in)} / ${count(stats.messages_out)}` : "–",
    coarse((disconnect ? Date.parse(disconnect.at) : Date.now()) - Date.parse(opened_at)),
    disconnect && h("span", { class: "wrap" }, disconnectReason(disconnect)),
  ],
});

/** @param {LinkStats | null | undefined} stats */
function latency(stats) {
  if (stats?.average_latency_ms == null) return "–";
  const pings = stats.latencies_ms.map((value) => ({ value, label: duration(value) }));
  const summary = `Last pings: ${pings.map(({ label }) => label).join(", ")}`;
  return h(
    "span",
    { class: "latency" },
    pings.length > 1 ? chart("bars", pings, summary) : h("span"),
    duration(stats.average_latency_ms),
  );
}
