//! `./dev bench [NAME]`. `docs/performance.md` has the figures and what they mean.

mod agent_wake;
mod app_recovery;
mod costs;
mod idle_links;
mod keepalive;
mod wake;

const NAMES: [&str; 6] = ["idle-links", "costs", "wake", "agent-wake", "app-recovery", "keepalive"];

#[tokio::main]
async fn main() {
    let named = Vec::from_iter(std::env::args().skip(1));
    for name in if named.is_empty() { NAMES.map(String::from).into() } else { named } {
        match name.as_str() {
            "idle-links" => idle_links::run().await,
            "costs" => costs::run().await,
            "wake" => wake::run().await,
            "agent-wake" => agent_wake::run().await,
            "app-recovery" => app_recovery::run().await,
            "keepalive" => keepalive::run().await,
            other => panic!("there is no benchmark named {other}; there are {NAMES:?}"),
        }
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
