/** @import { Poll } from "../poll.js" */
/** @import { Content } from "./dom.js" */
import { messageOf } from "../account.js";
import { h } from "./dom.js";
import { relative, words } from "./format.js";

const TONES = {
  good: "active running live open healthy completed",
  busy: "starting pausing waking snapshotting migrating stopping connecting queued",
  warn: "grace grace_period resurrecting reconnecting degraded restarting silent",
  bad: "failed down lost",
  asleep: "paused dormant",
};

/** A status has one colour, whatever it is the status of. @param {string} status */
export const toneOf = (status) =>
  Object.entries(TONES).find(([, statuses]) => statuses.split(" ").includes(status))?.[0] ?? "idle";

/** @type {(status: string, subject?: string) => Element} */
export const chip = (status, subject) =>
  h("span", { class: `chip ${toneOf(status)}` }, subject ? `${subject} ${words(status)}` : words(status));

/** @type {(title: string, tools: Content, ...content: Content[]) => Element} */
export const card = (title, tools, ...content) =>
  h(
    "section",
    { key: title, class: "card", "aria-label": title },
    h("header", {}, h("h2", {}, title), tools),
    ...content,
  );

/** @param {Content[]} content */
export const empty = (...content) => h("p", { class: "empty" }, ...content);

/** @param {string} text */
export const problem = (text) => h("p", { key: "problem", class: "notice bad", role: "alert" }, text);

/**
 * What `poll` has read; or else that it is loading, or why it cannot.
 * @type {<T>(poll: Poll<T>, what: string, show: (value: T) => Content) => Content}
 */
export function loaded(poll, what, show) {
  const { value, error } = poll;
  const failure = error ? problem(`Could not read ${what}: ${messageOf(error)}. Trying again.`) : undefined;
  if (value === undefined) return failure ?? h("p", { class: "empty loading" }, `Loading ${what}…`);
  // The header tells of an outage, once for the whole page.
  return [!poll.isAway && failure, show(value)].flat();
}

/**
 * A heading that ends in `#` is for a column of figures.
 * @type {(headings: string[], rows: { key: string, cells: Content[] }[]) => Element}
 */
export function table(headings, rows) {
  /** @param {number} column */
  const align = (column) => ({ class: headings[column].endsWith("#") && "figure" });
  const head = headings.map((text, column) => h("th", align(column), text.replace(/#$/, "")));
  const body = rows.map(({ key, cells }) =>
    h("tr", { key }, ...cells.map((cell, column) => h("td", align(column), cell))),
  );
  return h(
    "div",
    { class: "scroll" },
    h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)),
  );
}

/** Leaves out those with no value. @param {Record<string, Content>} pairs */
export function facts(pairs) {
  const given = Object.entries(pairs).filter(([, value]) => value != null && value !== false && value !== "");
  return h(
    "dl",
    { class: "facts" },
    given.map(([name, value]) => h("div", { key: name }, h("dt", {}, name), h("dd", {}, value))),
  );
}

/** @type {(time: string, now?: number) => Element} */
export const when = (time, now) =>
  h("time", { datetime: time, title: new Date(time).toLocaleString() }, relative(time, now));

/** Text that a user chose: it neither reorders its neighbours nor widens its column. @param {string} text */
export const name = (text) => h("bdi", { class: "clip", title: text }, text);

/** @type {(label: string, options: string[], chosen: string, choose: (option: string) => void) => Element} */
export const choice = (label, options, chosen, choose) =>
  h(
    "div",
    { class: "choice", role: "group", "aria-label": label },
    options.map((option) =>
      h("button", { "aria-pressed": String(option === chosen), onclick: () => choose(option) }, option),
    ),
  );
