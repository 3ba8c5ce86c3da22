//! Has the release make a small stack, and stores it. With `WRITE_RELEASE=1` that replaces `release/`.
//!
//! What would expire is put off, so that the stored stack does not go stale: its settings have the longest
//! periods that there are, ten years, and its tokens are signed again to last until 2100.

use std::{fs, os::unix::fs::symlink, path::Path, process::Command};

use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Answer, Api, Counter, Process, Signal, Stack, program, text, until};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use reqwest::Method;
use serde_json::{Map, Value, json};

use super::{
    super::{
        app::AppServer,
        command_line::{help_of, settings_of},
        read_json, release_folder,
        restore::{COUNTER, with_counter},
        stdout_of, stored,
    },
    RELEASE, on_debians_nats, released_file, released_holdfast, repository,
};

const YEAR_2100: u64 = 4_102_444_800;

/// The ports are below those that other tests hand out, since a stored sandbox keeps its own.
fn settings(first_port: u16) -> String {
    let template = |name: &str, method: &str| {
        format!(
            "sandboxes.templates.{name} = {{ command = ['{COUNTER}'], ports.web = 8080, methods = ['{method}'] }}\n"
        )
    };
    let periods = [
        "log.retention",
        "heartbeat.keep_records",
        "heartbeat.session_grace",
        "apps.grace",
        "apps.connection_timeout",
        "sandboxes.free_after",
    ];
    periods.map(|key| format!("{key} = '10years'\n")).concat()
        + &format!("sandboxes.process.ports = [{first_port}, {}]\n", first_port + 9)
        + &template("saved", "filesystem")
        + &template("frozen", "pause")
}

/// The same claims under the same key, with a later expiry.
fn lasting(stack: &Stack, jwt: &str) -> String {
    let key = text(&read_json(stack.dir().join("secrets.json"))["signing_key"]);
    let mut validation = Validation::new(Algorithm::HS256);
    validation.validate_aud = false;
    let decoding = DecodingKey::from_secret(key.as_bytes()).unwrap();
    let mut claims = jsonwebtoken::decode::<Value>(jwt, &decoding, &validation).unwrap().claims;
    for expiry in ["/exp", "/scope/until"] {
        claims.pointer_mut(expiry).into_iter().for_each(|time| *time = YEAR_2100.into());
    }
    let encoding = EncodingKey::from_secret(key.as_bytes()).unwrap();
    jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &encoding).unwrap()
}

async fn log_ends_with(api: &Api, session: &str, kind: &str) {
    until(kind, async || api.kinds(session).await.last().is_some_and(|last| last == kind)).await;
}

/// Returns the ids, tokens and cursors that the release handed out.
async fn fill(stack: &Stack, double: &Double) -> Value {
    let (admin, ann) = (stack.admin(), stack.user("ann").await);
    let mut facts = json!({
        "admin_token": lasting(stack, &admin.token),
        "ann_token": lasting(stack, &ann.token),
        "revoked_token": lasting(stack, &stack.user("bob").await.token),
        "messages": ["first", { "big": u64::MAX, "text": "zoë 😀 \0" }, null],
    });
    admin.post("/revocations", json!({ "user": "bob" })).await.ok();

    let create = ann.request(Method::POST, "/sessions").header("idempotency-key", "chat");
    let chat = text(&Answer::to(create.json(&json!({ "client_type": "web" }))).await.ok()["id"]);
    let ticket = ann.post(&format!("/sessions/{chat}/tickets"), json!({})).await.ok();
    let link = ann.connect(&chat).await;
    (facts["ticket"], facts["hello_cursor"]) =
        (lasting(stack, &text(&ticket["ticket"])).into(), json!(link.cursor));
    for data in facts["messages"].as_array().unwrap() {
        ann.publish(&chat, data.clone()).await;
    }
    link.close(1000).await;
    log_ends_with(&ann, &chat, "link.closed").await;
    facts["chat"] = chat.into();

    for name in ["saved", "frozen"] {
        let counter = Counter::from_template(&ann, name).await;
        counter.write("note", &format!("the note of {name}")).await;
        counter.write("~/.profile", "at home").await;
        counter.ask("pause").await.ok();
        log_ends_with(&ann, &counter.session, "sandbox.paused").await;
        facts[name] = counter.session.into();
    }
    let tickets = format!("/sessions/{}/sandbox/ports/web/tickets", text(&facts["saved"]));
    let path = text(&ann.post(&tickets, json!({})).await.ok()["path"]);
    facts["proxy_path"] = format!("/proxy/{}/web/", lasting(stack, path.split('/').nth(2).unwrap())).into();

    let with_task = ann.new_session().await;
    double.offer_file("report.txt", "the report");
    double.say("write a report", "It is written 😀");
    double.finish("write a report");
    let request = json!({ "prompt": "write a report", "artifacts": ["report.txt"] });
    facts["task"] = ann.post(&format!("/sessions/{with_task}/tasks"), request).await.ok()["id"].take();
    log_ends_with(&ann, &with_task, "task.completed").await;
    facts["with_task"] = with_task.into();

    // The app's link is lost, and it has its grace to come back in.
    let (mut server, with_app) = (AppServer::register(stack).await, ann.new_session().await);
    let (link, path) = server.start(&ann, &with_app).await;
    drop(link);
    until("the app's grace", async || {
        let kinds = ann.kinds(&with_app).await;
        ["link.closed", "app.grace_period"].iter().all(|kind| kinds.iter().any(|it| it == kind))
    })
    .await;
    (facts["with_app"], facts["app_path"], facts["app_key"]) =
        (with_app.into(), path.into(), server.key.into());
    facts
}

