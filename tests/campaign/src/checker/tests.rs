//! One history that is in order, and for each rule a change to it that breaks that rule.

use serde_json::{Value, json};

use super::judge;

fn logged(session: &str, id: &str, kind: &str, data: Value) -> Value {
    json!({ "fact": "logged", "session": session, "id": id, "cursor": id, "kind": kind, "time": 100, "data": data })
}

fn read(id: &str) -> Value {
    json!({ "fact": "read", "session": "s", "reader": "r", "id": id })
}

fn written(role: &str, raised_epoch: bool, status: &str) -> Value {
    json!({ "fact": "row_written", "row": "b", "role": role, "raised_epoch": raised_epoch, "status": status })
}

fn billed(session: &str, awake_seconds: f64, events: usize) -> Value {
    json!({ "fact": "billed", "session": session, "awake_seconds": awake_seconds, "asleep_seconds": 0, "tasks": 0, "events": events })
}

fn held(limit: &str, count: u32) -> Value {
    json!({ "fact": "held", "limit": limit, "count": count })
}

fn in_use() -> Value {
    json!({ "at": 200, "fact": "in_use", "session": "b", "gateway": "g", "from": 50 })
}

fn fault(kind: &str) -> Value {
    json!({ "at": 90, "fact": "fault", "kind": kind, "target": "g", "from": 60 })
}

fn sound() -> Vec<Value> {
    vec![
        logged("s", "a-1", "message", json!(1)),
        logged("s", "a-2", "message", json!(2)),
        json!({ "fact": "acked", "session": "s", "id": "a-2", "cursor": "a-2" }),
        read("a-1"),
        read("a-2"),
        json!({ "fact": "task_accepted", "task": "t", "prompt": "p", "answer": "yes" }),
        json!({ "fact": "agent_ran", "prompt": "p" }),
        json!({ "fact": "task_ended", "task": "t", "status": "completed", "output": "yes" }),
        logged("u", "1", "task.text", json!({ "id": "t", "offset": 0, "text": "yes" })),
        json!({ "fact": "input_answered", "task": "t", "taken": ["allow"] }),
        logged("u", "a", "task.input_answered", json!({ "id": "t", "option": "allow" })),
        logged("u", "2", "task.completed", json!({ "id": "t" })),
        logged("b", "1", "sandbox.starting", json!({ "status": "starting" })),
        logged("b", "2", "sandbox.paused", json!({ "status": "paused", "pause_reason": "inactivity" })),
        written("one", true, "starting"),
        written("one", false, "paused"),
        json!({ "fact": "file_read", "session": "b", "name": "1", "intact": true }),
        json!({ "fact": "counted", "session": "b", "count": 2 }),
        json!({ "fact": "running", "session": "b", "instances": ["b-1"] }),
        json!({ "fact": "command_ended", "session": "b", "id": "c", "number": 1, "exit_code": 0 }),
        json!({ "fact": "commands_ran", "session": "b", "numbers": [1] }),
        logged("b", "3", "command.started", json!({ "id": "c" })),
        logged("b", "4", "command.exited", json!({ "id": "c", "exit_code": 0 })),
        json!({ "fact": "app_linked", "user": "ann", "link": 1 }),
        json!({ "fact": "app_heard", "user": "ann", "link": 1, "message": 1 }),
        json!({ "fact": "app_at_rest", "user": "ann" }),
        logged("d", "1", "keepalive.active", json!({})),
        logged("d", "2", "lobby.lost", json!({})),
        json!({ "at": 100, "fact": "fault", "kind": "wolf crashed", "target": "wolf", "from": 100 }),
        json!({ "fact": "wolf_restarted", "was_running": false }),
        json!({ "fact": "lobby_kept", "session": "d" }),
        billed("s", 0.0, 2),
        billed("u", 0.0, 3),
        billed("b", 0.0, 4),
        billed("d", 0.0, 2),
        held("sessions", 4),
        held("awake_sandboxes", 1),
        held("tasks", 1),
        json!({ "fact": "refused_at_limit", "message": "" }),
        json!({ "fact": "faults_over" }),
        json!({ "fact": "settled" }),
    ]
}

fn broken_rules(change: impl FnOnce(&mut Vec<Value>)) -> Vec<&'static str> {
    let mut history = sound();
    change(&mut history);
    for entry in &mut history {
        entry.as_object_mut().unwrap().entry("at").or_insert(0.into());
    }
    let history: Vec<_> = serde_json::from_value(history.into()).unwrap();
    judge(&history).violations.into_iter().map(|(rule, _)| rule).collect()
}

#[test]
fn a_sound_history_passes_and_an_empty_one_does_not() {
    assert_eq!(broken_rules(|_| {}), [""; 0]);
    assert!(broken_rules(Vec::clear).contains(&"no evidence"));
}

