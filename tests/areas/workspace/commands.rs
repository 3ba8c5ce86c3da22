//! Commands, and what they outlive.

use holdfast_client::{
    CommandUpdate,
    protocol::command::{CommandStatus, NewCommand},
};
use holdfast_tests::{
    Answer, Api, Engine, Signal, Socket, Stack, Workspace, is_alive, processes_of, resident_bytes, signal,
    text, until, within,
};
use reqwest::Method;
use serde_json::{Value, json};

use super::{start, stays_awake};

const WAIT_FOR_GO: &str = "until [ -e go ]; do sleep 0.05; done";

#[tokio::test]
async fn a_command_gives_its_output_and_its_end_as_a_shell_would() {
    let (_stack, work) = start(&Engine::Process, "", "").await;
    work.sh("mkdir below").await;
    let cases = [
        (
            json!({ "run": "echo out; echo err >&2; exit 7" }),
            json!({ "status": "exited", "exit_code": 7, "stdout": "out\n", "stderr": "err\n" }),
        ),
        (json!({ "args": ["echo", "$HOME; a b"] }), json!({ "stdout": "$HOME; a b\n" })),
        (
            json!({ "run": "cat; echo $A ${PWD##*/}", "stdin": "in ", "env": { "A": "é'" }, "cwd": "below" }),
            json!({ "stdout": "in é' below\n" }),
        ),
        (json!({ "run": "cat" }), json!({ "exit_code": 0, "stdout": "" })),
        (json!({ "run": r"printf 'a\377\0'", "encoding": "base64" }), json!({ "stdout": "Yf8A" })),
        (json!({ "run": r"printf 'a\377\0'" }), json!({ "stdout": "a\u{fffd}\0", "output_bytes": 3 })),
        (json!({ "run": "kill -TERM $$" }), json!({ "exit_code": 143, "timed_out": false })),
        (
            json!({ "run": "sleep 600 & wait", "timeout": 0.2 }),
            json!({ "exit_code": 137, "timed_out": true }),
        ),
        (json!({ "run": "sleep 600 & echo left" }), json!({ "exit_code": 0, "stdout": "left\n" })),
        (
            json!({ "args": ["no-such"] }),
            json!({ "exit_code": 127, "stderr": "holdfast: there is no program \"no-such\"\n" }),
        ),
        (json!({ "run": "true", "cwd": "nowhere" }), json!({ "exit_code": 126 })),
        (json!({ "run": "env | grep GUEST" }), json!({ "stdout": "" })),
        (
            json!({ "run": "tty >/dev/null && stty size", "tty": true, "size": { "cols": 99, "rows": 9 } }),
            json!({ "stdout": "9 99\r\n" }),
        ),
    ];
    for (request, expected) in &cases {
        let command = work.post("commands", request.clone()).await.ok();
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(command[field], *value, "{request}: {command}");
        }
    }
    for bad in [
        json!({}),
        json!({ "run": "a", "args": ["a"] }),
        json!({ "run": "a\0" }),
        json!({ "run": "a", "timeout": -1 }),
        json!({ "run": "a", "env": { "A=": "" } }),
    ] {
        assert_eq!(work.post("commands", bad.clone()).await.refusal(), (400, "invalid_request"), "{bad}");
    }

    let ends = work.events("command.exited", cases.len() + 1).await;
    assert_eq!(
        [&ends[1]["exit_code"], &ends[1]["by"], &ends[1]["run"]],
        [&json!(7), &json!("ann"), &cases[0].0["run"]]
    );
    assert_eq!(work.events("command.started", 1).await.len(), ends.len());
    let page = work.get("commands?limit=13").await.ok();
    assert_eq!(
        work.get(&format!("commands?after={}", text(&page["next"]))).await.ok()["commands"],
        json!([ends[0]])
    );

    let sleeper =
        work.start(json!({ "run": "trap 'echo caught; exit 5' USR1; echo ready; sleep 600 & wait" })).await;
    let mut attached = work.attach(&sleeper, "").await;
    attached.sees("ready").await;
    work.post(&format!("commands/{sleeper}/signal"), json!({ "signal": "USR1" })).await.ok();
    assert_eq!(
        (attached.frame("ended").await["command"]["exit_code"].take(), attached.text()),
        (json!(5), "ready\ncaught\n".into())
    );
    assert_eq!(
        work.post(&format!("commands/{sleeper}/signal"), json!({ "signal": "KILL" })).await.refusal(),
        (409, "command_ended")
    );
}

