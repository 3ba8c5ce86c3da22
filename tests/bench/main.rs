//! `./dev bench [NAME...]`. `docs/performance.md` has the figures and what they mean.

mod agent_wake;
mod app_recovery;
mod contender;
mod costs;
mod events;
mod exec;
mod fan_out;
mod figures;
mod history;
mod hostile;
mod idle_links;
mod jetstream;
mod keepalive;
mod load;
mod meter;
mod neighbours;
mod relay;
mod resume;
mod scale_out;
mod sleeping;
mod socket_io;
mod sync;
mod wake;

use std::process::ExitCode;

use futures_util::future::LocalBoxFuture;

type Benchmark = fn() -> LocalBoxFuture<'static, ()>;

const BENCHMARKS: [(&str, Benchmark); 16] = [
    ("idle-links", || Box::pin(idle_links::run())),
    ("events", || Box::pin(events::run())),
    ("scale-out", || Box::pin(scale_out::run())),
    ("history", || Box::pin(history::run())),
    ("neighbours", || Box::pin(neighbours::run())),
    ("sync", || Box::pin(sync::run())),
    ("fan-out", || Box::pin(fan_out::run())),
    ("relay", || Box::pin(relay::run())),
    ("resume", || Box::pin(resume::run())),
    ("sleeping", || Box::pin(sleeping::run())),
    ("wake", || Box::pin(wake::run())),
    ("exec", || Box::pin(exec::run())),
    ("agent-wake", || Box::pin(agent_wake::run())),
    ("app-recovery", || Box::pin(app_recovery::run())),
    ("keepalive", || Box::pin(keepalive::run())),
    ("costs", || Box::pin(costs::run())),
];

/// On one thread, so that the load takes as little as it can from the contenders.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (named, names) = (Vec::from_iter(std::env::args().skip(1)), BENCHMARKS.map(|(name, _)| name));
    if let Some(unknown) = named.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("There is no benchmark named {unknown}. There are: {}", names.join(" "));
        return ExitCode::from(2);
    }
    holdfast_service::raise_file_limit();
    for (name, run) in BENCHMARKS {
        if named.is_empty() || named.iter().any(|wanted| wanted == name) {
            println!("== {name}");
            run().await;
        }
    }
    ExitCode::SUCCESS
}
