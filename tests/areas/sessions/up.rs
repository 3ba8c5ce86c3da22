//! `holdfast up` itself.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
};

use holdfast_tests::{Process, Signal, Stack, binary, is_alive, program};
use serde_json::{Value, json};

#[tokio::test]
async fn stack_json_is_private_and_current_and_a_signal_stops_everything() {
    let mut stack = Stack::start(2, "\u{feff}# Saved on Windows\r\n[log]\r\nretention = \"1h\"\r\n").await;
    let file = stack.dir().join("stack.json");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let written: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    assert_eq!(written["url"], written["gateways"][0]);
    for (name, count) in [
        ("ws-gateway", 2),
        ("heartbeat", 1),
        ("log-keeper", 1),
        ("snapshot-controller", 1),
        ("orphan-sweeper", 1),
        ("keepalive-manager", 1),
        ("wolf-health", 1),
        ("nats", 1),
        ("redis", 1),
        ("postgres", 1),
    ] {
        assert_eq!(written["processes"][name].as_array().unwrap().len(), count);
    }

    let rival = stack.cli(&["up", "--port", "0"]).output().unwrap();
    assert!(String::from_utf8_lossy(&rival.stderr).contains("another `holdfast up` is running"));
    let port = stack.info.url.rsplit(':').next().unwrap();
    let neighbour =
        stack.cli(&["up", "--port", port]).env("HOLDFAST_DIR", stack.scratch("other")).output().unwrap();
    assert!(String::from_utf8_lossy(&neighbour.stderr).contains(&format!("cannot use port {port}")));

    for signal in [Signal::INT, Signal::TERM] {
        stack.crash("heartbeat", 0).await;
        let pids = stack.all_pids();
        assert!(pids.iter().copied().all(is_alive));
        stack.up.signal(signal);
        assert!(stack.up.exit().await.success());
        assert!(!pids.into_iter().any(is_alive) && !file.exists());
        stack.start_again().await;
    }
}

async fn survives_kill_9(mut stack: Stack) {
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let cursor = ann.publish(&session, json!("seen")).await;
    ann.publish(&session, json!("missed")).await;
    let strays = stack.all_pids();

    stack.up.signal(Signal::KILL);
    stack.start_again().await;
    assert!(!strays.into_iter().any(is_alive));
    assert_eq!(ann.resume(&session, &cursor).await.data().await, "missed");
}

#[tokio::test]
async fn a_second_up_after_kill_9_finds_all_data_and_leaves_no_stray() {
    // Closed to other users, as a home folder is. Under root, Postgres must still find its way in.
    let stack = Stack::start_with(1, "", |root| {
        fs::set_permissions(root, fs::Permissions::from_mode(0o700)).unwrap();
        Process::command(binary("holdfast"))
    });
    survives_kill_9(stack.await).await;
}

#[tokio::test]
async fn so_it_does_for_an_ordinary_user() {
    let stack = Stack::start_with(1, "", |root| {
        let installed = root.join("holdfast");
        if !installed.exists() {
            // By another process: a file that this one had open for writing could be refused as busy.
            let mut copy = Process::command("cp");
            assert!(
                copy.args([binary("holdfast"), program("nats-server")]).arg(root).status().unwrap().success()
            );
        }
        let mut command = Process::command(installed);
        command.env("PATH", format!("{}:/usr/local/bin:/usr/bin:/bin", root.display()));
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(root, Some(65534), Some(65534)).unwrap();
            command.uid(65534).gid(65534);
        }
        command
    });
    survives_kill_9(stack.await).await;
}

#[test]
fn a_bad_settings_file_is_named_before_anything_starts() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("bad.toml"), "[heartbeat]\nping_interval = \"soon\"\n").unwrap();
    for (program, args) in
        [("holdfast", &["up"][..]), ("holdfast", &["serve", "heartbeat"]), ("ws-gateway", &[])]
    {
        let output = Process::command(binary(program))
            .args(args)
            .args(["--config", "bad.toml"])
            .current_dir(&folder)
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains(r#"heartbeat.ping_interval in bad.toml: "soon" is not a duration"#), "{said}");
        assert_eq!(output.status.code(), Some(2));
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    let unset = Process::command(binary("heartbeat")).output().unwrap();
    assert!(String::from_utf8_lossy(&unset.stderr).contains("postgres.url: not set"));
}