#[tokio::test]
async fn a_command_outlives_its_gateway_and_runs_once_for_its_key() {
    let (stack, work) = start(&Engine::Process, "", "").await;
    let run = async |work: Workspace, run: &str| {
        Answer::try_to(
            work.request(Method::POST, "commands")
                .header("idempotency-key", "k")
                .json(&json!({ "run": run })),
        )
        .await
    };
    let once = format!("echo ran >>runs; echo before; {WAIT_FOR_GO}; echo after");
    let kill = async {
        until("its start", async || work.via(1).get("files/runs").await.status == 200).await;
        stack.crash("ws-gateway", 0).await;
        work.write("go", "").await.ok();
    };
    let (cut, waited, ()) = tokio::join!(run(work.via(0), &once), run(work.via(1), &once), kill);
    assert!(cut.is_err());
    let (waited, again) = (waited.unwrap().ok(), run(work.via(0), &once).await.unwrap().ok());
    assert_eq!((&waited["stdout"], &waited), (&json!("before\nafter\n"), &again));
    assert_eq!(work.get("files/runs").await.ok(), "ran\n");
    assert_eq!(run(work.clone(), "true").await.unwrap().refusal(), (409, "idempotency_conflict"));
}

#[tokio::test]
async fn what_falls_out_of_the_buffer_is_said_and_an_attached_reader_loses_nothing() {
    let (_stack, work) = start(&Engine::Process, "", "").await;
    let all: String = (1..=1_000_000).map(|number| format!("{number}\n")).collect();
    let command = work.post("commands", json!({ "run": "seq 1000000" })).await.ok();
    let (id, dropped) = (text(&command["id"]), command["dropped_bytes"].as_u64().unwrap() as usize);
    assert!((900_000..=1 << 20).contains(&(all.len() - dropped)) && command["stdout"] == all[dropped..]);
    let tail = work.get(&format!("commands/{id}?offset={}", all.len() - 8)).await.ok();
    assert_eq!(
        [&tail["stdout"], &tail["dropped_bytes"], &tail["next_offset"]],
        [&json!("1000000\n"), &json!(0), &json!(all.len())]
    );

    let mut late = work.attach(&id, "offset=5").await;
    assert_eq!(late.frame("gap").await, json!({ "type": "gap", "from": 5, "to": dropped }));
    late.frame("ended").await;
    assert!(late.text() == all[dropped..]);

    let mut reader =
        work.attach(&work.start(json!({ "run": "seq 1000000", "wait_for_reader": true })).await, "").await;
    reader.frame("ended").await;
    assert!(reader.text() == all);
}

