//! `./dev bench [NAME]`. `docs/performance.md` has the figures and what they mean.

mod agent_wake;
mod app_recovery;
mod idle_links;
mod keepalive;
mod wake;

#[tokio::main]
async fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("idle-links") => idle_links::run().await,
        Some("wake") => wake::run().await,
        Some("agent-wake") => agent_wake::run().await,
        Some("app-recovery") => app_recovery::run().await,
        Some("keepalive") => keepalive::run().await,
        Some(other) => {
            panic!(
                "there is no benchmark named {other}; try idle-links, wake, agent-wake, app-recovery or keepalive"
            )
        }
        None => {
            idle_links::run().await;
            wake::run().await;
            agent_wake::run().await;
            app_recovery::run().await;
            keepalive::run().await;
        }
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
