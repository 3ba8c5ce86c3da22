//! Deployments, and what an operator does with one.

pub mod collector;
mod compose;
mod edge;
mod images;
mod in_containers;
mod manifests;
mod operations;
mod traffic;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

const SERVICES: [&str; 9] = [
    "ws-gateway",
    "heartbeat",
    "log-keeper",
    "app-lifecycle",
    "task-runner",
    "snapshot-controller",
    "orphan-sweeper",
    "keepalive-manager",
    "wolf-health",
];

fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// Something that `scripts/install-deploy` installs.
fn installed(path: &str) -> PathBuf {
    let path = holdfast_tests::cached("deploy-1").join(path);
    assert!(path.exists(), "{} is missing; `./dev test` installs it", path.display());
    path
}

/// Runs a command, which must succeed, and returns its output.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let (said, complained) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success(),
        "{:?} {:?} failed:\n{said}\n{complained}",
        command.get_program(),
        command.get_args()
    );
    said.trim().to_owned()
}

/// The shipped files, in a place where a test may add to them.
fn copy_of_deploy() -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    let copy =
        "mkdir \"$1/deploy\" && tar -c --exclude='*.env' . | tar -x -C \"$1/deploy\" && chmod -R a+rX \"$1\"";
    run(Command::new("sh")
        .args(["-c", copy, "sh"])
        .arg(root.path())
        .current_dir(repository().join("deploy")));
    root
}
