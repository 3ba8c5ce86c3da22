//! What is particular to local processes.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use holdfast_sandbox::conformance::eventually;
use holdfast_sandbox::{Observed, Spec};
use procfs::process::Process;

use crate::providers::fixture::{Fixture, sandbox, snapshot};

fn folder(fixture: &Fixture, name: &str) -> PathBuf {
    fixture.root.as_ref().unwrap().path().join("test.sandbox").join(name)
}

fn state(pid: i32) -> Option<char> {
    Process::new(pid).and_then(|process| process.stat()).ok().map(|stat| stat.state)
}

/// Runs a script as the sandbox `a`, and returns the numbers on the first line of its output.
async fn run_script(fixture: &Fixture, script: &str) -> Vec<i32> {
    let spec = Spec { command: ["bash", "-c", script].map(String::from).into(), ..Spec::default() };
    fixture.provider.create(&sandbox("a"), &spec, None).await.unwrap();
    let output = || fs::read_to_string(folder(fixture, "a").join("output.log"));
    eventually("a line of output", || async { Ok(output()?.contains('\n')) }).await.unwrap();
    output().unwrap().lines().next().unwrap().split(' ').map(|word| word.parse().unwrap()).collect()
}

#[tokio::test]
async fn the_environment_holds_only_what_is_promised() {
    let mut fixture = Fixture::process();
    fixture.spec.env.insert("MODE".into(), "demo".into());
    fixture.spec.ports.insert("dev-server".into(), 3000);
    let counter = fixture.start(&sandbox("a"), None).await;

    let environment = counter.get("files//proc/self/environ").await.unwrap().unwrap();
    let mut names =
        Vec::from_iter(environment.split_terminator('\0').map(|pair| pair.split_once('=').unwrap().0));
    names.sort_unstable();
    assert_eq!(names, ["HOME", "MODE", "PATH", "PORT_DEV_SERVER", "PORT_WEB"]);
    assert_ne!(counter.get("env/PORT_WEB").await.unwrap(), counter.get("env/PORT_DEV_SERVER").await.unwrap());
}

#[tokio::test]
async fn signals_reach_children_in_groups_of_their_own_and_leave_no_zombie() {
    let (fixture, name) = (Fixture::process(), sandbox("a"));
    let pids = run_script(&fixture, "set -m; sleep 100 & set +m; echo $$ $!; wait").await;

    fixture.provider.freeze(&name).await.unwrap();
    assert!(pids.iter().all(|&pid| state(pid) == Some('T')));
    fixture.provider.resume(&name).await.unwrap();
    assert!(pids.iter().all(|&pid| matches!(state(pid), Some('R' | 'S' | 'D'))));

    fixture.provider.terminate(&name).await.unwrap();
    assert!(pids.iter().all(|&pid| matches!(state(pid), None | Some('Z' | 'X'))));
    eventually("our child to be reaped", || async { Ok(state(pids[0]).is_none()) }).await.unwrap();
}

#[tokio::test]
async fn what_an_exited_command_left_running_is_ended_by_a_restart() {
    let (fixture, name) = (Fixture::process(), sandbox("a"));
    let pids =
        run_script(&fixture, "sleep 100 & echo $!; until [ -e quit ]; do sleep 0.01; done; rm quit").await;
    fs::write(folder(&fixture, "a").join("workspace/quit"), "").unwrap();
    fixture.await_exit(&name).await;
    assert_eq!(state(pids[0]), Some('S'));

    fixture.provider.restart(&name).await.unwrap();
    assert!(matches!(state(pids[0]), None | Some('Z' | 'X')));
}

/// Records a second run of the sandbox `a`, led by the process whose `stat` this is.
fn forge_run(fixture: &Fixture, stat: &str) {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    symlink(format!("{} {stat}", boot.trim()), folder(fixture, "a").join("run.2")).unwrap();
}

