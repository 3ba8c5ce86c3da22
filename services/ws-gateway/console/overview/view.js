/** @import { Account } from "../account.js" */
/** @import { Overview } from "../client-js/src/protocol.js" */
/** @import { View } from "../ui/dom.js" */
import { Poll } from "../poll.js";
import { h } from "../ui/dom.js";
import { loaded } from "../ui/widgets.js";
import { charts } from "./charts.js";
import { servicesCard } from "./services.js";
import { tile } from "./tile.js";
import { wolfPanel } from "./wolf.js";

/** @type {(account: Account) => View} */
export function overviewView(account) {
  const overview = new Poll(() => account.reader.overview(), 3000);
  const wolf = wolfPanel(account);
  return {
    title: "Overview",
    section: "Overview",
    connection: () => overview.connection,
    stop: () => [overview, wolf].forEach((part) => part.stop()),
    render: () =>
      [
        h("h1", {}, "Overview"),
        loaded(overview, "the overview", (read) => [
          tiles(read),
          charts(read.samples),
          h(
            "div",
            { key: "health", class: "grid halves" },
            servicesCard(read, wolf.hasHosts()),
            wolf.render(),
          ),
        ]),
      ].flat(),
  };
}

/** @param {Overview} overview */
const tiles = ({ links, sessions, sandboxes, apps, tasks }) =>
  h(
    "div",
    { key: "tiles", class: "grid tiles" },
    tile("Links", { open: links }),
    tile(
      "Sessions",
      { active: 0, grace: 0, ended: 0, ...sessions },
      (status) => `#/sessions?status=${status}`,
    ),
    tile("Sandboxes", { running: 0, paused: 0, ...sandboxes }),
    tile("Queue", { running: 0, queued: 0, ...tasks }),
    tile("Apps", { running: 0, ...apps }),
  );
