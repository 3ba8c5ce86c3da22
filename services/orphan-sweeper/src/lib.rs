//! orphan-sweeper is the backstop.
//!
//! An **orphan** is a sandbox that is awake while no controller watches it. A **leak** is a sandbox or
//! snapshot of this deployment that no row accounts for. Everyday sleep and clean-up belong to
//! snapshot-controller, and in a healthy deployment a sweep finds nothing.

mod leaks;
mod orphans;

use holdfast_bus::Replica;
use holdfast_protocol::sandbox::{Finding, Sweep, SweepAction, SweepReport};
use holdfast_sandbox_driver::Driver;
use holdfast_service::{Backends, Service, health, reconcile::until_it_works};
use tokio::sync::Mutex;

pub const SERVICE: Service = Service {
    name: "orphan-sweeper",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

const PAGE: u32 = 200;
const MAX_FINDINGS: usize = 1000;

async fn run(backends: Backends) -> anyhow::Result<()> {
    let work = async {
        // One sweep at a time here. Those of other replicas are harmless, since each step is fenced.
        let driver = Mutex::new(Driver::new(&backends).await?);
        let sweep = async |request| Box::pin(sweep(&*driver.lock().await, request)).await;
        let on_schedule = async {
            loop {
                until_it_works("the sweep", || sweep(Sweep::default())).await;
                tokio::time::sleep(backends.settings.sweeper.interval).await;
            }
        };
        backends.set_serving();
        tokio::select! {
            ended = backends.bus.answer(Replica::Any, &sweep) => Ok(ended?),
            never = on_schedule => never,
        }
    };
    health::serve_worker(&backends, backends.settings.sweeper.listen, work).await
}

#[tracing::instrument(skip_all, fields(dry_run))]
async fn sweep(driver: &Driver, Sweep { dry_run }: Sweep) -> anyhow::Result<SweepReport> {
    let mut report = Report(SweepReport { dry_run, ..SweepReport::default() });
    orphans::settle(driver, &mut report).await?;
    leaks::remove(driver, &mut report).await?;
    let SweepReport { rows_checked, objects_checked, findings, .. } = &report.0;
    tracing::info!(dry_run, rows_checked, objects_checked, findings = findings.len(), "swept");
    Ok(report.0)
}

struct Report(SweepReport);

impl Report {
    /// Carries out `remedy` unless this is a dry run. A failure is noted, and the sweep goes on.
    async fn act<T>(
        &mut self,
        action: SweepAction,
        subject: impl ToString,
        remedy: impl Future<Output = anyhow::Result<T>>,
    ) {
        let error = if self.0.dry_run { None } else { remedy.await.err() };
        self.note(action, subject, error);
    }

    fn note(&mut self, action: SweepAction, subject: impl ToString, error: Option<anyhow::Error>) {
        let (subject, error) = (subject.to_string(), error.map(|error| error.to_string()));
        tracing::warn!(subject, error, dry_run = self.0.dry_run, "{action}");
        if self.0.findings.len() < MAX_FINDINGS {
            self.0.findings.push(Finding { action, subject, error });
        } else {
            self.0.findings_left_out += 1;
        }
    }
}
