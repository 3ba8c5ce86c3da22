import { h } from "./dom.js";

/** @typedef {{ value: number | null | undefined, label: string }} Point */

const [WIDTH, HEIGHT] = [600, 100];

/**
 * Points at even steps, on a scale from zero. Each shows its label under the pointer.
 * @type {(shape: "line" | "bars", points: Point[], summary: string) => Element}
 */
export function chart(shape, points, summary) {
  const top = Math.max(...points.map(({ value }) => value ?? 0)) || 1;
  const step = WIDTH / points.length;
  /** @param {Point} point */
  const y = ({ value }) => (HEIGHT - ((value ?? 0) / top) * (HEIGHT - 2)).toFixed(1);
  const x = (/** @type {number} */ steps) => (steps * step).toFixed(1);

  const line = points.map((point, index) => `${x(index + 0.5)},${y(point)}`).join(" ");
  const edges = `0,${y(points[0])} ${line} ${WIDTH},${y(points[points.length - 1])}`;
  const bars = points.map(
    (point, index) => `M${x(index + 0.12)},${HEIGHT}V${y(point)}H${x(index + 0.88)}V${HEIGHT}`,
  );
  const marks =
    shape === "line"
      ? [
          h("path", { class: "area", d: `M0,${HEIGHT} ${edges} V${HEIGHT}` }),
          h("path", { class: "line", d: `M${edges}` }),
        ]
      : [h("path", { class: "bars", d: bars.join("") })];
  const slots = points.map(({ label }, index) =>
    h("rect", { x: x(index), width: step, height: HEIGHT }, h("title", {}, label)),
  );
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" };
  return h("svg", { class: "chart", role: "img", "aria-label": summary, ...frame }, marks, slots);
}
