// Figures and times, for people.

/** @param {number} value */
export const count = (value) => value.toLocaleString("en");

/** @type {(value: number, noun: string) => string} */
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** `grace_period` as `grace period`. @param {string} name */
export const words = (name) => name.replaceAll("_", " ");

/** The end of an id, since the beginning is the time and much the same for all. @param {string} id */
export const shortId = (id) => id.replace(/^(\w+_)[0-9a-f]{24}/, "$1…");

/** In at most two units. @param {number} ms */
export function duration(ms) {
  if (ms < 1000) return `${ms < 10 ? Number(ms.toFixed(1)) : Math.round(ms)} ms`;
  if (ms < 10_000) return `${Number((ms / 1000).toFixed(1))} s`;
  return coarse(ms);
}

/** In whole seconds at the least, for what ticks. @param {number} ms */
export function coarse(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  /** @type {(size: number, unit: string, part: number, partUnit: string) => string} */
  const two = (size, unit, part, partUnit) => {
    const rest = Math.floor((seconds % size) / part);
    return `${count(Math.floor(seconds / size))} ${unit}${rest ? ` ${rest} ${partUnit}` : ""}`;
  };
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return two(60, "min", 1, "s");
  return seconds < 86_400 ? two(3600, "h", 60, "min") : two(86_400, "d", 3600, "h");
}

/** @type {(time: string, now?: number) => string} */
export function relative(time, now = Date.now()) {
  const ms = Date.parse(time) - now;
  const length = coarse(Math.abs(ms));
  if (length === "0 s") return "now";
  return ms > 0 ? `in ${length}` : `${length.split(" ", 2).join(" ")} ago`;
}

const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/** With its day, unless that is today. @param {string | number} time */
export function clock(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? TIME.format(date) : `${DAY.format(date)} ${TIME.format(date)}`;
}

/** @param {number} size */
export function bytes(size) {
  if (size < 1024) return `${size} B`;
  return size < 1 << 20 ? `${(size / 1024).toFixed(1)} KiB` : `${(size / (1 << 20)).toFixed(1)} MiB`;
}

/** Joins the parts that there are. @param {(string | false | null | undefined)[]} parts */
export const phrase = (...parts) => parts.filter(Boolean).join(" · ");
