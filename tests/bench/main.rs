//! `./dev bench [NAME]`. `docs/performance.md` has the figures and what they mean.

mod idle_links;

#[tokio::main]
async fn main() {
    match std::env::args().nth(1).as_deref() {
        None | Some("idle-links") => idle_links::run().await,
        Some(other) => panic!("there is no benchmark named {other}; try idle-links"),
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
