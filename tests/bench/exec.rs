//! A command and a large upload in an awake container: through Holdfast, and without it.

use std::{convert::Infallible, time::Instant};

use axum::body::Bytes;
use futures_util::stream;
use holdfast_tests::{Answer, Api, Engine, Stack, Workspace, binary};
use reqwest::Body;

use crate::figures::{by_turns, compare, median};

const COMMANDS: usize = 31;
const MEBIBYTES: usize = 1024;

#[derive(Clone, Copy)]
enum Through {
    Holdfast,
    Nothing,
}

pub async fn run() {
    let engine = Engine::container();
    let settings =
        engine.workspace("", "command = ['workload', '0.0.0.0']\nports.web = 8080\nidle_after = '1h'");
    engine.import_shell(&[("workload", binary("workload"))], &[]);
    let stack = Stack::start(1, &settings).await;
    let work = Workspace::create(&stack.user("ann").await).await;
    work.api.proxy_get(&work.session, "next").await.ok();
    let container = engine.run(&["ps", "--quiet"]);
    let address = engine.run(&["port", &container, "8080"]);

    let measure = async |through| {
        let mut millis = Vec::new();
        for _ in 0..COMMANDS {
            let began = Instant::now();
            match through {
                Through::Holdfast => work.sh("true").await,
                Through::Nothing => engine.run(&["exec", &container, "true"]),
            };
            millis.push(began.elapsed().as_secs_f64() * 1000.0);
        }

        let block = Bytes::from(vec![7; 1 << 20]);
        let body =
            Body::wrap_stream(stream::iter((0..MEBIBYTES).map(move |_| Ok::<_, Infallible>(block.clone()))));
        let began = Instant::now();
        match through {
            Through::Holdfast => work.write("upload", body).await.ok(),
            Through::Nothing => {
                Answer::to(Api::http().put(format!("http://{address}/upload")).body(body)).await.ok()
            }
        };
        let rate = MEBIBYTES as f64 / began.elapsed().as_secs_f64();
        assert_eq!(work.get("workspace/stat?path=upload").await.ok()["size"], MEBIBYTES << 20);
        work.delete("files/upload").await.ok();
        [median(millis), rate]
    };
    let [ours, theirs] = by_turns([Through::Holdfast, Through::Nothing], measure).await;
    compare("ms for `true`", ours[0], "podman exec", theirs[0]);
    compare("MiB a second of an upload", ours[1], "plain HTTP to the same container", theirs[1]);
}
