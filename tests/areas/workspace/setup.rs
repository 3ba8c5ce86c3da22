//! What a session brings to its sandbox.

use std::{fs, path::Path, process::Command};

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header},
    response::IntoResponse,
};
use base64::{Engine as _, prelude::BASE64_STANDARD};
use holdfast_tests::{Answer, Engine, Signal, Stack, Workspace, signal, text, until};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::net::TcpListener;

const SECRET: &str = "hunter2-hunter2";

/// The files below `folder` that have the secret in them.
fn files_with_secret(folder: &Path) -> String {
    let found = Command::new("grep").args(["-rlsF", "-D", "skip", SECRET]).arg(folder).output().unwrap();
    String::from_utf8(found.stdout).unwrap()
}

/// Serves a repository by git's plainest protocol, to whoever has the secret. Returns its URL.
async fn serve_repository(stack: &Stack) -> String {
    let script = "git init -q -b main source && cd source && git config user.name Ann && git config user.email ann@example.com
        echo one >file && git add . && git commit -qm one && git branch other
        echo two >file && git commit -qam two && git update-ref refs/pull/1/head other && git update-server-info";
    assert!(
        Command::new("sh").args(["-ec", script]).current_dir(stack.scratch("")).status().unwrap().success()
    );
    let (root, expected) = (
        stack.scratch("source/.git"),
        format!("Basic {}", BASE64_STANDARD.encode(format!("x-access-token:{SECRET}"))),
    );
    let serve = async move |request: Request| match request.headers().get(header::AUTHORIZATION) {
        Some(given) if *given == expected => {
            fs::read(root.join(&request.uri().path()[1..])).map_err(|_| StatusCode::NOT_FOUND).into_response()
        }
        _ => (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Basic realm=git")]).into_response(),
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, Router::new().fallback(serve)).await });
    url
}

#[tokio::test]
async fn secrets_reach_the_sandbox_can_be_replaced_and_are_nowhere_else() {
    let main =
        "command = ['sh', '-c', 'echo $MODE ${#KEY} >seen; exec sleep 600']\nenv.MODE = 'of the template'";
    let stack = Stack::start(1, &Engine::Process.workspace("", main)).await;
    let request = json!({ "sandbox": "work", "env": { "MODE": "own" }, "secrets": { "KEY": SECRET } });
    let work = Workspace::create_with(&stack.user("ann").await, request).await;
    assert_eq!(work.sh(&format!("[ $KEY = {SECRET} ] && echo $MODE")).await, "own\n");
    until("its command", async || work.get("files/seen").await.body == "own 15\n").await;
    work.ask("snapshot").await;

    let session = work.api.session(&work.session).await;
    assert_eq!([&session["env"], &session["secret_names"]], [&json!({ "MODE": "own" }), &json!(["KEY"])]);
    assert_eq!(work.events("command.exited", 1).await[0]["run"], "[ $KEY = <secret> ] && echo $MODE");
    assert!(!session.to_string().contains(SECRET));
    sqlx::query("CHECKPOINT").execute(&stack.postgres().await).await.unwrap();
    assert_eq!(files_with_secret(&stack.dir()), "");

    // After a crash, the controller gives it to the new guest.
    Answer::to(work.request(Method::PUT, "secrets/KEY").json(&json!({ "value": "newer" }))).await.ok();
    assert_eq!(work.sh("echo $KEY").await, "newer\n");
    signal(work.sh("echo $PPID").await.trim().parse().unwrap(), Signal::KILL);
    until("its next run", async || work.get("files/seen").await.body == "own 5\n").await;
    work.delete("secrets/KEY").await.ok();
    assert_eq!(work.sh("echo ${KEY-unset}").await, "unset\n");

    for bad in [
        json!({ "sandbox": "work", "secrets": { "KEY": 4071 } }),
        json!({ "sandbox": "work", "secrets": { "KEY=4071": "" } }),
        json!({ "sandbox": "work", "env": { "HOLDFAST_TOKEN": "4071" } }),
        json!({ "sandbox": "work", "repo": { "url": "https://ann:4071@git.example/a" } }),
        json!({ "secrets": { "KEY": "4071" } }),
    ] {
        let refused = work.api.post("/sessions", bad).await;
        assert!(
            refused.refusal() == (400, "invalid_request") && !refused.body.to_string().contains("4071"),
            "{refused:?}"
        );
    }
}

