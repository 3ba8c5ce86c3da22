//! What a service's binary needs: start, health, shutdown, the reconcile loop and the outbox relay.
//!
//! A service is a [`Service`] value, and its `main` is one call.

mod backends;
pub mod callback;
pub mod health;
pub mod http;
mod outbox;
pub mod reconcile;
pub mod requests;
pub mod scheduler;
pub mod shutdown;

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser};
use futures_util::future::LocalBoxFuture;
use holdfast_settings::{self as settings, Settings};
use holdfast_telemetry as telemetry;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use crate::backends::Backends;

/// Much of what a gateway allocates is freed on another thread, which is glibc's slow path.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The exit code for settings that no restart will mend.
pub const EXIT_BAD_SETTINGS: u8 = 2;

#[derive(Clone, Copy)]
pub struct Service {
    pub name: &'static str,
    pub about: &'static str,
    /// Runs until `Backends::stopping` is cancelled, and then winds down.
    pub run: fn(Backends) -> LocalBoxFuture<'static, anyhow::Result<()>>,
}

#[derive(Parser)]
#[command(version)]
#[group(skip)]
pub struct Args {
    /// The settings file. Variables such as HOLDFAST_LOG__RETENTION override it.
    #[arg(long, env = "HOLDFAST_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
}

impl Service {
    /// The whole of a service's own binary.
    pub fn main(self) -> ExitCode {
        let probe = clap::arg!(--probe <ADDRESS> "Only ask whether the replica at this address is ready")
            .value_parser(clap::value_parser!(std::net::SocketAddr));
        let matches = Args::command().name(self.name).about(self.about).arg(probe).get_matches();
        if let Some(&address) = matches.get_one("probe") {
            return self.exit_code(health::probe(address));
        }
        self.serve(&Args::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
    }

    pub fn serve(self, args: &Args) -> ExitCode {
        self.exit_code(self.try_serve(args))
    }

    fn exit_code(self, outcome: anyhow::Result<()>) -> ExitCode {
        let Err(error) = outcome else { return ExitCode::SUCCESS };
        eprintln!("{}: {error:#}", self.name);
        if error.is::<settings::Error>() { EXIT_BAD_SETTINGS.into() } else { ExitCode::FAILURE }
    }

    fn try_serve(self, args: &Args) -> anyhow::Result<()> {
        let settings = Settings::load(args.config.as_deref())?;
        raise_file_limit();
        let runtime = tokio::runtime::Runtime::new()?;
        let telemetry =
            runtime.block_on(async { telemetry::start(self.name, settings.telemetry.json_logs) })?;
        let outcome = runtime.block_on(async {
            let backends = Backends::new(self.name, settings).await?;
            tokio::select! {
                outcome = (self.run)(backends.clone()) => outcome,
                never = backends.run_common_tasks(self.name) => match never {},
            }
        });
        telemetry.flush();
        runtime.shutdown_background();
        outcome
    }
}

/// The usual soft limit of 1,024 files would be the limit on links.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
