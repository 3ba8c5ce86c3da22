//! The clients against the doubles, and the doubles against Wolf's OpenAPI file and their own quirks.

use std::time::Duration;

use futures_util::SinkExt;
use holdfast_doubles::wolf::*;
use holdfast_machines::lobby::View;
use holdfast_protocol::{
    SessionId,
    lobby::{Pin, WolfSession},
    wolf::FaultCode::{self, *},
};
use holdfast_settings::{self as settings, LobbyTemplate};
use holdfast_wolf::*;
use serde_json::json;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::Message;

const LONG: Duration = Duration::from_secs(60);
const BRIEF: Duration = Duration::from_millis(50);
const SESSION: SessionId = SessionId::from_u128(1);

fn start(options: Options) -> (TempDir, WolfDouble, Wolf) {
    let folder = TempDir::new().unwrap();
    let double = WolfDouble::start(folder.path(), options);
    let wolf = Wolf::new(&double.remote.socket(), LONG).unwrap();
    (folder, double, wolf)
}

fn helix() -> Options {
    Options { helix: true, ..Options::default() }
}

fn pin(digits: &str) -> Option<Pin> {
    digits.to_owned().try_into().ok()
}

fn recipe() -> Recipe {
    Recipe::new(
        SESSION,
        "desk",
        &LobbyTemplate { image: Some("desk:1".into()), ..Default::default() },
        pin("0407"),
    )
}

fn viewer() -> Client {
    Client {
        certificate: u64::MAX,
        unique_id: "ipad".into(),
        app: APP,
        video: [1920, 1080, 60],
        pair_with: None,
    }
}

fn moonlight(double: &MoonlightDouble, build: Build, credentials: &str) -> Moonlight {
    let kind = if build == Build::Upstream { "upstream" } else { "helix" };
    let config = json!({ "url": double.url(), "kind": kind, "user": "holdfast", "credentials": credentials });
    Moonlight::new("web", &serde_json::from_value::<settings::Moonlight>(config).unwrap(), LONG).unwrap()
}

async fn open(moonlight: &Moonlight, name: &str, host_id: u32, app: u32) -> Result<Stream, FaultCode> {
    let request = StreamRequest { name, host_id, app, quality: &Default::default() };
    moonlight.open(&request).await.map_err(|fault| fault.code)
}

