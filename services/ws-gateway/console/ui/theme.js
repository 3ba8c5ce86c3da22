import { h, redraw } from "./dom.js";

const STORED = "holdfast:console:theme";
const THEMES = ["auto", "light", "dark"];

const { dataset } = document.documentElement;
dataset.theme = localStorage.getItem(STORED) ?? "auto";

function onclick() {
  dataset.theme = THEMES[(THEMES.indexOf(dataset.theme ?? "") + 1) % THEMES.length];
  localStorage.setItem(STORED, dataset.theme);
  redraw();
}

export const themeButton = () => h("button", { class: "quiet", onclick }, `Theme: ${dataset.theme}`);
