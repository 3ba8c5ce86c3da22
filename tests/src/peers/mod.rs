//! Starts what Holdfast talks to: Podman, Docker, OpenCode, OpenClaw, the clouds' doubles, and a counter as a workload.
//!
//! [`Counter`] is the client, and `tests/counter/main.rs` lists the routes.

mod clouds;
mod docker;
mod engines;
pub mod image;
mod openclaw;
pub mod opencode;
mod podman;
mod rootless_podman;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

pub use self::clouds::{Clouds, python_package};
pub use self::docker::{Docker, ImageStore};
pub use self::openclaw::Gateway;
pub use self::podman::Podman;
pub use self::rootless_podman::RootlessPodman;
use holdfast_sandbox::{Endpoints, Spec, conformance::Counter};

const COUNTER_SOURCE: &str = include_str!("../../counter/main.rs");

/// A spec that runs the counter on the process provider, with a port named `web`.
pub fn process_counter() -> Result<Spec> {
    let program = counter_program()?.to_str().context("the counter's path is not UTF-8")?.to_owned();
    Ok(Spec { command: vec![program], ports: [("web".into(), 8080)].into(), ..Spec::default() })
}

/// Waits for a counter that speaks plain HTTP.
pub async fn connect_counter(endpoints: &Endpoints) -> Result<Counter> {
    Counter::connect_with(&holdfast_http::plaintext().build()?, endpoints).await
}

/// The counter as a static executable, built on first use and kept beside the running test.
pub fn counter_program() -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    COUNTER_SOURCE.hash(&mut hasher);
    let test = env::current_exe()?;
    let program = test.with_file_name(format!("holdfast-counter-{:016x}", hasher.finish()));
    if !program.exists() {
        // Built aside and moved in, since other tests may be doing the same.
        let scratch = tempfile::tempdir_in(test.parent().context("the test has no folder")?)?;
        fs::write(scratch.path().join("counter.rs"), COUNTER_SOURCE)?;
        run(Command::new("rustc")
            .args(["--edition=2024", "-Ctarget-feature=+crt-static", "-Cstrip=symbols", "--out-dir"])
            .args([scratch.path(), &scratch.path().join("counter.rs")]))?;
        if let Err(error) = fs::hard_link(scratch.path().join("counter"), &program) {
            ensure!(program.exists(), error);
        }
    }
    Ok(program)
}

/// Where the install scripts put things.
pub fn cached(name: &str) -> PathBuf {
    let cache =
        env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cache")));
    cache.unwrap_or_default().join("holdfast").join(name)
}

/// Runs a command to its end and returns its output.
fn run(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("running {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
