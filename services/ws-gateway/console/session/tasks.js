/** @import { Artifact, Task, TaskPage } from "../client-js/src/protocol.js" */
/** @import { Output } from "./output.js" */
/** @import { Scene } from "./view.js" */
import { messageOf } from "../account.js";
import { h } from "../ui/dom.js";
import { bytes, coarse, phrase, shortId } from "../ui/format.js";
import { card, chip, empty, loaded, problem } from "../ui/widgets.js";
import { taskReason } from "./story.js";

/** @param {Scene} scene */
export function tasksCard(scene) {
  const { watch } = scene;
  /** @param {TaskPage} page */
  const list = ({ tasks, next }) => [
    tasks.length
      ? h("ul", { class: "tasks" }, ...tasks.map((task) => row(task, scene)))
      : empty("No tasks yet."),
    watch.output && pane(watch.output, scene),
    next &&
      watch.taskLimit < 1000 &&
      h("button", { class: "quiet more", onclick: () => watch.showMoreTasks() }, "Show older tasks"),
  ];
  return card("Tasks", null, loaded(watch.tasks, "the tasks", list));
}

/** @type {(task: Task, scene: Scene) => Element} */
function row({ id, status, degraded, created_at, ended_at }, { watch, actions, actor }) {
  const took = (ended_at ? Date.parse(ended_at) : Date.now()) - Date.parse(created_at);
  return h(
    "li",
    { key: id },
    h(
      "button",
      {
        class: "task",
        "data-row": true,
        "aria-pressed": String(watch.output?.id === id),
        onclick: () => watch.choose(id),
      },
      chip(degraded ? "degraded" : status),
      h("bdi", { class: "clip" }, watch.story.prompts.get(id)?.slice(0, 200) ?? shortId(id)),
      h("span", { class: "muted" }, coarse(took)),
    ),
    !ended_at && actions.button({ label: "Cancel", id: `cancel ${id}`, run: () => actor.cancelTask(id) }),
  );
}

/** @type {(output: Output, scene: Scene) => Element} */
function pane({ id, task, text, error }, scene) {
  const prompt = task?.prompt ?? scene.watch.story.prompts.get(id);
  const isPlain = task?.status === "completed" || (task?.status === "running" && !task.degraded);
  const waiting = !task ? "Loading the output…" : task.ended_at ? "There was no output." : "No output yet.";
  return h(
    "div",
    { key: id, class: "pane" },
    h(
      "p",
      { class: "muted wrap" },
      h("span", { class: "id" }, id),
      task && ` · ${phrase(task.lane, !isPlain && taskReason(task))}`,
    ),
    prompt !== undefined && h("blockquote", { "aria-label": "Prompt", tabindex: 0 }, prompt),
    Boolean(error) && problem(`Could not read the output: ${messageOf(error)}.`),
    h(
      "div",
      { class: "output", tabindex: 0, role: "region", "aria-label": "Output" },
      h("pre", { class: text ? task?.status === "running" && "streaming" : "muted" }, text || waiting),
    ),
    task && h("div", { class: "artifacts" }, ...task.artifacts.map((file) => artifact(id, file, scene))),
  );
}

/** @type {(task: string, artifact: Artifact, scene: Scene) => Element} */
function artifact(task, { number, path, size, missing }, { actions, actor }) {
  if (missing) return h("span", { class: "muted wrap" }, `${path}: ${missing}`);
  async function run() {
    // A blob has the console's origin, so it must never be of a type that a browser would run.
    const content = /** @type {BlobPart} */ (await actor.artifact(task, number));
    const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
    /** @type {HTMLElement} */ (h("a", { href, download: path.split("/").pop() })).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
  return actions.button({ label: `Download ${path} (${bytes(size ?? 0)})`, id: `${task} ${number}`, run });
}