#[tokio::test]
async fn sessions_are_found_by_their_metadata() {
    let stack = Stack::start(1, "").await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);
    let first = ann.create(json!({ "metadata": { "team": "a'%", "pull.request": "7" } })).await;
    let second = ann.create(json!({ "metadata": { "team": "a'%" } })).await;
    bob.create(json!({ "metadata": { "team": "a'%" } })).await;
    let found = async |query: &str| {
        let page = ann.get(&format!("/sessions?{query}")).await.ok();
        Vec::from_iter(page["sessions"].as_array().unwrap().iter().map(|session| text(&session["id"])))
    };
    assert_eq!(found("metadata.team=a'%25").await, [&*second, &first]);
    assert_eq!(found("metadata.team=a'%25&metadata.pull.request=7").await, [&*first]);
    assert_eq!(found("metadata.team=a").await, [""; 0]);

    let replace = ann
        .request(Method::PUT, &format!("/sessions/{second}/metadata"))
        .json(&json!({ "metadata": { "team": "b" } }));
    assert_eq!(Answer::to(replace).await.ok()["metadata"], json!({ "team": "b" }));
    assert_eq!(found("metadata.team=b").await, [&*second]);
    for bad in ["metadata.=a", "metadata.a=%00", "metadata.a=1&metadata.a=2", "metadata=a"] {
        assert_eq!(ann.get(&format!("/sessions?{bad}")).await.refusal(), (400, "invalid_request"), "{bad}");
    }
}

#[tokio::test]
async fn a_repository_and_setup_come_once_before_it_runs_and_on_start_every_time() {
    let steps = "setup = 'cat file >>~/setups'\non_start = 'echo start >>~/starts'\nmethods = ['filesystem']";
    let only_repo = "[sandboxes.templates.plain]\nallow = ['repo', 'commands']";
    let stack = Stack::start(1, &Engine::Process.workspace("", &format!("{steps}\n{only_repo}"))).await;
    let (ann, url) = (stack.user("ann").await, serve_repository(&stack).await);
    let create = async |template: &str, reference: Value, token: &str| {
        let request = json!({ "sandbox": template, "repo": { "url": url, "ref": reference }, "secrets": { "GIT_TOKEN": token } });
        Workspace::create_with(&ann, request).await
    };

    let work = create("work", Value::Null, SECRET).await;
    assert_eq!(
        work.sh("git status --short --branch; cat ~/setups ~/starts; echo edited >file").await,
        "## main...origin/main\ntwo\nstart\n"
    );
    work.ask("pause").await;
    assert_eq!(work.sh("cat file ~/setups ~/starts").await, "edited\ntwo\nstart\nstart\n");
    for reference in ["other", "refs/pull/1/head"] {
        assert_eq!(
            create("plain", reference.into(), SECRET).await.sh("cat file; echo ${GIT_TOKEN-unset}").await,
            "one\nunset\n"
        );
    }
    assert_eq!(files_with_secret(&stack.dir()), "");

    for (reference, token, words) in
        [("main", "wrong", "Authentication failed"), ("none", SECRET, "invalid reference: none")]
    {
        let stopped = create("work", reference.into(), token).await.is("stopped").await;
        let error = text(&stopped["error"]);
        assert!(
            error.starts_with("cloning the repository ended with exit code 128") && error.contains(words),
            "{error}"
        );
    }
    let failed = Workspace::create(&ann).await;
    let refused = failed.post("commands", json!({ "run": "true" })).await;
    assert_eq!(
        refused.body["error"]["message"],
        "the template's `setup` ended with exit code 1: cat: file: No such file or directory"
    );
    assert!(!ann.kinds(&failed.session).await.contains(&"sandbox.running".into()));
}

#[tokio::test]
async fn a_setup_goes_on_when_its_controller_is_killed_and_runs_once() {
    let waits = "setup = 'echo once >>runs; until [ -e $GO ]; do sleep 0.05; done'";
    let stack = Stack::start(1, &Engine::Process.workspace("redis.lease = '2s'", waits)).await;
    let go = stack.scratch("go");
    let work =
        Workspace::create_with(&stack.user("ann").await, json!({ "sandbox": "work", "env": { "GO": go } }))
            .await;
    until("the setup to begin", async || holdfast_tests::processes_of(&work.session).len() > 2).await;
    stack.crash("snapshot-controller", 0).await;
    assert_eq!(work.state().await["status"], "starting");
    fs::write(go, "").unwrap();
    assert_eq!(work.sh("cat runs").await, "once\n");
}