#[tokio::test]
async fn the_clients_input_and_output_are_whole_through_kills_of_both_gateways() {
    let (stack, work) = start(&Engine::Process, "", "").await;
    let (client, session) = (stack.client(&work.api, 0), work.session.parse().unwrap());
    let cat = NewCommand { run: Some("cat".into()), background: true, ..NewCommand::default() };
    let mut attachment =
        client.attach(session, client.run_command(session, &cat).await.unwrap().state.id, None);
    let (input, all) =
        (attachment.input(), String::from_iter((0..120_000).map(|number| format!("{number}\n"))));
    let write = async {
        for (part, text) in all.as_bytes().chunks(all.len() / 3 + 1).enumerate() {
            input.write(text.to_vec()).await.unwrap();
            if part < 2 {
                stack.crash("ws-gateway", part).await;
            }
        }
        input.close().await.unwrap();
    };
    let read = async {
        let (mut output, mut reconnects) = (Vec::new(), 0);
        loop {
            match within("output", attachment.next()).await.unwrap().unwrap() {
                CommandUpdate::Stdout(bytes) => output.extend(bytes),
                CommandUpdate::Reconnecting(_) => reconnects += 1,
                CommandUpdate::Ended(end) => return (output, reconnects, end),
                other => panic!("{other:?}"),
            }
        }
    };
    let ((output, reconnects, end), ()) = tokio::join!(read, write);
    assert!(
        output == all.as_bytes() && reconnects >= 1,
        "{} bytes after {reconnects} reconnects",
        output.len()
    );
    assert_eq!((end.status, end.exit_code), (CommandStatus::Exited, Some(0)));
}

#[tokio::test]
async fn a_running_command_holds_unless_it_asks_not_to_and_a_filesystem_snapshot_loses_it() {
    let (stack, work) =
        start(&Engine::Process, "redis.lease = '2s'", "idle_after = '1s'\nmethods = ['filesystem']").await;
    let job = work.start(json!({ "run": WAIT_FOR_GO })).await;
    let server = work.start(json!({ "run": "sleep 600", "hold": false })).await;
    stack.crash("snapshot-controller", 0).await;
    assert_eq!(stays_awake(&work).await, [format!("command:{job}")]);

    // Nobody reads the command, so it is the controller that learns of its end.
    work.write("go", "").await.ok();
    assert_eq!(work.events("command.exited", 1).await[0]["id"], job);
    assert_eq!(work.events("command.lost", 1).await[0]["id"], server);
    work.is("paused").await;
    for (id, status) in [(&job, "exited"), (&server, "lost")] {
        let command = work.get(&format!("commands/{id}")).await.ok();
        assert_eq!([&command["status"], &command["output_lost"]], [&json!(status), &json!(true)]);
        assert_eq!(work.attach(id, "").await.frame("ended").await["command"]["status"], status);
    }
    assert_eq!((work.state().await["status"].take(), processes_of(&work.session)), (json!("paused"), vec![]));
}

#[tokio::test]
async fn a_command_that_was_stored_and_never_started_or_whose_guest_died_is_lost() {
    let (stack, work) = start(&Engine::Process, "", "").await;
    let running = work.start(json!({ "run": "sleep 600" })).await;
    // As a gateway leaves it that dies just after its commit.
    let statement = "INSERT INTO commands (session_id, id, boot, run, tty, hold, started_by, started_at)
        SELECT session_id, gen_random_uuid(), boot, 'never', tty, hold, started_by, now() - interval '1 min'
        FROM commands WHERE id = $1::uuid";
    stack.update_row(&running, statement).await;
    assert_eq!(work.get("commands?status=lost").await.ok()["commands"][0]["run"], "never");

    let guest = work.sh("echo $PPID").await.trim().parse().unwrap();
    signal(guest, Signal::KILL);
    until("its end", async || !is_alive(guest)).await;
    assert_eq!(work.sh("echo again").await, "again\n");
    assert_eq!(work.events("command.lost", 2).await[1]["id"], running);
}

