//! `./dev demo`

use holdfast_tests::{Engine, headline::headline, peers::Podman};

#[tokio::main]
async fn main() {
    let engine = Podman::start().map_or_else(
        |why| {
            println!("There is no container engine to use ({why:#}), so the sandbox is a local process.");
            Engine::Process
        },
        Engine::Container,
    );
    headline(&engine, |line| println!("* {line}")).await;
}
