//! Terminals, and what they outlive.

use holdfast_tests::{Engine, processes_of, until};
use serde_json::json;

use super::{start, stays_awake};

#[tokio::test]
async fn several_people_share_a_terminal_and_whoever_returns_sees_its_recent_screen() {
    let (_stack, work) = start(&Engine::Process, "", "").await;
    let shell = work.start(json!({ "tty": true })).await;
    let (mut ann, mut bob) = (work.attach(&shell, "").await, work.via(1).attach(&shell, "").await);
    ann.send(json!({ "type": "resize", "cols": 120, "rows": 40 })).await;
    ann.type_in("stty size\n").await;
    bob.sees("40 120").await;
    bob.send(json!({ "type": "input", "data": "sh -c 'echo $((6 * 7)); exec sleep 600'\n" })).await;
    ann.sees("42\r\n").await;
    ann.type_in("\x03").await;
    ann.sees("^C").await;
    ann.type_in("echo code $?\n").await;
    bob.sees("code 130").await;

    bob.send(json!({ "type": "dance" })).await;
    assert_eq!(bob.frame("error").await["code"], "invalid_request");
    drop((ann, bob));
    let mut back = work.attach(&shell, "").await;
    back.sees("code 130").await;
    back.type_in("exit 4\n").await;
    assert_eq!(back.frame("ended").await["command"]["exit_code"], 4);
}

#[tokio::test]
async fn a_job_keeps_it_awake_an_idle_shell_does_not_and_a_key_wakes_it() {
    let (_stack, work) = start(&Engine::Process, "", "idle_after = '1s'").await;
    let shell = work.start(json!({ "tty": true })).await;
    let mut attached = work.attach(&shell, "").await;
    attached.type_in("kept=yes; sh -c 'echo $((6 * 7)); exec head -n 1'; echo done $?\n").await;
    attached.sees("42\r\n").await;
    assert_eq!(stays_awake(&work).await, [format!("terminal:{shell}")]);

    // The shell has a session of its own, and must not see its job stop.
    work.ask("pause").await;
    let is_stopped =
        |pid: &u32| procfs::process::Process::new(*pid as i32).unwrap().stat().unwrap().state == 'T';
    assert!(processes_of(&work.session).iter().filter(|pid| is_stopped(pid)).count() == 3);
    attached.frame("asleep").await;
    attached.type_in("a line\n").await;
    attached.sees("done 0").await;

    attached.frame("asleep").await;
    work.attach(&shell, "passive=true").await.frame("asleep").await;
    assert_eq!(work.state().await["pause_reason"], "inactivity");
    attached.type_in("echo kept $kept\n").await;
    attached.sees("kept yes").await;
    work.api.delete(&format!("/sessions/{}", work.session)).await.ok();
    assert_eq!(attached.frame("ended").await["command"]["status"], "lost");
    until("its processes to end", async || processes_of(&work.session).is_empty()).await;
}

#[tokio::test]
async fn a_counter_in_a_containers_terminal_outlives_its_gateway_and_a_memory_snapshot() {
    let engine = Engine::container();
    let (stack, work) = start(&engine, "", "").await;
    let counts = "n=0; until [ -e stop ]; do n=$((n + 1)); echo \"$$ $n\"; sleep 0.02; done; read -r line; echo \"got $line\"";
    let counter = work.start(json!({ "run": counts, "tty": true })).await;
    let mut first = work.attach(&counter, "offset=0").await;
    first.sees(" 5\r\n").await;
    stack.crash("ws-gateway", 0).await;
    first.drain().await;
    assert_eq!(work.via(1).ask("pause").await["method"], "memory");
    assert_eq!(processes_of(&work.session), [0; 0]);

    // This one is attached through a second snapshot, and an orphan is reaped after it.
    let mut second = work.via(1).attach(&counter, &format!("offset={}", first.output.len())).await;
    second.sees("0\r\n").await;
    assert_eq!(work.ask("pause").await["method"], "memory");
    second.frame("asleep").await;
    work.write("stop", "").await.ok();
    let orphan = work.sh("(true & echo $!)").await;
    until("the orphan to be reaped", async || {
        work.sh(&format!("[ -e /proc/{} ] || echo gone", orphan.trim())).await == "gone\n"
    })
    .await;
    second.type_in("this\n").await;
    assert_eq!(second.frame("ended").await["command"]["exit_code"], 0);

    let all = first.text() + &second.text();
    let (pid, lines) =
        (all.split(' ').next().unwrap(), Vec::from_iter(all.lines().filter(|line| *line != "this")));
    let expected = (1..lines.len()).map(|n| format!("{pid} {n}")).chain(["got this".into()]);
    assert_eq!(lines, Vec::from_iter(expected));
}
