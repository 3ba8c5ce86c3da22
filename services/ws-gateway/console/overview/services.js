/** @import { Overview } from "../client-js/src/protocol.js" */
import { h } from "../ui/dom.js";
import { coarse, plural } from "../ui/format.js";
import { card, chip, name, table } from "../ui/widgets.js";

/** A service with no replica is not in the answer, and is the one that most needs showing. */
const EXPECTED = [
  "ws-gateway",
  "heartbeat",
  "log-keeper",
  "app-lifecycle",
  "task-runner",
  "snapshot-controller",
  "orphan-sweeper",
];

const EXPECTED_WITH_WOLF = [...EXPECTED, "keepalive-manager", "wolf-health"];

/** @type {(overview: Overview, hasWolf: boolean) => Element} */
export function servicesCard({ replicas, now, outbox }, hasWolf) {
  const services = new Set([
    ...(hasWolf ? EXPECTED_WITH_WOLF : EXPECTED),
    ...replicas.map(({ service }) => service),
  ]);
  const rows = [...services].map((service) => {
    const own = replicas.filter((replica) => replica.service === service);
    /** @param {(replica: typeof own[0]) => string} text */
    const each = (text) => own.map((replica) => h("div", {}, name(text(replica))));
    const cells = [
      service,
      chip(own.length ? "running" : "down"),
      own.length,
      each(({ host }) => host),
      each(({ version }) => version),
      each(({ started_at }) => coarse(Date.parse(now) - Date.parse(started_at))),
    ];
    return { key: service, cells };
  });
  const backlog =
    outbox > 0 && h("span", { class: "muted" }, `${plural(outbox, "change")} on the way to the log`);
  return card(
    "Services",
    backlog,
    table(["Service", "Status", "Replicas#", "Host", "Version", "Up for#"], rows),
  );
}
