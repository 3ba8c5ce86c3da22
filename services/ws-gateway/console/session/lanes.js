// The changes, drawn against time.
/** @import { Change } from "./story.js" */
import { h } from "../ui/dom.js";
import { clock, phrase, words } from "../ui/format.js";
import { toneOf } from "../ui/widgets.js";
import { LANES } from "./story.js";

/** @typedef {{ change: Change, until: number }} Mark */
/** @typedef {{ from: number, until: number, marks: Mark[] }} Track */

const MAX_ROWS = 6;
const TICKS = 4;

/** @param {Change} change */
export const toneOfChange = ({ status, isFault }) => (isFault ? "bad" : toneOf(status));

/**
 * A track for each subject. A status lasts until the subject's next one, or else until `end`.
 * @type {(changes: Change[], end: number) => Track[]}
 */
function tracks(changes, end) {
  /** @type {Map<string, Mark[]>} */
  const bySubject = new Map();
  for (const change of changes) {
    const marks = bySubject.get(change.subject) ?? [];
    const lasting = marks.findLast((mark) => mark.change.shape !== "moment");
    if (lasting?.change.shape === "begins" && change.shape !== "moment") lasting.until = change.at;
    marks.push({ change, until: change.shape === "begins" ? end : change.at });
    bySubject.set(change.subject, marks);
  }
  return [...bySubject.values()].map((marks) => ({
    from: marks[0].change.at,
    until: Math.max(...marks.map(({ until }) => until)),
    marks,
  }));
}

/**
 * Tracks that do not overlap share a row. In a crowd, the last row takes all the rest.
 * @type {(all: Track[]) => Track[][]}
 */
function rows(all) {
  /** @type {Track[][]} */
  const packed = [];
  for (const track of all) {
    const free = packed.findIndex((row) => row[row.length - 1].until <= track.from);
    (packed[free >= 0 ? free : Math.min(packed.length, MAX_ROWS - 1)] ??= []).push(track);
  }
  return packed;
}

/** @type {(changes: Change[], start: number, end: number) => Element} */
export function lanes(changes, start, end) {
  /** @param {number} time */
  const percent = (time) => Math.min(Math.max((time - start) / (end - start), 0), 1) * 100;

  /** @param {Mark} mark */
  function draw({ change, until }) {
    const { key, at, shape, subject, status, reason } = change;
    const [left, width] = [percent(at), percent(until) - percent(at)];
    const title = `${clock(at)} ${phrase(`${subject} ${words(status)}`, reason)}`;
    const style = `left: ${left.toFixed(2)}%${shape === "begins" ? `; width: ${width.toFixed(2)}%` : ""}`;
    const label =
      shape === "begins" &&
      width > 8 &&
      phrase(words(status), width > 24 && subject !== change.lane && subject);
    return h("span", { key, class: `${shape} ${toneOfChange(change)}`, style, title }, label);
  }

  /** @param {string} lane */
  function drawLane(lane) {
    const own = changes.filter((change) => change.lane === lane);
    const shown = rows(tracks(own, end).filter(({ until }) => until >= start));
    const drawn = shown.map((row) =>
      h(
        "div",
        { class: "row" },
        row.flatMap(({ marks }) => marks.filter(({ until }) => until >= start)).map(draw),
      ),
    );
    const label = { role: "group", "aria-label": `${lane} lane` };
    return h("div", { class: "lane", ...label }, h("h3", {}, lane), h("div", { class: "rows" }, drawn));
  }

  const ticks = Array.from({ length: TICKS + 1 }, (_, tick) =>
    h("span", {}, clock(start + ((end - start) * tick) / TICKS)),
  );
  return h("div", { class: "lanes" }, LANES.map(drawLane), h("p", { class: "axis" }, ticks));
}
