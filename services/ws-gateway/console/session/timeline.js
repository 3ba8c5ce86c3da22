/** @import { Change } from "./story.js" */
/** @import { Scene } from "./view.js" */
import { h, redraw } from "../ui/dom.js";
import { clock, count, words } from "../ui/format.js";
import { card, choice, empty, name, table } from "../ui/widgets.js";
import { lanes, toneOfChange } from "./lanes.js";
import { LANES } from "./story.js";

/** @type {Record<string, number>} */
const PERIODS = { "5 min": 300_000, "1 h": 3_600_000, all: Infinity };
const SHORTEST_MS = 10_000;
const PAGE = 100;

/** The lanes, and below them each change with its reason. @returns {(scene: Scene) => Element} */
export function timelinePanel() {
  const state = { period: "all", lane: "all", limit: PAGE };
  /** @param {Partial<typeof state>} change */
  const set = (change) => {
    Object.assign(state, change);
    redraw();
  };

  return ({ session, watch: { story, status } }) => {
    const { changes } = story;
    const end = Math.max(
      session.ended_at ? Date.parse(session.ended_at) : Date.now(),
      changes.at(-1)?.at ?? 0,
    );
    const start = Math.min(Math.max(changes[0]?.at ?? end, end - PERIODS[state.period]), end - SHORTEST_MS);
    const listed = changes
      .filter(({ lane, at }) => at >= start && [lane, "all"].includes(state.lane))
      .reverse();
    const older = listed.length - state.limit;
    return card(
      "Timeline",
      choice("Period", Object.keys(PERIODS), state.period, (period) => set({ period })),
      lanes(changes, start, end),
      h(
        "div",
        { class: "filter" },
        choice("Lane", ["all", ...LANES], state.lane, (lane) => set({ lane })),
      ),
      h(
        "div",
        { class: "changes", tabindex: 0, role: "region", "aria-label": "Changes" },
        listed.length
          ? table(["Time", "What", "Change", "Reason"], listed.slice(0, state.limit).map(row))
          : empty(status ? "The log has no such changes." : "Reading the log…"),
        older > 0 &&
          h(
            "button",
            { class: "quiet more", onclick: () => set({ limit: state.limit + PAGE }) },
            `Show older (${count(older)})`,
          ),
        older <= 0 && story.isCut && empty("Earlier changes are left out."),
      ),
    );
  };
}

/** @param {Change} change */
const row = (change) => ({
  key: change.key,
  cells: [
    h("time", { class: "muted", title: new Date(change.at).toISOString() }, clock(change.at)),
    h("span", { class: "id" }, name(change.subject)),
    h("span", { class: `chip ${toneOfChange(change)}` }, words(change.status)),
    h("span", { class: "wrap" }, change.reason),
  ],
});
