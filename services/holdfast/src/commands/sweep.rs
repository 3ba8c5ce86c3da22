use anyhow::ensure;
use holdfast_protocol::{
    sandbox::{Finding, Sweep},
    to_json,
};

use super::{Target, print, progress::waiting};

#[derive(clap::Args)]
pub struct Args {
    /// Report what would be done, and do nothing
    #[arg(long)]
    dry_run: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Args { dry_run, json, target }: Args) -> anyhow::Result<()> {
    let report = waiting("Sweeping", target.client()?.sweep(Sweep { dry_run })).await?;
    if json {
        print(to_json(&report))?;
    } else {
        for Finding { action, subject, error } in &report.findings {
            print(format_args!(
                "{action}  {subject}{}",
                error.as_ref().map(|error| format!("  FAILED: {error}")).unwrap_or_default()
            ))?;
        }
        let found = report.findings.len() as u64 + report.findings_left_out;
        let (rows, objects, done) =
            (report.rows_checked, report.objects_checked, if dry_run { "; nothing was changed" } else { "" });
        print(format_args!(
            "Awake rows: {rows}. Sandboxes and snapshots: {objects}. Findings: {found}{done}."
        ))?;
    }
    ensure!(report.findings.iter().all(|finding| finding.error.is_none()), "part of the sweep failed");
    Ok(())
}
