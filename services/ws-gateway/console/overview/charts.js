/** @import { Sample } from "../client-js/src/protocol.js" */
import { chart } from "../ui/chart.js";
import { h } from "../ui/dom.js";
import { clock, coarse, count, duration, plural } from "../ui/format.js";
import { card, empty } from "../ui/widgets.js";

/**
 * @typedef {object} Series
 * @property {string} title
 * @property {"line" | "bars"} shape
 * @property {(sample: Sample) => number | null | undefined} value
 * @property {(value: number) => string} format
 * @property {string} headline
 * @property {string} note
 */

/** @param {Sample[]} samples */
export function charts(samples) {
  /** @param {(sample: Sample) => number} part */
  const sum = (part) => samples.reduce((total, sample) => total + part(sample), 0);
  const wakes = sum((sample) => sample.wakes);
  /** @type {Series[]} */
  const all = [
    {
      title: "Links over time",
      shape: "line",
      value: (sample) => sample.links,
      format: count,
      headline: count(samples.at(-1)?.links ?? 0),
      note: "at the last sample",
    },
    {
      title: "Wake time",
      shape: "bars",
      value: (sample) => sample.average_wake_ms,
      format: duration,
      headline: wakes ? duration(sum((sample) => sample.wakes * (sample.average_wake_ms ?? 0)) / wakes) : "–",
      note: wakes ? `mean of ${plural(wakes, "wake")}` : "nothing woke",
    },
    {
      title: "Sandbox time saved",
      shape: "line",
      value: (sample) => sample.sandbox_seconds_saved * 1000,
      format: coarse,
      headline: coarse(sum((sample) => sample.sandbox_seconds_saved) * 1000),
      note: "asleep in this period",
    },
  ];
  return h(
    "div",
    { key: "charts", class: "grid thirds" },
    all.map((series) =>
      card(series.title, null, samples.length ? figure(series, samples) : empty("No samples yet.")),
    ),
  );
}

/** @type {(series: Series, samples: Sample[]) => Element} */
function figure({ title, shape, value, format, headline, note }, samples) {
  const points = samples.map((sample) => {
    const measured = value(sample);
    return { value: measured, label: `${clock(sample.at)}: ${measured == null ? "none" : format(measured)}` };
  });
  const peak = Math.max(...points.map((point) => point.value ?? 0));
  const axis = [
    clock(samples[0].at),
    peak ? `peak ${format(peak)}` : "",
    clock(samples[samples.length - 1].at),
  ];
  return h(
    "div",
    { class: "body" },
    h("p", { class: "big" }, headline, " ", h("small", {}, note)),
    chart(shape, points, `${title}: ${headline} ${note}`),
    h("p", { class: "axis" }, ...axis.map((text) => h("span", {}, text))),
  );
}
