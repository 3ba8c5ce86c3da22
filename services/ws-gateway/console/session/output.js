/** @import { Client } from "../client-js/src/index.js" */
/** @import { Task } from "../client-js/src/protocol.js" */
import { TaskFollower } from "../client-js/src/index.js";
import { redraw } from "../ui/dom.js";

/** One task's answer, as it comes. */
export class Output {
  text = "";
  /** @type {Task | undefined} */
  task;
  /** @type {unknown} */
  error;

  /**
   * @param {Client} client
   * @param {string} id
   */
  constructor(client, id) {
    /** @param {{ text?: string, task?: Task, error?: unknown }} news */
    const update = (news) => {
      Object.assign(this, news);
      redraw();
    };
    this.id = id;
    this.follower = new TaskFollower(client, id, {
      onText: (_, text) => update({ text }),
      onStartedOver: () => update({ text: "" }),
      onState: (task) => update({ task }),
    });
    this.follower.ended.catch((error) => update({ error }));
  }
}
