//! The fault campaign: a cluster of real processes, traffic, seeded faults, a history and its checker.

mod campaign;
mod checker;
mod cluster;
mod faults;
mod history;
mod inspect;
mod plan;
mod traffic;
mod workload;

use std::{
    env,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Command, ExitCode},
    time::Duration,
};

use anyhow::Context;
use clap::Parser;

#[derive(Parser)]
#[command(about)]
struct Options {
    /// Fixes the faults and the clients' choices, but not how they interleave. By default a random one.
    #[arg(long)]
    seed: Option<u64>,
    #[arg(long, default_value_t = 520)]
    faults: usize,
    /// The time over which the faults are spread.
    #[arg(long, default_value = "30m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// A new folder for the history and the logs. By default a temporary one, kept only after a failure.
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Judge the history of an earlier run, and run nothing.
    #[arg(long, value_name = "HISTORY")]
    judge: Option<PathBuf>,
    #[arg(long, hide = true)]
    confined: bool,
    #[arg(long, hide = true)]
    workload: bool,
}

fn main() -> anyhow::Result<ExitCode> {
    let options = Options::parse();
    if options.workload {
        workload::serve()?;
        return Ok(ExitCode::SUCCESS);
    }
    let passed = match &options.judge {
        Some(path) => judge(path)?,
        None if options.confined => run(&options)?,
        None => return Err(confine()),
    };
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Starts again in namespaces of its own. So ports can be fixed, traffic and the small disk stay private,
/// and every process ends with the run however that ends.
fn confine() -> anyhow::Error {
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.args(["--map-current-user", "--keep-caps"]);
    }
    // The shell stays as process 1, to reap the sandboxes of controllers that were killed.
    let init = r#"PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && "$@"; exit $?"#;
    command.args(["--net", "--pid", "--mount-proc", "--kill-child", "sh", "-c", init, "sh"]);
    command.args(env::current_exe()).arg("--confined").args(env::args_os().skip(1));
    anyhow::Error::from(command.exec()).context("the campaign needs Linux, and unshare from util-linux")
}

fn run(options: &Options) -> anyhow::Result<bool> {
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let dir = match &options.dir {
        Some(dir) => {
            std::fs::create_dir(dir).with_context(|| format!("making {}", dir.display()))?;
            dir.canonicalize()?
        }
        None => tempfile::Builder::new().prefix("holdfast-soak-").tempdir()?.keep(),
    };
    let (faults, duration) = (options.faults, humantime::format_duration(options.duration));
    println!("soak --seed {seed} --faults {faults} --duration '{duration}', in {}", dir.display());

    tokio::runtime::Runtime::new()?.block_on(campaign::run(&dir, seed, faults, options.duration))?;
    let passed = judge(&dir.join(history::FILE))?;
    if passed && options.dir.is_none() {
        std::fs::remove_dir_all(dir)?;
    }
    Ok(passed)
}

fn judge(path: &std::path::Path) -> anyhow::Result<bool> {
    let verdict = checker::judge(&history::read(path)?);
    print!("{verdict}");
    Ok(verdict.violations.is_empty())
}
