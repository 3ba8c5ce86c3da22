//! The Wolf double as a program, to run in a container: `wolf-double FOLDER OPTIONS_AS_JSON`.

use holdfast_doubles::wolf::{Options, serve};
use tokio::signal::unix::{SignalKind, signal};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let [_, folder, options] = Vec::from_iter(std::env::args()).try_into().unwrap();
    let options: Options = serde_json::from_str(&options).unwrap();
    let [mut terminate, mut interrupt] =
        [SignalKind::terminate(), SignalKind::interrupt()].map(|it| signal(it).unwrap());
    let code = tokio::select! {
        code = serve(folder.as_ref(), options.clone()) => code,
        _ = terminate.recv() => 0,
        _ = interrupt.recv() => {
            tokio::time::sleep(options.stopping_takes).await;
            0
        }
    };
    std::process::exit(code);
}