#[tokio::test]
async fn a_recycled_pid_is_never_signalled() {
    let (fixture, name) = (Fixture::process(), sandbox("a"));
    fixture.start(&name, None).await.exit().await.unwrap();
    fixture.await_exit(&name).await;
    let mut unrelated = Command::new("setsid").args(["sleep", "100"]).spawn().unwrap();
    let pid = i32::try_from(unrelated.id()).unwrap();
    eventually("its own session", || async { Ok(Process::new(pid)?.stat()?.session == pid) }).await.unwrap();
    // The same pid as the unrelated process, but an earlier start.
    let ours = fs::read_to_string("/proc/1/stat").unwrap();
    forge_run(&fixture, &format!("{pid}{}", &ours[1..]));

    assert_eq!(fixture.provider.inspect(&name).await.unwrap(), Observed::Exited);
    fixture.provider.freeze(&name).await.unwrap();
    fixture.provider.terminate(&name).await.unwrap();

    let afterwards = state(pid);
    unrelated.kill().unwrap();
    unrelated.wait().unwrap();
    assert!(matches!(afterwards, Some('R' | 'S' | 'D')), "{afterwards:?}");
}

#[tokio::test]
async fn a_leader_that_nobody_reaps_has_exited() {
    let (fixture, name) = (Fixture::process(), sandbox("a"));
    fixture.start(&name, None).await.exit().await.unwrap();
    fixture.await_exit(&name).await;
    let mut zombie = Command::new("true").spawn().unwrap();
    let pid = i32::try_from(zombie.id()).unwrap();
    eventually("a zombie", || async { Ok(state(pid) == Some('Z')) }).await.unwrap();
    forge_run(&fixture, &fs::read_to_string(format!("/proc/{pid}/stat")).unwrap());

    assert_eq!(fixture.provider.inspect(&name).await.unwrap(), Observed::Exited);
    fixture.provider.restart(&name).await.unwrap();
    assert_eq!(fixture.resume(&name).await.next().await.unwrap(), 1);
    zombie.wait().unwrap();
}

#[tokio::test]
async fn a_snapshot_is_of_one_instant() {
    let (fixture, saved) = (Fixture::process(), snapshot("a"));
    let script =
        "for i in {1..300}; do : >filler$i; done; echo 0; while :; do echo >>first; echo >>~/second; done";
    run_script(&fixture, script).await;
    eventually("writes", || async { Ok(folder(&fixture, "a").join("home/second").exists()) }).await.unwrap();

    fixture.provider.snapshot(&sandbox("a"), &saved).await.unwrap();
    fixture.provider.terminate(&sandbox("a")).await.unwrap();

    let copy = fixture.start(&sandbox("b"), Some(&saved)).await;
    let first = copy.get("files/first").await.unwrap().unwrap().len();
    let second = copy.get("files/~/second").await.unwrap().unwrap().len();
    assert!((second..=second + 1).contains(&first), "{first} and {second}");
}

#[tokio::test]
async fn links_out_of_the_workspace_are_never_followed() {
    let (fixture, saved, outside) = (Fixture::process(), snapshot("a"), tempfile::tempdir().unwrap());
    fs::write(outside.path().join("private"), "untouched").unwrap();
    fixture.start(&sandbox("a"), None).await;
    let home = folder(&fixture, "a").join("home");
    fs::remove_dir(&home).unwrap();
    symlink(outside.path(), home).unwrap();
    symlink(outside.path(), folder(&fixture, "a").join("workspace/out")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, folder(&fixture, "a").join("workspace/fifo"), 0o600.into())
        .unwrap();

    fixture.provider.snapshot(&sandbox("a"), &saved).await.unwrap();
    fixture.start(&sandbox("b"), Some(&saved)).await;

    for link in ["home", "workspace/out"] {
        assert_eq!(fs::read_link(folder(&fixture, "b").join(link)).unwrap(), outside.path());
    }
    fixture.sweep_and_expect_nothing_left().await;
    assert_eq!(fs::read_to_string(outside.path().join("private")).unwrap(), "untouched");
    assert_eq!(outside.path().read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn a_failed_snapshot_leaves_nothing_and_thaws_the_sandbox() {
    let (fixture, name) = (Fixture::process(), sandbox("a"));
    let counter = fixture.start(&name, None).await;
    counter.put(&format!("folders/{}", "d/".repeat(250)), "").await.unwrap();

    let error = fixture.provider.snapshot(&name, &snapshot("a")).await.unwrap_err();

    assert!(error.to_string().contains("nested"), "{error}");
    assert_eq!(fixture.provider.list().await.unwrap().snapshots, []);
    assert_eq!(counter.next().await.unwrap(), 1);
}
