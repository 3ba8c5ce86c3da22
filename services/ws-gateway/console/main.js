// Chooses the view for the address and the sign-in, and frames it.
/** @import { Account } from "./account.js" */
/** @import { View } from "./ui/dom.js" */
import { onAccount, restore, signIn, signOut } from "./account.js";
import { overviewView } from "./overview/view.js";
import { sessionView } from "./session/view.js";
import { sessionsView } from "./sessions.js";
import { signInView } from "./sign-in.js";
import { h, mount, redraw } from "./ui/dom.js";
import { listenForKeys, showKeys } from "./ui/keys.js";
import { themeButton } from "./ui/theme.js";
import { chip, empty } from "./ui/widgets.js";

/** @type {Account | undefined} */
let account;
/** @type {View} */
let view = signInView();
/** Keeps one view's fields, and what was typed into them, from being reused for the next. */
let visits = 0;

/** @type {(account: Account) => View} */
function viewFor(account) {
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const session = /^sessions\/(\w+)$/.exec(path)?.[1];
  if (session) return sessionView(account, session);
  if (path === "" && account.isAdmin) return overviewView(account);
  if (path === "" || path === "sessions") return sessionsView(account, new URLSearchParams(query));
  return { title: "Not found", render: () => empty("There is no such page.") };
}

function navigate() {
  view.stop?.();
  visits += 1;
  view = account ? viewFor(account) : signInView();
  document.title = `${view.title} · Holdfast`;
  scrollTo(0, 0);
  redraw(() => document.querySelector("main")?.focus({ preventScroll: true }));
  if (!account) redraw(() => document.getElementById("token")?.focus());
}

/** True if the address had one. It goes at once, so that it is in no history entry and no copied link. */
function takeToken() {
  const token = /^#token=(.*)/.exec(location.hash)?.[1];
  if (token === undefined) return false;
  history.replaceState(null, "", `${location.pathname}#/`);
  signIn(token);
  return true;
}

/** @param {Account} account */
function header({ identity, isAdmin }) {
  /** @type {(title: string, href: string) => Element} */
  const tab = (title, href) => h("a", { href, "aria-current": view.section === title && "page" }, title);
  const connection = view.connection?.();
  return h(
    "header",
    { class: "top" },
    h("a", { class: "brand", href: "#/" }, h("img", { src: "icon.svg", alt: "" }), "Holdfast"),
    h("nav", { "aria-label": "Views" }, isAdmin && tab("Overview", "#/"), tab("Sessions", "#/sessions")),
    h("span", { role: "status", "aria-label": "Connection" }, connection && chip(connection)),
    h("span", { class: "who clip", title: `Tenant: ${identity.tenant}` }, h("bdi", {}, identity.user)),
    h("span", { class: "tag" }, identity.role),
    h("button", { class: "quiet", onclick: showKeys }, "Keys"),
    themeButton(),
    h("button", { class: "quiet", onclick: () => signOut() }, "Sign out"),
  );
}

onAccount((next) => {
  account = next;
  navigate();
});
mount(() => [account && header(account), h("main", { key: visits, tabindex: -1 }, view.render())]);
addEventListener("hashchange", () => takeToken() || navigate());
listenForKeys();
if (!takeToken()) restore();
// For the times that count up and down.
setInterval(() => redraw(), 1000);
