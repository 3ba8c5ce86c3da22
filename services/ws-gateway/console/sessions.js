// The list of sessions. The gateway searches and pages, so its length costs the page nothing.
/** @import { Account } from "./account.js" */
/** @import { Session, SessionPage } from "./client-js/src/protocol.js" */
/** @import { View } from "./ui/dom.js" */
import { Poll } from "./poll.js";
import { h, redraw } from "./ui/dom.js";
import { plural } from "./ui/format.js";
import { chip, choice, empty, loaded, name, table, when } from "./ui/widgets.js";

const PAGE = 50;
const TYPING_PAUSE_MS = 150;
const STATUSES = ["all", "active", "grace", "ended"];

/** @type {(account: Account, query: URLSearchParams) => View} */
export function sessionsView({ reader }, query) {
  let search = query.get("search") ?? "";
  let status = STATUSES.find((known) => known === query.get("status")) ?? "all";
  /** The API pages one way, so the way back is the `after` of each page so far. @type {string[]} */
  let trail = history.state?.trail ?? [];
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let typing;
  const filter = () => ({ ...(search && { search }), ...(status !== "all" && { status }) });
  const read = () => new Poll(() => reader.sessions({ ...filter(), after: trail.at(-1), limit: PAGE }), 5000);
  let page = read();
  /** The rows of the last query stay up until the next has answered. @type {SessionPage | undefined} */
  let stale;

  /** @param {string[]} to */
  function go(to) {
    trail = to;
    const address = String(new URLSearchParams(filter()));
    history.replaceState({ trail }, "", `#/sessions${address && `?${address}`}`);
    stale = page.value ?? stale;
    page.stop();
    page = read();
    redraw();
  }

  /** @param {{ target: HTMLInputElement }} event */
  function oninput({ target }) {
    clearTimeout(typing);
    typing = setTimeout(() => {
      search = target.value.trim();
      go([]);
    }, TYPING_PAUSE_MS);
  }

  /** @param {string} chosen */
  function choose(chosen) {
    status = chosen;
    go([]);
  }

  /** @type {(label: string, to: string[] | undefined) => Element} */
  const turn = (label, to) =>
    h("button", { "aria-disabled": String(!to), onclick: () => to && go(to) }, label);

  /** @param {SessionPage} page */
  function list({ sessions }) {
    if (sessions.length)
      return table(
        ["Session", "User", "Tenant", "Status", "Sandbox", "Client", "Created#"],
        sessions.map(row),
      );
    if (search || status !== "all" || trail.length) return empty("No session matches.");
    return empty("No sessions yet. ", h("code", {}, "holdfast sessions create"), " makes one.");
  }

  return {
    title: "Sessions",
    section: "Sessions",
    connection: () => page.connection,
    stop() {
      clearTimeout(typing);
      page.stop();
    },
    render() {
      const { value, error } = page;
      const field = {
        id: "search",
        type: "search",
        value: search,
        autocomplete: "off",
        spellcheck: "false",
        oninput,
      };
      return [
        h("h1", {}, "Sessions"),
        h(
          "section",
          { class: "card sessions", "aria-label": "Sessions", "aria-busy": String(!value && !error) },
          h(
            "header",
            {},
            h("input", {
              ...field,
              "aria-label": "Search",
              placeholder: "Search by user, tenant or session id",
            }),
            choice("Status", STATUSES, status, choose),
            h(
              "span",
              { class: "muted pager" },
              `Page ${trail.length + 1}`,
              value && ` · ${plural(value.sessions.length, "session")}`,
            ),
            turn("Newer", trail.length ? trail.slice(0, -1) : undefined),
            turn("Older", value?.next ? [...trail, value.next] : undefined),
          ),
          stale && !value && !error ? list(stale) : loaded(page, "the sessions", list),
        ),
      ];
    },
  };
}

/** @param {Session} session */
const row = ({ id, user, tenant, status, sandbox, client_type, created_at }) => ({
  key: id,
  cells: [
    h("a", { class: "id", href: `#/sessions/${id}`, "data-row": true }, id),
    name(user),
    name(tenant),
    chip(status),
    sandbox && [chip(sandbox.status), " ", h("span", { class: "muted" }, name(sandbox.template))],
    client_type && name(client_type),
    when(created_at),
  ],
});
