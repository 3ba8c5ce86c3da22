/** @import { View } from "./ui/dom.js" */
import { attempt, signIn } from "./account.js";
import { h } from "./ui/dom.js";

/** @param {SubmitEvent} event */
function onsubmit(event) {
  event.preventDefault();
  signIn(String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("token")).trim());
}

/** @returns {View} */
export const signInView = () => ({
  title: "Sign in",
  render: () =>
    h(
      "form",
      { class: "card sign-in", onsubmit },
      h("h1", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "Holdfast"),
      h("label", { for: "token" }, "Token"),
      h("input", { id: "token", name: "token", type: "password", required: true, autocomplete: "off" }),
      h("button", { class: "primary", disabled: attempt.busy }, attempt.busy ? "Signing in…" : "Sign in"),
      attempt.problem && h("p", { class: "notice bad", role: "alert" }, attempt.problem),
      h(
        "p",
        { class: "muted" },
        h("code", {}, "holdfast up"),
        " prints a link that signs you in as an admin, and ",
        h("code", {}, "holdfast token USER"),
        " makes a user's token.",
      ),
    ),
});
