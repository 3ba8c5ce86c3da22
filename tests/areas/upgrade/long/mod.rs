//! The tests that run the release's own binary.

mod log_keeper;
mod recipe;
mod rolling;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use holdfast_tests::Process;

use super::{restore::first_on_path, stdout_of};

const RELEASE: &str = "b9d45a9";

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn released_holdfast() -> PathBuf {
    let path = holdfast_tests::cached(&format!("release-{RELEASE}/holdfast"));
    assert!(path.exists(), "the release is not built; run scripts/install-release");
    path
}

/// The release's `up` runs the first nats-server on its `PATH`. Its users have Debian's.
fn on_debians_nats(holdfast: &Path) -> Command {
    first_on_path(Process::command(holdfast), "/usr/sbin".into())
}

fn released_file(path: &str) -> String {
    stdout_of(Command::new("git").args(["show", &format!("{RELEASE}:{path}")]).current_dir(repository()))
}
