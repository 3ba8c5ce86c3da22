// Each redraw builds the whole page anew and then changes only what differs, so focus, selection and scrolling
// stay where they are. Text only ever becomes text nodes and attribute values.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[] | (Leaf | Leaf[])[]} Content */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @typedef {object} View
 * @property {string} title
 * @property {string} [section] The tab that it belongs under.
 * @property {() => Content} render
 * @property {() => string | undefined} [connection] `live`, `connecting` or `reconnecting`.
 * @property {() => void} [stop]
 */

const HANDLERS = ["onclick", "oninput", "onchange", "onsubmit"];
const SVG_TAGS = ["svg", "path", "rect", "title"];

/**
 * Makes an element. One with a `key` is only ever matched with an element of the same key.
 * @type {(tag: string, attributes?: Attributes, ...content: Content[]) => Element}
 */
export function h(tag, attributes = {}, ...content) {
  const element = SVG_TAGS.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null)
      set(element, name === "key" ? "data-key" : name, String(value));
  }
  element.append(...nodes(content));
  return element;
}

/** @type {(content: Content[]) => Node[]} */
const nodes = (content) =>
  content
    .flat(2)
    .filter((leaf) => leaf !== false && leaf != null && leaf !== "")
    .map((leaf) => (leaf instanceof Node ? leaf : document.createTextNode(String(leaf))));

/** @type {(element: Element, name: string, value: string) => void} */
function set(element, name, value) {
  // The content security policy refuses the attribute, and allows the property.
  if (name === "style") /** @type {HTMLElement} */ (element).style.cssText = value;
  else element.setAttribute(name, value);
}

/** @param {Node} node */
const identity = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/** @type {(parent: Node, wanted: Node[]) => void} */
function patchChildren(parent, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const child of parent.childNodes) {
    if (!spare.get(identity(child))?.push(child)) spare.set(identity(child), [child]);
  }
  const matches = wanted.map((node) => spare.get(identity(node))?.shift());
  // First, so that what stays need not be moved, which would take its focus.
  for (const child of [...spare.values()].flat()) child.remove();
  /** @type {Node | null} */
  let next = parent.firstChild;
  wanted.forEach((node, index) => {
    const match = matches[index];
    if (match === next) next = match.nextSibling;
    else parent.insertBefore(match ?? node, next);
    if (match) patch(match, node);
  });
}

/** @type {(node: Node, wanted: Node) => void} */
function patch(node, wanted) {
  if (!(node instanceof Element && wanted instanceof Element)) {
    if (node.nodeValue !== wanted.nodeValue) node.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes)
    if (node.getAttribute(name) !== value) set(node, name, value);
  for (const name of HANDLERS) Reflect.set(node, name, Reflect.get(wanted, name));
  patchChildren(node, [...wanted.childNodes]);
}

/** @type {() => Content} */
let render = () => null;
let isDue = false;
/** @type {(() => void)[]} */
const afterwards = [];

/** @param {() => Content} page */
export function mount(page) {
  render = page;
  redraw();
}

/** Any number of calls cost one redraw, before the next frame. @param {() => void} [then] */
export function redraw(then) {
  if (then) afterwards.push(then);
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    patchChildren(document.getElementById("app") ?? document.body, nodes([render()]));
    for (const act of afterwards.splice(0)) act();
  });
}
