import { h } from "../ui/dom.js";
import { count, words } from "../ui/format.js";
import { card, toneOf } from "../ui/widgets.js";

/** @type {(counts: Record<string, number>, href?: (status: string) => string) => Element} */
export const tally = (counts, href) =>
  h(
    "ul",
    { class: "tally" },
    Object.entries(counts).map(([status, number]) =>
      h(
        "li",
        { key: status, class: number ? toneOf(status) : "idle" },
        h(href ? "a" : "span", { href: href?.(status) }, words(status)),
        " ",
        h("b", {}, count(number)),
      ),
    ),
  );

/**
 * A total, and its parts by status.
 * @type {(title: string, counts: Record<string, number>, href?: (status: string) => string) => Element}
 */
export function tile(title, counts, href) {
  const total = Object.values(counts).reduce((sum, number) => sum + number, 0);
  const shares = Object.entries(counts).map(
    ([status, number]) => number > 0 && h("i", { class: toneOf(status), style: `flex-grow: ${number}` }),
  );
  return card(
    title,
    null,
    h(
      "div",
      { class: "body" },
      h("p", { class: "big" }, count(total)),
      h("div", { class: "shares" }, shares),
      tally(counts, href),
    ),
  );
}
