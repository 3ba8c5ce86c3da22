//! `holdfast down`: ends what an `up` leaves running.

use std::path::PathBuf;

use anyhow::ensure;
use holdfast_provider_process::{Config, ProcessProvider};
use holdfast_sandbox::{Observed, Provider, SandboxName};

use super::{folder::Folder, process};
use crate::{commands::print, stack::DEFAULT_DIR};

#[derive(clap::Args)]
pub struct Args {
    /// The folder of the `holdfast up`
    #[arg(long, env = "HOLDFAST_DIR", default_value = DEFAULT_DIR)]
    dir: PathBuf,
}

pub async fn run(Args { dir }: Args) -> anyhow::Result<()> {
    ensure!(dir.join("run").is_dir(), "no `holdfast up` has run in {}", dir.display());
    let folder = Folder::open(&dir)?;
    process::end_strays(&folder).await?;
    let live = live_sandboxes(&folder).await?;
    for (provider, name) in &live {
        provider.halt(name).await?;
    }
    print(format_args!(
        "Sandboxes ended: {}. The next `holdfast up` starts them on their files when they are used.",
        live.len()
    ))
}

/// The process sandboxes in the stack's own folder that are running or frozen.
pub(super) async fn live_sandboxes(folder: &Folder) -> anyhow::Result<Vec<(ProcessProvider, SandboxName)>> {
    let mut live = Vec::new();
    for deployment in ProcessProvider::deployments_in(&folder.sandboxes())? {
        let provider = ProcessProvider::new(deployment, Config::new(folder.sandboxes()))?;
        for listed in provider.list().await?.sandboxes {
            if matches!(provider.inspect(&listed.name).await?, Observed::Running(_) | Observed::Frozen) {
                live.push((provider.clone(), listed.name));
            }
        }
    }
    Ok(live)
}
