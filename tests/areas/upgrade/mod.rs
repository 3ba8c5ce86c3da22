//! The release keeps working: what it stored, what it offered, and its services beside today's.
//!
//! `release/` was written by `long::recipe`, with the release's own binary. Only the tests in `long` need that.

mod app;
mod command_line;
mod long;
mod restore;
mod schemas;
mod stored;

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

fn release_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("areas/upgrade/release")
}

fn read(path: PathBuf) -> String {
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn read_json(path: PathBuf) -> Value {
    serde_json::from_str(&read(path)).unwrap()
}

#[track_caller]
fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_none_gone(released: &BTreeSet<String>, today: &BTreeSet<String>) {
    let gone = Vec::from_iter(released.difference(today).map(String::as_str));
    assert!(gone.is_empty(), "the release had these, and today's build has not:\n{}", gone.join("\n"));
}
