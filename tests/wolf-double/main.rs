//! The Wolf double as a program, to run in a container: `wolf-double FOLDER OPTIONS_AS_JSON`.

use tokio::signal::unix::{SignalKind, signal};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let [_, folder, options] = Vec::from_iter(std::env::args()).try_into().unwrap();
    let mut terminate = signal(SignalKind::terminate()).unwrap();
    let code = tokio::select! {
        code = holdfast_doubles::wolf::serve(folder.as_ref(), serde_json::from_str(&options).unwrap()) => code,
        _ = terminate.recv() => 0,
    };
    std::process::exit(code);
}