#[test]
fn each_wrong_fact_breaks_its_rule() {
    let cases = [
        ("event lost", json!({ "fact": "acked", "session": "s", "id": "a-3", "cursor": "a-3" })),
        ("event moved", json!({ "fact": "acked", "session": "s", "id": "a-1", "cursor": "a-2" })),
        ("event doubled", logged("s", "a-2", "message", json!(2))),
        ("event reordered", logged("s", "a-0", "message", json!(0))),
        ("silent gap or repeat", read("a-2")),
        ("reader left behind", logged("s", "a-3", "message", json!(3))),
        ("task run twice", json!({ "fact": "agent_ran", "prompt": "p" })),
        ("not one outcome", logged("u", "3", "task.failed", json!({ "id": "t" }))),
        ("not one outcome", json!({ "fact": "task_ended", "task": "t", "status": "failed", "output": "" })),
        ("wrong outcome", logged("u", "3", "task.text", json!({ "id": "t", "offset": 1, "text": "" }))),
        ("not one answer", logged("u", "b", "task.input_answered", json!({ "id": "t", "option": "reject" }))),
        ("not one answer", json!({ "fact": "input_answered", "task": "t", "taken": ["allow", "reject"] })),
        ("task doubled", logged("u", "3", "task.created", json!({ "id": "other" }))),
        ("file lost", json!({ "fact": "file_read", "session": "b", "name": "1", "intact": false })),
        ("command run twice", json!({ "fact": "commands_ran", "session": "b", "numbers": [1, 1] })),
        ("command never ran", json!({ "fact": "commands_ran", "session": "b", "numbers": [] })),
        ("command not logged", logged("b", "5", "command.lost", json!({ "id": "c" }))),
        ("memory lost", json!({ "fact": "counted", "session": "b", "count": 1 })),
        ("two live sandboxes", json!({ "fact": "running", "session": "b", "instances": ["b-1", "b-3"] })),
        ("not restorable", logged("c", "1", "sandbox.stopped", json!({ "pause_reason": "lost" }))),
        ("not restorable", logged("c", "1", "sandbox.running", json!({ "restored": "older_snapshot" }))),
        ("slept in use", in_use()),
        ("stale owner", written("other", false, "paused")),
        ("change not logged", written("one", false, "waking")),
        (
            "two live instances",
            json!({ "at": 70_000, "fact": "app_heard", "user": "ann", "link": 2, "message": 1 }),
        ),
        ("app not back", json!({ "fact": "app_linked", "user": "bob", "link": 2 })),
        ("desktop lost", logged("d", "3", "lobby.lost", json!({}))),
        ("lobby not kept", logged("e", "1", "keepalive.starting", json!({}))),
        ("needless restart", json!({ "fact": "wolf_restarted", "was_running": true })),
        ("wrong usage", billed("b", 0.01, 4)),
        ("wrong usage", billed("s", 0.0, 3)),
        ("limit exceeded", held("tasks", 2)),
        ("not settled", json!({ "fact": "unsettled", "what": "a client" })),
        ("leak", json!({ "fact": "leaked", "what": "a snapshot" })),
        ("broke", json!({ "fact": "broke", "what": "a panic" })),
    ];
    for (rule, fact) in cases {
        assert!(broken_rules(|history| history.push(fact)).contains(&rule), "{rule}");
    }
}

#[test]
fn only_a_reset_excuses_a_gap() {
    let reset = json!({ "fact": "reset", "session": "s", "reader": "r" });
    assert_eq!(broken_rules(|history| drop(history.remove(3))), ["silent gap or repeat"]);
    assert_eq!(broken_rules(|history| history[3] = reset), [""; 0]);
}

#[test]
fn only_a_silenced_gateway_excuses_a_sleep_in_use() {
    let under = |kinds: &[&str]| {
        broken_rules(|history| history.extend(kinds.iter().copied().map(fault).chain([in_use()]))).is_empty()
    };
    assert!(under(&["freeze"]) && under(&["redis cut", "postgres stalled"]));
    assert!(!under(&["redis cut"]) && !under(&["nats cut", "postgres stalled"]));
}

#[test]
fn memory_may_level_off_but_not_keep_growing() {
    let with = |mebibytes: fn(u64) -> u64| {
        let sample = |minute| json!({ "at": minute * 60_000, "fact": "memory", "process": "p", "pid": 1, "bytes": mebibytes(minute) << 20 });
        broken_rules(|history| history.extend((0..30).map(sample)))
    };
    assert_eq!(with(|minute| 20 + minute.min(8)), [""; 0]);
    assert_eq!(with(|minute| 20 + minute), ["memory grows"]);
}