/// Adds what the release says of its stack.
async fn describe(stack: &Stack, facts: &mut Value) {
    let (admin, task) = (stack.admin(), text(&facts["task"]));
    let mut paths = vec![
        "/sessions".into(),
        "/apps".into(),
        format!("/tasks/{task}"),
        format!("/tasks/{task}/artifacts/1"),
    ];
    for session in ["chat", "saved", "frozen", "with_task", "with_app"].map(|name| text(&facts[name])) {
        facts["histories"][&session] = admin.history(&session).await.into();
        paths.extend(["links", "tasks", "apps"].map(|part| format!("/sessions/{session}/{part}")));
    }
    for path in paths {
        facts["answers"][&path] = admin.get(&path).await.ok();
    }
    let described = read_json(stack.dir().join("stack.json"));
    let pointers = described.as_object().unwrap().iter().flat_map(|(name, value)| {
        let below =
            value.as_object().into_iter().flat_map(Map::keys).map(move |key| format!("/{name}/{key}"));
        below.chain([format!("/{name}")])
    });
    facts["stack_fields"] = pointers.collect();
}

async fn dump_database(stack: &Stack) -> String {
    let put_off = "UPDATE revocations SET written_at = '2100-01-01'; UPDATE idempotency_keys SET created_at = '2100-01-01'";
    sqlx::raw_sql(put_off).execute(&stack.postgres().await).await.unwrap();
    // `replicas` has the name of this host.
    let options = ["--no-owner", "--exclude-table-data=replicas", &stack.info.servers["postgres"]];
    let dump = stdout_of(Process::command(program("pg_dump")).args(options));
    // Not every psql knows `\restrict`.
    let is_needed = |line: &&str| {
        !line.is_empty() && !["--", r"\restrict", r"\unrestrict"].iter().any(|it| line.starts_with(it))
    };
    dump.lines().filter(is_needed).flat_map(|line| [line, "\n"]).collect()
}

/// A sandbox's `run.N` link names the boot that its processes belong to. Any other machine has another.
fn forget_boot(folder: &Path) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            forget_boot(&entry.path());
        } else if let Ok(target) = fs::read_link(entry.path()) {
            let (_boot, process) = target.to_str().unwrap().split_once(' ').unwrap();
            fs::remove_file(entry.path()).unwrap();
            symlink(format!("another-boot {process}"), entry.path()).unwrap();
        }
    }
}

async fn store_stack(into: &Path, first_port: u16) {
    let (double, settings, holdfast) = (Double::start().await, settings(first_port), released_holdfast());
    let agent = format!("agents.claw = {{ url = '{}', token = '{}' }}", double.url(), double.token());
    let launch = |root: &Path| with_counter(on_debians_nats(&released_holdfast()), root);
    let mut stack = Stack::start_with(1, &format!("{agent}\n{settings}"), launch).await;
    let mut facts = fill(&stack, &double).await;
    describe(&stack, &mut facts).await;
    facts["nats_version"] = stack.nats().await.server_info().version.into();

    let released = |arguments: &[&str]| {
        stdout_of(Process::command(&holdfast).args(arguments).arg("--dir").arg(stack.dir()))
    };
    fs::write(into.join("log.jsonl"), released(&["log", "export"])).unwrap();
    fs::write(into.join("database.sql"), dump_database(&stack).await).unwrap();
    fs::write(into.join("facts.json"), format!("{facts:#}\n")).unwrap();
    fs::write(into.join("holdfast.toml"), settings).unwrap();

    stack.up.signal(Signal::INT);
    assert!(stack.up.exit().await.success());
    stdout_of(Process::command(&holdfast).args(["down", "--dir"]).arg(stack.dir()));
    forget_boot(&stack.dir().join("sandboxes"));
    let mut tar = Command::new("tar");
    tar.args(["--sort=name", "--owner=0", "--group=0", "--numeric-owner", "-czf"])
        .arg(into.join("folder.tar.gz"));
    stdout_of(tar.args(["secrets.json", "nats", "sandboxes"]).current_dir(stack.dir()));
}

fn store_contract(into: &Path) {
    let holdfast = released_holdfast();
    fs::write(into.join("help.txt"), help_of(&holdfast, &[])).unwrap();
    fs::write(into.join("defaults.toml"), stdout_of(Process::command(&holdfast).arg("config"))).unwrap();
    let keys: String = settings_of(&holdfast, "").into_iter().map(|key| key + "\n").collect();
    fs::write(into.join("settings.txt"), keys).unwrap();

    let listing = ["ls-tree", "--name-only", &format!("{RELEASE}:proto-schemas")];
    let names = stdout_of(Command::new("git").args(listing).current_dir(repository()));
    let schema =
        |name: &str| serde_json::from_str::<Value>(&released_file(&format!("proto-schemas/{name}"))).unwrap();
    let schemas: Value = names.lines().map(|name| (name, schema(name))).collect();
    fs::write(into.join("schemas.json"), format!("{schemas}\n")).unwrap();
}

#[tokio::test]
async fn a_stack_that_the_release_has_just_made_is_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, first_port) = match std::env::var_os("WRITE_RELEASE") {
        Some(_) => (release_folder(), 11000),
        None => (scratch.path().to_owned(), 11010),
    };
    store_contract(&folder);
    for name in ["help.txt", "defaults.toml", "settings.txt", "schemas.json"] {
        let (made, kept) = (fs::read(folder.join(name)), fs::read(release_folder().join(name)));
        assert!(made.unwrap() == kept.unwrap(), "release/{name} is not what the release gives");
    }
    store_stack(&folder, first_port).await;
    stored::check_all_is_whole(&folder).await;
    stored::check_export_imports(&folder).await;
}
