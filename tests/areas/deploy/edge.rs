//! The shipped HAProxy settings, at moments that a deployment passes through too quickly to aim at.

use std::{fs, path::Path};

use holdfast_tests::{Api, Process, Stack, free_port, servers::Folder, until};

use super::{images::library_path, installed, repository};

/// HAProxy in front of these gateways, and its URL.
async fn start_edge(folder: &Path, addresses: &[String]) -> (Process, String) {
    let ((_edge, edge), (_status, status)) = (free_port(), free_port());
    let shipped = fs::read_to_string(repository().join("deploy/compose/haproxy.cfg")).unwrap();
    let settings = String::from_iter(shipped.lines().map(|line| match line.trim() {
        "parse-resolv-conf" => "nameserver unused 127.0.0.1:53\n".into(),
        "bind :7700" => format!("bind 127.0.0.1:{edge}\n"),
        "bind 127.0.0.1:7790" => format!("bind 127.0.0.1:{status}\n"),
        line => match line.split_once("init-addr none") {
            // No DNS, and no check in time to help.
            Some((_, options)) => String::from_iter(addresses.iter().enumerate().map(|(index, address)| {
                format!("server gateway{index} {address} {options} inter 1h fastinter 1h\n")
            })),
            None => format!("{line}\n"),
        },
    }));
    fs::write(folder.join("haproxy.cfg"), settings).unwrap();
    let mut command = Process::command(installed("debian/usr/sbin/haproxy"));
    command.env("LD_LIBRARY_PATH", library_path()).args(["-db", "-f"]).arg(folder.join("haproxy.cfg"));
    let haproxy = Process::start(&mut command, folder.join("haproxy.log"));
    until("the edge", async || Api::probe(&format!("http://127.0.0.1:{status}")).await.is_some()).await;
    (haproxy, format!("http://127.0.0.1:{edge}"))
}

/// HAProxy takes a new gateway for ready until its first check, and prefers it for having no connections.
#[tokio::test]
async fn a_request_gets_past_new_gateways_that_do_not_listen_yet() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let newcomers: [_; 15] = std::array::from_fn(|_| free_port());
    let mut addresses = vec![ann.url.replace("http://", "")];
    addresses.extend(newcomers.iter().map(|(_, port)| format!("127.0.0.1:{port}")));
    let (_haproxy, edge) = start_edge(&stack.scratch(""), &addresses).await;

    let session = ann.new_session().await;
    let through_edge = Api::new(vec![edge], &ann.token);
    let _busy = through_edge.connect(&session).await;
    assert_eq!(through_edge.get("/identity").await.ok()["user"], "ann");
}

#[tokio::test]
async fn with_no_gateway_an_event_source_gets_what_makes_it_try_again_and_others_the_error() {
    let (folder, (_nobody, port)) = (Folder::new("edge"), free_port());
    let (_haproxy, edge) = start_edge(folder.path(), &[format!("127.0.0.1:{port}")]).await;
    let ask = || Api::http().get(format!("{edge}/api/v1/sessions/any/events?ticket=any"));
    let as_stream = || ask().header("accept", "text/event-stream");

    // At once, since HAProxy tries each for 16 s.
    let (stream, plain, with_token) =
        tokio::join!(as_stream().send(), ask().send(), as_stream().bearer_auth("a token").send());
    let stream = stream.unwrap();
    assert_eq!([stream.status(), plain.unwrap().status(), with_token.unwrap().status()], [200, 503, 503]);
    assert_eq!(stream.headers()["content-type"], "text/event-stream");
    assert!(!stream.text().await.unwrap().lines().any(|line| line.starts_with("data")));
}
