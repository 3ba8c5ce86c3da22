//! A sandbox's ports on host names of their own. `console` has them in a browser.

use std::time::Duration;

use holdfast_tests::{Answer, Api, Engine, Workspace, free_port, text, until, within};
use reqwest::{RequestBuilder, Upgraded, Url};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{start, stays_awake};

const SITE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/areas/workspace/echo_site.py");

fn template(rest: &str) -> String {
    format!("command = ['sh', '-c', 'exec python3 {SITE} $PORT_WEB']\nports.web = 8080\n{rest}")
}

/// Someone who has followed a link, through the second gateway.
struct Viewer {
    gateway: String,
    id: String,
    host: String,
    cookie: String,
}

impl Viewer {
    async fn of(work: &Workspace, request: Value) -> Self {
        let preview = work.post("previews", request).await.ok();
        let url: Url = text(&preview["url"]).parse().unwrap();
        assert!(url.host_str().unwrap().ends_with(".localhost"), "{url}");
        let mut viewer = Self {
            gateway: work.api.via(1).url,
            id: text(&preview["id"]),
            host: url.authority().into(),
            cookie: String::new(),
        };
        let entered = Answer::to(viewer.request(&format!("/app?a=1&{}", url.query().unwrap()))).await;
        let cookie = entered.headers["set-cookie"].to_str().unwrap();
        assert!(
            entered.status == 302
                && entered.headers["location"] == "/app?a=1"
                && cookie.contains("HttpOnly")
                && !cookie.contains("Domain")
        );
        viewer.cookie = cookie.split(';').next().unwrap().into();
        viewer
    }

    fn request(&self, path: &str) -> RequestBuilder {
        let cookies = format!("holdfast-preview=planted; {}; mine=2", self.cookie);
        Api::http()
            .get(format!("{}{path}", self.gateway))
            .header("host", &self.host)
            .header("cookie", cookies)
    }

    fn upgrade(&self) -> RequestBuilder {
        self.request("/")
            .header("connection", "upgrade")
            .header("upgrade", "echo")
            .header("origin", self.origin())
    }

    async fn socket(&self) -> Upgraded {
        self.upgrade().send().await.unwrap().upgrade().await.unwrap()
    }

    fn origin(&self) -> String {
        format!("http://{}", self.host)
    }
}

async fn echoes(socket: &mut Upgraded) -> bool {
    within("an echo", async { socket.write_all(b"x").await.is_ok() && socket.read_u8().await.is_ok() }).await
}

#[track_caller]
fn assert_page(answer: &Answer, status: u16, words: &str) {
    let is_html = answer.headers["content-type"].to_str().unwrap().starts_with("text/html");
    assert!(answer.status == status && is_html && text(&answer.body).contains(words), "{answer:?}");
}

#[tokio::test]
async fn a_link_becomes_a_cookie_for_one_host_which_the_sandbox_never_sees() {
    let (stack, work) = start(&Engine::Process, "", &template("")).await;
    let viewer = Viewer::of(&work, json!({ "port": 8080 })).await;
    work.ask("pause").await;
    let answer = Answer::to(
        viewer
            .request("/api/v1/sessions")
            .header("origin", viewer.origin())
            .header("authorization", "token theirs"),
    )
    .await;
    let seen = ["path", "cookie", "host", "origin", "authorization", "x-forwarded-host"]
        .map(|name| text(&answer.body[name]));
    assert_eq!(
        seen,
        [
            "/api/v1/sessions",
            "mine=2",
            "localhost:8080",
            "http://localhost:8080",
            "token theirs",
            &viewer.host
        ]
    );
    assert_eq!(Vec::from_iter(answer.headers.get_all("set-cookie")), ["theirs=1; Path=/"]);
    assert_eq!(
        (&answer.headers["location"], work.state().await["cause"].take()),
        (&format!("{}/next", viewer.origin()).parse().unwrap(), json!("preview"))
    );

    let (reserved, port) = free_port();
    drop(reserved);
    work.start(json!({ "args": ["python3", SITE, port.to_string()], "hold": false })).await;
    let numbered = Viewer::of(&work, json!({ "port": port })).await;
    until("the second server", async || Answer::to(numbered.request("/")).await.status == 200).await;
    let other = Viewer::of(&Workspace::create(&work.api).await, json!({ "port": "web" })).await;
    for (host, cookie) in
        [(&viewer.host, ""), (&viewer.host, &numbered.cookie), (&viewer.host, &other.cookie)]
    {
        let stranger = Viewer {
            host: host.clone(),
            cookie: cookie.into(),
            id: String::new(),
            gateway: viewer.gateway.clone(),
        };
        assert_page(&Answer::to(stranger.request("/console/")).await, 401, "needs a link");
    }
    assert_page(&Answer::to(viewer.request("/").header("origin", other.origin())).await, 403, "own previews");
    assert_eq!(
        Answer::to(viewer.request("/").header("origin", numbered.origin())).await.ok()["origin"],
        numbered.origin()
    );
    // A process sandbox shares its loopback with the stack.
    let not_its_own = Viewer::of(&work, json!({ "port": stack.info.url.rsplit(':').next().unwrap() })).await;
    assert_page(&Answer::to(not_its_own.upgrade()).await, 502, "nothing in the sandbox listens");

    let (mut socket, mut spared) = (viewer.socket().await, numbered.socket().await);
    assert!(echoes(&mut socket).await);
    work.delete(&format!("previews/{}", viewer.id)).await.ok();
    assert!(within("the socket's end", socket.read_u8()).await.is_err() && echoes(&mut spared).await);
    assert_page(&Answer::to(viewer.request("/")).await, 401, "revoked");
    stack
        .update_row(
            &numbered.id,
            "UPDATE previews SET expires_at = now() + interval '1 s' WHERE id = $1::uuid",
        )
        .await;
    assert!(within("the socket's end", spared.read_u8()).await.is_err());
    assert_eq!(work.get("previews").await.ok()["previews"].as_array().unwrap().len(), 1);
    stack.admin().post("/revocations", json!({ "user": "ann" })).await.ok();
    until("the revocation", async || Answer::to(other.request("/")).await.status == 401).await;
}

#[tokio::test]
async fn a_socket_in_use_keeps_it_awake_and_a_forgotten_one_neither_does_that_nor_wakes_it() {
    let (_stack, work) = start(&Engine::Process, "", &template("idle_after = '2s'")).await;
    let (viewer, hold) =
        (Viewer::of(&work, json!({ "port": "web" })).await, work.start(json!({ "run": "sleep 600" })).await);
    Answer::to(viewer.request("/")).await.ok();
    let mut socket = viewer.socket().await;
    let mut send_every = async |pause| {
        while echoes(&mut socket).await {
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    };
    let only_the_socket = async {
        work.post(&format!("commands/{hold}/signal"), json!({ "signal": "KILL" })).await.ok();
        stays_awake(&work).await
    };
    tokio::select! {
        _ = only_the_socket => {}
        () = send_every(20) => panic!("the socket was closed while in use"),
    }
    within("the socket to be closed", send_every(1000)).await;
    assert_page(&Answer::to(viewer.upgrade()).await, 503, "asleep");
    assert_eq!(work.state().await["pause_reason"], "inactivity");
    Answer::to(viewer.request("/")).await.ok();
}
