/** @import { Account } from "../account.js" */
/** @import { LobbySummary } from "../lobbies.js" */
import { lobbySummary, reconcile } from "../lobbies.js";
import { Poll } from "../poll.js";
import { Actions } from "../ui/actions.js";
import { h } from "../ui/dom.js";
import { count, phrase, plural, words } from "../ui/format.js";
import { card, chip, empty, facts, loaded, name, table, when } from "../ui/widgets.js";
import { tally } from "./tile.js";

/** Wolf's health, the keepalives, and their reconciliation. @param {Account} account */
export function wolfPanel({ reader, actor }) {
  const summary = new Poll(() => lobbySummary(reader), 3000);
  const actions = new Actions(() => summary.refresh());
  let report = "";

  async function run() {
    report = "";
    const { reconciled_count, failed_count } = await reconcile(actor);
    report = `${count(reconciled_count)} reconciled, ${count(failed_count)} failed`;
  }

  /** @param {LobbySummary} summary */
  const details = ({ hosts, keepalives: { active, failed, ...others }, last_reconciliation: last }) => [
    table(
      ["Wolf host", "Health", "Lobbies#", "Restarts#", "Probed#"],
      hosts.map((host) => ({
        key: host.name,
        cells: [
          name(host.name),
          [chip(host.status), host.error && h("div", { class: "muted wrap" }, host.error.message)],
          count(host.lobbies),
          count(host.restarts),
          host.checked_at ? when(host.checked_at) : "never",
        ],
      })),
    ),
    facts({
      Keepalives: tally({
        active,
        failed,
        ...Object.fromEntries(Object.entries(others).filter(([, n]) => n)),
      }),
      "Last reconciliation": last
        ? [
            when(last.at),
            ` · ${phrase(`by ${words(last.trigger)}`, last.strays_stopped > 0 && `${plural(last.strays_stopped, "stray")} stopped`)}`,
          ]
        : "never",
      "Your request": report && h("span", { role: "status" }, report),
    }),
  ];

  const none = () =>
    empty("No Wolf hosts. Name one under ", h("code", {}, "[wolf.hosts]"), " to stream desktops.");
  const hasHosts = () => Boolean(summary.value?.hosts.length);
  return {
    hasHosts,
    stop: () => summary.stop(),
    render: () =>
      card(
        "Lobbies",
        hasHosts() && actions.button({ label: "Reconcile now", run }),
        actions.failure(),
        loaded(summary, "the lobbies", (read) => (read?.hosts.length ? details(read) : none())),
      ),
  };
}