#[tokio::test]
async fn nothing_is_open_that_the_template_does_not_name_and_the_guest_wants_its_key() {
    let closed = "sandboxes.max_commands = 1\nsandboxes.templates.closed = { command = ['sleep', '600'] }";
    let (stack, work) = start(&Engine::Process, closed, "").await;
    let closed = Workspace::create_with(&work.api, json!({ "sandbox": "closed" })).await;
    closed.ask("pause").await;
    let create = |extra: Value| {
        let mut request = extra;
        request["sandbox"] = "closed".into();
        work.api.post("/sessions", request)
    };
    for refused in [
        closed.post("commands", json!({ "run": "true" })).await,
        closed.get("commands").await,
        closed.get("files").await,
        closed.write("a", "").await,
        closed.post("previews", json!({ "port": 3000 })).await,
        Answer::to(closed.request(Method::PUT, "secrets/A").json(&json!({ "value": "" }))).await,
        create(json!({ "env": { "A": "" } })).await,
        create(json!({ "secrets": { "A": "" } })).await,
        create(json!({ "repo": { "url": "/a" } })).await,
    ] {
        assert!(
            refused.refusal() == (403, "forbidden")
                && text(&refused.body["error"]["message"]).contains("`allow`"),
            "{refused:?}"
        );
    }
    assert_eq!(closed.state().await["status"], "paused");
    let templates = work.api.get("/templates").await.ok()["templates"].take();
    assert_eq!([&templates[0]["allow"], &templates[1]["allow"][0]], [&json!([]), &json!("commands")]);

    let port = work.sh(r"tr '\0' '\n' </proc/$PPID/environ | sed -n 's/^PORT_HOLDFAST_GUEST=//p'").await;
    assert_eq!(
        Api::probe(&format!("http://127.0.0.1:{}/files/list", port.trim())).await.unwrap().status,
        401
    );
    let through_proxy =
        Api::http().get(format!("{}/proxy/{}/holdfast-guest/files/list", work.api.url, work.session));
    assert_eq!(Answer::to(through_proxy.bearer_auth(&work.api.token)).await.refusal(), (404, "not_found"));

    let shell = work.start(json!({ "tty": true })).await;
    assert_eq!(work.post("commands", json!({ "run": "true" })).await.refusal(), (429, "too_many_commands"));
    let browser = Workspace { api: work.api.with_token(""), ..work.clone() };
    let ticket = async |of: &str| {
        format!("ticket={}", text(&work.post(&format!("{of}tickets"), json!({})).await.ok()["ticket"]))
    };
    let path = format!("/api/v1/sessions/{}/commands/{shell}/ws?{}", work.session, ticket("").await);
    assert_eq!(Socket::handshake(&browser.api, &path).await.unwrap_err().refusal(), (401, "unauthorized"));
    let mut attached = browser.attach(&shell, &ticket(&format!("commands/{shell}/")).await).await;
    attached.frame("attached").await;
    stack.admin().post("/revocations", json!({ "user": "ann" })).await.ok();
    assert_eq!(attached.frame("error").await["code"], "unauthorized");
}

async fn works_in_an_image_without_libc(engine: Engine) {
    let stack = Stack::start(1, &engine.settings("", "allow = ['commands', 'files']")).await;
    let work = Workspace::create_with(&stack.user("ann").await, json!({ "sandbox": "counter" })).await;
    assert_eq!(work.get("files/seed").await.ok(), "from the image");
    let command =
        work.post("commands", json!({ "args": ["/counter", "no such host"], "tty": true })).await.ok();
    assert!(command["exit_code"] == 1 && text(&command["stdout"]).starts_with("Error"), "{command}");

    work.write("note", "kept").await.ok();
    work.ask("restart").await;
    assert_eq!(
        (work.get("files/note").await.ok(), work.api.proxy_get(&work.session, "next").await.ok()),
        (json!("kept"), json!(1))
    );
    let is_guest =
        |pid: &u32| std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "guest\n");
    let resident = resident_bytes(processes_of(&work.session).into_iter().find(is_guest).unwrap()).unwrap();
    println!("the guest has {resident} bytes");
    assert!(resident < 5_000_000, "{resident}");
}

#[tokio::test]
async fn a_container_without_libc_has_a_small_guest() {
    works_in_an_image_without_libc(Engine::container()).await;
}

#[tokio::test]
async fn a_docker_container_without_libc_has_a_small_guest() {
    works_in_an_image_without_libc(Engine::docker()).await;
}
