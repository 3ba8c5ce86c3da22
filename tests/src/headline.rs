//! What Holdfast is for, in one story. It is both a test and `./dev demo`.

use std::time::Instant;

use serde_json::{Value, json};

use crate::{Engine, Socket, Stack, processes_of, resident_bytes, text};

/// Returns the method that the sandbox slept by.
pub async fn headline(engine: &Engine, say: impl Fn(String)) -> String {
    let (model, settings) = engine.opencode("", "idle_after = '3s'\nsleep_while_attached = true").await;
    let stack = Stack::start(1, &settings).await;
    say(format!(
        "Holdfast is up at {}. The agent is the real OpenCode; only its model is scripted.",
        stack.info.url
    ));

    let (ann, began) = (stack.user("ann@example.com").await, Instant::now());
    let session = ann.create(json!({ "sandbox": "opencode" })).await;
    let mut socket = ann.connect(&session).await;
    say("Ann starts a session, and opens one WebSocket to it.".into());

    let prompt = "Remember the word lighthouse.";
    model.script(prompt).say("I will remember it.").finish();
    ann.submit(&session, prompt).await;
    let answer = answer_on(&mut socket).await;
    assert_eq!(answer, "I will remember it.");
    say(format!("She asks {prompt:?} and hears {answer:?}, {:.1?} after the cold start.", began.elapsed()));

    let memory = || processes_of(&session).iter().filter_map(|&pid| resident_bytes(pid)).sum::<u64>() >> 20;
    let awake = memory();
    say(format!("The sandbox uses {awake} MiB. Nothing holds it now, so it will sleep in 3 s."));
    let method = text(&next(&mut socket, "sandbox.paused").await["method"]);
    if method == "memory" {
        assert!(awake > 100 && processes_of(&session).is_empty());
        say("It is asleep in a memory snapshot: no processes, 0 MiB. Her socket is still open.".into());
    } else {
        say(format!(
            "Memory snapshots do not work here, so it sleeps by `{method}`, with {} MiB. Her socket is still open.",
            memory()
        ));
    }

    let (prompt, began) = ("Which word was it?", Instant::now());
    let second = model.script(prompt);
    second.say("Lighthouse.").finish();
    ann.submit(&session, prompt).await;
    assert_eq!(next(&mut socket, "sandbox.running").await["restored"], "memory");
    say(format!("She asks {prompt:?}. That wakes the sandbox, with its memory, in {:.1?}.", began.elapsed()));

    let answer = answer_on(&mut socket).await;
    assert_eq!(answer, "Lighthouse.");
    let conversation = second.requests()[0]["messages"].to_string();
    assert!(
        conversation.contains("Remember the word lighthouse.")
            && conversation.contains("I will remember it.")
    );
    say(format!(
        "On the same socket she hears {answer:?}, {:.1?} after asking. The model was sent the whole conversation.",
        began.elapsed()
    ));
    method
}

/// The data of the next event of this kind.
pub async fn next(socket: &mut Socket, kind: &str) -> Value {
    loop {
        let mut frame = socket.frame().await;
        assert_ne!(frame["kind"], "task.failed", "{frame}");
        if frame["kind"] == kind {
            return frame["data"].take();
        }
    }
}

async fn answer_on(socket: &mut Socket) -> String {
    let mut answer = text(&next(socket, "task.text").await["text"]);
    loop {
        match socket.frame().await {
            frame if frame["kind"] == "task.text" => answer += &text(&frame["data"]["text"]),
            frame if frame["kind"] == "task.completed" => return answer,
            frame => assert_ne!(frame["kind"], "task.failed", "{frame}"),
        }
    }
}
