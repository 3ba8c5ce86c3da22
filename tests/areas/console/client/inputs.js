import assert from "node:assert/strict";
import { test } from "node:test";

import { PATIENCE, admin } from "../stack.js";

test(
  "a follower is told of an input, and its answer lets the turn go on",
  { timeout: PATIENCE },
  async () => {
    const session = await admin.createSession({ sandbox: "work" });
    const { id } = await admin.createTask(session.id, { prompt: "ask" });
    const answers = [];
    const { status, output } = await admin.followTask(id, {
      onInput: (input) => answers.push(admin.answerInput(id, input.id, { option: "allow" })),
    });
    await Promise.all(answers);
    assert.deepEqual([status, output, answers.length], ["completed", "allow", 1]);
  },
);