async fn until(wolf: &Wolf, wanted: impl Fn(&View) -> bool) -> View {
    let poll = async {
        loop {
            match wolf.view().await.unwrap() {
                view if wanted(&view) => return view,
                _ => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
    };
    tokio::time::timeout(LONG, poll).await.unwrap()
}

async fn raw(double: &WolfDouble, request: &str) -> String {
    let (mut stream, mut reply) =
        (tokio::net::UnixStream::connect(double.remote.socket()).await.unwrap(), String::new());
    stream.write_all(request.as_bytes()).await.unwrap();
    let _ = stream.read_to_string(&mut reply).await;
    reply
}

#[tokio::test]
async fn every_request_and_reply_fits_the_openapi_file() {
    let (_folder, double, wolf) = start(Options::default());
    let mut events = wolf.events().await.unwrap();
    let process = LobbyTemplate { run_cmd: Some("sleep 600".into()), ..Default::default() };
    wolf.create(&Recipe::new(SESSION, "open", &process, None), LONG).await.unwrap();
    let lobby = wolf.create(&recipe(), LONG).await.unwrap();
    let mut adopted = Recipe::new(SESSION, "other", &process, pin("0407"));
    adopted.adopt(SESSION, wolf.existing(&lobby).await.unwrap());
    assert_eq!(adopted.request()["runner"], recipe().request()["runner"]);
    wolf.create(&adopted, LONG).await.unwrap();

    let pair =
        async { Ok(double.remote.stream(Client { pair_with: Some("1234".into()), ..viewer() }).await) };
    let streaming = wolf.while_pairing(Some("1234"), pair).await.unwrap();
    let id = WolfSession(u64::MAX);
    assert_eq!(wolf.join(&lobby, id, pin("407").as_ref()).await.unwrap_err().code, WrongPin);
    for _ in 0..2 {
        wolf.join(&lobby, id, pin("0407").as_ref()).await.unwrap();
    }
    assert_eq!(wolf.view().await.unwrap().lobby(&lobby).unwrap().members, [id, id]);
    drop(streaming.unwrap());
    assert!(until(&wolf, |view| view.lobby_of(id).is_none()).await.session(id).is_some());

    for _ in 0..2 {
        wolf.stop_session(id).await.unwrap();
        wolf.stop_lobby(&lobby, pin("0407").as_ref()).await.unwrap();
    }
    wolf.unpair(id).await.unwrap();
    assert_eq!((wolf.app("Wolf UI").await, wolf.app("Nope").await.unwrap_err().code), (Ok(APP), AppNotFound));
    assert!(wolf.report().await.unwrap().is_none());
    for name in
        ["CreateLobbyEvent", "CreateLobbyEvent", "CreateLobbyEvent", "StreamSession", "JoinLobbyEvent"]
    {
        assert_eq!(events.next().await, Some(name));
    }
    assert_eq!(double.remote.snapshot().await.unwrap().violations, [""; 0]);
}

#[test]
fn the_check_against_the_file_finds_what_is_missing_mistyped_or_unknown() {
    let mut request = recipe().request();
    request.as_object_mut().unwrap().remove("client_settings");
    (request["pin"], request["extra"], request["runner"]["type"]) = (json!("0407"), json!(1), json!("vm"));
    let found = violations("POST", "/api/v1/lobbies/create", None, &request).join("\n");
    for place in
        [".client_settings is missing", ".pin is not a", ".extra is not in the file", ".runner.type is not a"]
    {
        assert!(found.contains(place), "{found}");
    }
}

#[tokio::test]
async fn the_double_speaks_wolfs_odd_http_and_dies_of_a_session_id_that_is_not_digits() {
    let (_folder, mut double, _) = start(Options::default());
    assert_eq!(
        raw(&double, "GET /api/v1/health HTTP/1.1\r\n\r\n").await,
        "HTTP/1.0 404 OK\r\nContent-Length: 0\r\n\r\n"
    );
    let post = "POST /api/v1/sessions/stop HTTP/1.1\r\n";
    assert!(
        raw(&double, &format!("{post}Transfer-Encoding: chunked\r\n\r\n"))
            .await
            .starts_with("HTTP/1.0 500 OK")
    );
    raw(&double, &format!("{post}Content-Length: 18\r\n\r\n{{\"session_id\":\"x\"}}")).await;
    assert_eq!(double.exit_code().await, 6);
}

#[tokio::test]
async fn each_way_for_wolf_to_fail_has_its_name_and_quotes_no_key() {
    let port = Port::reserve();
    let (_folder, mut double, wolf) =
        start(Options { https: Some(port.address()), warm_up: LONG, ..helix() });
    for (how, code) in [
        (Misbehaviour::Refuse, WolfRefused),
        (Misbehaviour::NotJson, WolfGarbled),
        (Misbehaviour::NotHttp, WolfGarbled),
    ] {
        double.remote.misbehave("sessions", how, 1).await;
        let fault = wolf.view().await.unwrap_err();
        assert!(fault.code == code && !fault.message.contains("secret"), "{how:?}: {fault}");
    }
    assert_eq!(wolf.create(&recipe(), LONG).await.unwrap_err().code, CreateTimedOut);
    double.remote.order(Order::Report("critical".into())).await;
    assert_eq!(wolf.report().await.unwrap().unwrap().fault().unwrap().code, PipelinesBlocked);

    let https = port.address().to_string();
    probe_https(&https, LONG).await.unwrap();
    double.remote.order(Order::HangHttps).await;
    assert_eq!(probe_https(&https, BRIEF * 20).await.unwrap_err().code, StreamerHung);

    let mut events = wolf.events().await.unwrap();
    double.remote.order(Order::Hang).await;
    assert_eq!(
        Wolf::new(&double.remote.socket(), BRIEF).unwrap().lobbies().await.unwrap_err().code,
        WolfTimeout
    );
    double.crash().await;
    assert_eq!((events.next().await, wolf.lobbies().await.unwrap_err().code), (None, WolfUnreachable));
    assert_eq!(probe_https(&https, LONG).await.unwrap_err().code, StreamerUnreachable);
}

#[tokio::test]
async fn every_build_of_moonlight_web_streams_and_names_its_refusals() {
    for build in [Build::Helix, Build::HelixKickoff, Build::HelixClosing, Build::Upstream] {
        let (_folder, double, wolf) = start(helix());
        let mut server = MoonlightDouble::start(build, &double.remote);
        let (right, wrong) = (moonlight(&server, build, CREDENTIALS), moonlight(&server, build, "wrong"));
        let host = if build == Build::Upstream { UPSTREAM_HOST_IDS[0] } else { 0 };
        assert_eq!(open(&wrong, "a", host, APP).await.err(), Some(BadCredentials), "{build:?}");
        assert_eq!(open(&right, "b", 9, APP).await.err(), Some(HostNotPaired), "{build:?}");
        assert_eq!(open(&right, "c", host, 9).await.err(), Some(AppNotFound), "{build:?}");

        let stream = open(&right, "d", host, APP).await.unwrap();
        assert_eq!(until(&wolf, |view| view.sessions.len() == 1).await.sessions[0].video, [640, 360, 15]);
        if build != Build::Upstream {
            assert_eq!(
                open(&right, "d", host, APP).await.err(),
                Some(MoonlightRefused),
                "a name is used once"
            );
        }
        server.kill().await;
        assert_eq!(stream.ended().await.orderly, build == Build::HelixClosing);
        assert_eq!(right.probe().await.unwrap_err().code, MoonlightUnreachable);
        server.revive();
        open(&right, "d", host, APP).await.unwrap();
    }
}

#[tokio::test]
async fn a_ping_ends_a_keepalive_and_the_next_join_crashes_wolf() {
    let (_folder, mut double, wolf) = start(Options { crash_on_rejoin: true, ..helix() });
    let server = MoonlightDouble::start(Build::Helix, &double.remote);
    open(&moonlight(&server, Build::Helix, CREDENTIALS), "model", 9, APP).await.err().unwrap();
    let mut init = server.inits().remove(0);
    let fields = &mut init["AuthenticateAndInit"];
    (fields["session_id"], fields["host_id"]) = (json!("pinged"), json!(0));
    let address = format!("{}/api/host/stream", server.url().replace("http", "ws"));
    let (mut socket, _) = tokio_tungstenite::connect_async(address).await.unwrap();
    socket.send(Message::text(init.to_string())).await.unwrap();

    let (lobby, pin) = (wolf.create(&recipe(), LONG).await.unwrap(), pin("0407"));
    let id = until(&wolf, |view| view.sessions.len() == 1).await.sessions[0].id;
    wolf.join(&lobby, id, pin.as_ref()).await.unwrap();
    socket.send(Message::Ping(Vec::new().into())).await.unwrap();
    until(&wolf, |view| view.lobby_of(id).is_none()).await;
    assert_eq!(wolf.join(&lobby, id, pin.as_ref()).await.unwrap_err().code, WolfUnreachable);
    assert_eq!(double.exit_code().await, 11);
}

#[tokio::test]
async fn helixs_moonlight_web_forgets_each_keepalive_that_has_ended() {
    for build in [Build::Helix, Build::HelixKickoff] {
        let (_folder, double, _) = start(helix());
        let server = MoonlightDouble::start(build, &double.remote);
        let stream = open(&moonlight(&server, build, CREDENTIALS), "a", 0, APP).await.unwrap();
        assert_eq!(server.registered(), 1);
        drop(stream);
        holdfast_tests::until("it to be forgotten", async || server.registered() == 0).await;
    }
}

#[tokio::test]
async fn buffer_caps_follow_the_hosts_encoder_or_are_asked_for() {
    let cuda = "cudaupload ! cudaconvertscale ! video/x-raw(memory:CUDAMemory), format=NV12";
    let (copying, va) = (format!("{cuda}, chroma-site=mpeg2"), "vapostproc ! video/x-raw(memory:VAMemory)");
    for (pipeline, given, expected) in [
        ("videoconvertscale ! video/x-raw ! x264enc", None, Some("video/x-raw")),
        (cuda, None, Some("video/x-raw(memory:CUDAMemory)")),
        (&copying, None, Some("video/x-raw")),
        (va, None, None),
        (va, Some("video/x-raw(memory:DMABuf)"), Some("video/x-raw(memory:DMABuf)")),
    ] {
        let (_folder, double, wolf) = start(Options { pipeline: pipeline.into(), ..Options::default() });
        let (image, buffer_caps) = (Some("desk:1".into()), given.map(Into::into));
        let recipe =
            Recipe::new(SESSION, "desk", &LobbyTemplate { image, buffer_caps, ..Default::default() }, None);
        let created = wolf.create(&recipe, LONG).await;

        let lobbies = double.remote.snapshot().await.unwrap().lobbies;
        let sent =
            lobbies.first().and_then(|lobby| lobby["video_settings"]["video_producer_buffer_caps"].as_str());
        assert_eq!(sent, expected, "{pipeline}");
        assert_eq!(created.is_err_and(|fault| fault.message.contains("buffer_caps")), expected.is_none());
    }
}

#[tokio::test]
async fn the_double_dies_of_what_the_settings_refuse() {
    for bad in
        [json!({ "devices": ["/dev/kvm"] }), json!({ "ports": ["80"] }), json!({ "base_create_json": "[]" })]
    {
        let (_folder, mut double, wolf) = start(Options::default());
        let template = LobbyTemplate { image: Some("desk:1".into()), ..serde_json::from_value(bad).unwrap() };
        wolf.create(&Recipe::new(SESSION, "desk", &template, None), LONG).await.unwrap_err();
        assert_eq!(double.exit_code().await, 6);
    }
}
