//! The commands that are clients of a running Holdfast.

pub mod apps;
pub mod config;
pub mod cp;
pub mod doctor;
pub mod exec;
pub mod lobbies;
pub mod log;
pub mod logs;
pub mod migrate;
mod pairs;
pub mod preview;
mod progress;
mod retry;
pub mod revoke;
pub mod run;
pub mod sandbox;
pub mod secrets;
pub mod send;
pub mod sessions;
pub mod sweep;
mod table;
pub mod tail;
mod task_view;
pub mod tasks;
pub mod templates;
pub mod tenants;
mod terminal;
mod text;
pub mod token;
pub mod usage;
pub mod webhooks;

use std::{io::Write, path::PathBuf, time::Duration};

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use holdfast_client::Client;
use holdfast_settings::{self as settings, Settings};

use crate::stack::{DEFAULT_DIR, Stack};

/// Enough for a gateway to be restarted, and little enough for someone who mistyped the address.
const RETRY_FOR: Duration = Duration::from_secs(5);

/// Which Holdfast to talk to, and as whom.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// The folder of a `holdfast up`, whose gateways and admin token are the defaults
    #[arg(long, env = "HOLDFAST_DIR", default_value = DEFAULT_DIR, global = true)]
    dir: PathBuf,
    /// A gateway, or several with commas between
    #[arg(long, env = "HOLDFAST_URL", value_delimiter = ',', requires = "token", global = true)]
    url: Vec<String>,
    /// The token to act with
    #[arg(long, env = "HOLDFAST_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
}

impl Target {
    fn client(self) -> anyhow::Result<Client> {
        // The local admin token is never sent to an address that came from elsewhere.
        let client = match self.token {
            Some(token) if !self.url.is_empty() => Client::new(self.url, token),
            token => {
                let stack = Stack::read(&self.dir)
                    .context("is `holdfast up` running? Else give --dir, or --url and --token")?;
                Client::new(stack.gateways, token.unwrap_or(stack.admin_token))
            }
        };
        Ok(client?.with_patience(RETRY_FOR))
    }
}

/// Where the settings come from, for the commands that go to the servers themselves.
#[derive(clap::Args)]
pub struct Source {
    #[command(flatten)]
    file: holdfast_service::Args,
    /// The folder of a `holdfast up`, whose servers are used if the settings name none
    #[arg(long, env = "HOLDFAST_DIR", default_value = DEFAULT_DIR)]
    dir: PathBuf,
}

impl Source {
    fn settings(&self) -> Result<Settings, settings::Error> {
        let file = self.file.config.as_deref();
        match (Settings::load(file)?, Stack::read(&self.dir)) {
            (settings, Ok(stack)) if settings.postgres.url.is_none() && settings.nats.url.is_none() => {
                let variable =
                    |(name, url): (String, _)| (format!("HOLDFAST_{}__URL", name.to_uppercase()), url);
                Settings::load_with(file, stack.servers.into_iter().map(variable))
            }
            (settings, _) => Ok(settings),
        }
    }
}

/// Unlike `println!`, does not panic when the reader has gone.
pub fn print(line: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// Parses one of an enum's names, and lists them in the help.
fn one_of<T: Copy + Send + Sync + 'static>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    let find = move |text: String| all.iter().copied().find(|it| name(*it) == text).ok_or("not one of them");
    PossibleValuesParser::new(all.iter().map(|it| name(*it))).try_map(find)
}
