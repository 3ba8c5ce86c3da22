//! The conformance suite, on the operator's own engine or account.

use std::sync::Arc;

use holdfast_sandbox::{
    DeploymentId, Spec,
    cloud::{Ledger, MemoryLedger},
    conformance::{CaseReport, Outcome, Suite, python_counter, remove_all},
};
use holdfast_sandbox_driver::ConfiguredProvider;
use holdfast_service::shutdown;
use holdfast_settings::{ProviderKind, Settings};
use reqwest::Client;
use tokio_util::sync::CancellationToken;

use super::Report;
use crate::commands::print;

/// No database draws this id, so the doctor sees no deployment's sandboxes and no sweeper sees its own. Every
/// run has the same, so that each removes what a killed one left.
const DEPLOYMENT: &str = "doctor";
/// The template whose image is preferred.
const TEMPLATE: &str = "doctor";

struct Plan {
    sites: Vec<ConfiguredProvider>,
    counter: Spec,
    http: Client,
    interrupted: CancellationToken,
}

pub async fn check(settings: &Settings, name: &str, report: &mut Report) {
    let remedy = "docs/providers.md and docs/cloud-providers.md list what each provider needs";
    let Some(plan) = report.step(&format!("the settings of {name}"), plan(settings, name), remedy) else {
        return;
    };
    for site in &plan.sites {
        let reached = remove_all(&*site.provider, "").await;
        if report.step(&format!("{site} answers"), reached, "check its address and its credentials").is_none()
        {
            continue;
        }
        let suite = Suite { provider: &*site.provider, counter: &plan.counter, http: &plan.http };
        if plan.interrupted.run_until_cancelled(run(suite, report)).await.is_none() {
            report.step("the remaining checks", Err::<(), _>("interrupted"), "removing what they made");
        }
        let removed = remove_all(&*site.provider, "").await;
        report.step(&format!("nothing is left at {site}"), removed, "run this again to remove it");
        if plan.interrupted.is_cancelled() {
            break;
        }
    }
}

fn plan(settings: &Settings, name: &str) -> anyhow::Result<Plan> {
    let (all, names) = (&settings.sandboxes, ProviderKind::ALL.map(ProviderKind::as_str));
    let Some(kind) = ProviderKind::ALL.into_iter().find(|kind| kind.as_str() == name) else {
        anyhow::bail!("there is no such provider; there are {}", names.join(", "));
    };
    let mut templates = all.templates.get(TEMPLATE).into_iter().chain(all.templates.values());
    let Some(template) = templates.find(|template| template.provider == kind) else {
        anyhow::bail!("no template has provider = {name:?}, so there is nothing to start");
    };
    let ledger: Arc<dyn Ledger> = Arc::new(MemoryLedger::default());
    Ok(Plan {
        sites: ConfiguredProvider::all_of(all, kind, &DeploymentId::new(DEPLOYMENT)?, &ledger)?,
        counter: python_counter(template),
        http: all.tls.client()?.clone(),
        interrupted: shutdown::on_signal()?,
    })
}

async fn run(suite: Suite<'_>, report: &mut Report) {
    for (index, case) in suite.cases().enumerate() {
        let CaseReport { name, outcome, .. } = case.await;
        let name = name.replace('_', " ");
        match outcome {
            Outcome::Passed => drop(report.step(&name, Ok::<_, String>(()), "")),
            Outcome::Skipped(why) => drop(print(format_args!("skipped {name}: {why}"))),
            // The first only starts a sandbox and reaches it, and all the others need that.
            Outcome::Failed(why) if index == 0 => {
                let remedy = format!(
                    "the image must exist and have python3; a template named {TEMPLATE} can name another"
                );
                report.step(&name, Err::<(), _>(why), &remedy);
                return;
            }
            Outcome::Failed(why) => {
                report.step(
                    &name,
                    Err::<(), _>(why),
                    "Holdfast relies on this; if it fails again, please report it",
                );
            }
        }
    }
}
