//! Each fault gets its name in the status, and none makes a storm.

use std::time::Duration;

use holdfast_doubles::wolf::{Build, CREDENTIALS, Misbehaviour, Order};
use holdfast_settings::LobbyTemplate;
use holdfast_tests::{
    Process, Stack, binary,
    lobbies::{Site, forgiving, settings, wolf_shows},
};
use holdfast_wolf::{Recipe, Wolf};
use serde_json::{Value, json};

use super::{logs, viewer};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_lobby_is_adopted_only_with_its_pin_and_is_then_made_again_like_any_other() {
    let mut site = Site::start(forgiving(), Build::Helix);
    let stack = Stack::start(1, &settings(&[&site.settings("desk")])).await;
    let (admin, ann, wolf) = (stack.admin(), stack.user("ann").await, site.wolf.remote.clone());
    let (theirs, patience) =
        (LobbyTemplate { run_cmd: Some("their-game".into()), ..Default::default() }, Duration::from_secs(60));
    let recipe = Recipe::new(
        "ses_00000000000000000000000000000001".parse().unwrap(),
        "game",
        &theirs,
        "0407".to_owned().try_into().ok(),
    );
    let id = Wolf::new(&wolf.socket(), patience).unwrap().create(&recipe, patience).await.unwrap();
    let adoption = |pin: &str| json!({ "lobby": "desk", "lobby_pin": pin, "adopt_lobby": { "lobby_id": id, "state_folder": "games/1" } });

    for (api, request, refusal) in [
        (&ann, json!({ "lobby": "nope" }), (400, "unknown_template")),
        (&ann, json!({ "lobby": "desk", "lobby_pin": "12a4" }), (400, "invalid_request")),
        (&ann, json!({ "lobby_pin": "1234" }), (400, "invalid_request")),
        (&ann, adoption("0407"), (403, "forbidden")),
        (
            &admin,
            json!({ "lobby": "desk", "adopt_lobby": { "lobby_id": id, "host": "nope" } }),
            (400, "invalid_request"),
        ),
    ] {
        assert_eq!(api.post("/sessions", request.clone()).await.refusal(), refusal, "{request}");
    }
    let typo = admin.create(json!({ "lobby": "desk", "adopt_lobby": { "lobby_id": "'; typo/.." } })).await;
    assert_eq!(admin.keepalive_meets(&typo, "lobby_not_found").await, "failed");

    let wrong = admin.create(adoption("1111")).await;
    assert_eq!(admin.keepalive_meets(&wrong, "wrong_pin").await, "failed");
    assert_eq!(admin.post("/sessions", adoption("0407")).await.refusal(), (409, "lobby_conflict"));
    let snapshot = wolf_shows(&wolf, "its stream to go", |it| it.sessions.is_empty()).await;
    assert_eq!((snapshot.calls["lobbies/join"], snapshot.calls["lobbies/create"]), (1, 1));
    for session in [&typo, &wrong] {
        admin.delete(&format!("/sessions/{session}")).await.ok();
        logs(&admin, session, &["lobby.stopped"]).await;
    }

    let sessions = [admin.create(adoption("0407")).await];
    assert_eq!(admin.all_kept(&wolf, &sessions).await[0]["lobby_id"], json!(id));
    site.wolf.restart().await;
    admin.all_kept(&wolf, &sessions).await;
    let again = wolf.snapshot().await.unwrap().lobbies.remove(0);
    let gist = [&again["runner"]["run_cmd"], &again["pin"], &again["runner_state_folder"]];
    assert_eq!(json!(gist), json!(["their-game", [0, 4, 0, 7], "games/1"]));
    logs(&admin, &sessions[0], &["lobby.adopted", "lobby.lost", "lobby.created"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn what_wolf_and_moonlight_web_get_wrong_is_named_and_then_outlived() {
    let (site, locked) = (Site::start(forgiving(), Build::Helix), Site::start(forgiving(), Build::Helix));
    let quick = "lobbies.call_timeout = '2s'
                 lobbies.start_timeout = '2s'
                 lobbies.max_attempts = 3
                 lobbies.reconcile_interval = '1h'";
    let hosts = [site.settings("desk"), locked.settings("locked").replace(CREDENTIALS, "wrong-credentials")];
    let stack = Stack::start(1, &settings(&[&hosts[0], &hosts[1], quick])).await;
    let (admin, wolf) = (stack.admin(), &site.wolf.remote);
    let refused = admin.create_lobbies("locked", 1).await.remove(0);
    assert_eq!(admin.keepalive_meets(&refused, "bad_credentials").await, "failed");

    // A create that timed out bears fruit at once, or after another has been made.
    wolf.misbehave("lobbies/create", Misbehaviour::TimesOutButWorks, 1).await;
    wolf.misbehave("lobbies/join", Misbehaviour::TimesOutButWorks, 1).await;
    let mut sessions = admin.create_lobbies("desk", 1).await;
    admin.all_kept(wolf, &sessions).await;
    let calls = wolf.snapshot().await.unwrap().calls;
    assert_eq!((calls["lobbies/create"], calls["lobbies/join"]), (1, 1));
    wolf.misbehave("lobbies/create", Misbehaviour::CreateTimesOut, 1).await;
    sessions.extend(admin.create_lobbies("desk", 1).await);
    admin.all_kept(wolf, &sessions).await;
    wolf.order(Order::FinishCreates).await;
    let before = admin.all_kept(wolf, &sessions).await;

    // While Wolf cannot be listed, nothing is called active and nothing is torn down.
    for (how, code) in [
        (Misbehaviour::Refuse, "wolf_refused"),
        (Misbehaviour::NotJson, "wolf_garbled"),
        (Misbehaviour::Hang, "wolf_timeout"),
    ] {
        wolf.misbehave("sessions", how, u32::MAX).await;
        let _event = viewer(wolf, 1).await;
        assert_eq!(admin.keepalive_meets(&sessions[0], code).await, "reconnecting");
    }
    wolf.misbehave("sessions", Misbehaviour::Refuse, 0).await;
    assert_eq!(admin.keepalive_is(&sessions[0], "active").await["wolf_session"], before[0]["wolf_session"]);

    let reconcile = async |session: &str| {
        let report = admin.post("/sessions/reconcile-keepalive", json!({})).await.ok();
        report["sessions"].as_array().unwrap().iter().find(|it| it["session_id"] == session).cloned().unwrap()
    };
    site.web.answer_with(Some(r#""HostNotPaired""#));
    let late = admin.create_lobbies("desk", 1).await.remove(0);
    let fails_with = async |code: &str| {
        let is_final = |it: &Value| it["keepalive_status"] == "failed" && it["error"]["code"] == code;
        admin.keepalive_where(&late, code, is_final).await;
    };
    fails_with("host_not_paired").await;
    for (answer, code) in
        [("{not json", "moonlight_garbled"), (r#""InternalServerError""#, "moonlight_refused")]
    {
        site.web.answer_with(Some(answer));
        assert_eq!(reconcile(&late).await["success"], false);
        fails_with(code).await;
    }
    let tries = site.web.inits().iter().filter(|init| init.to_string().contains(&late)).count();
    assert!(tries <= 1 + 3 + 3, "{tries}");

    site.web.answer_with(Some(""));
    let silent = admin.create_lobbies("desk", 1).await.remove(0);
    admin.keepalive_meets(&silent, "moonlight_timeout").await;
    site.web.answer_with(None);
    assert_eq!(reconcile(&late).await["action"], "restarted");
    admin.keepalive_is(&late, "active").await;
    assert!(locked.web.inits().len() <= 1);
}

#[test]
fn bad_settings_are_named_before_anything_starts() {
    let folder = tempfile::tempdir().unwrap();
    let host = "wolf.hosts.a.socket = 'wolf.sock'";
    let desk =
        |key: &str| format!("{host}\nlobbies.templates.desk = {{ image = 'x', keepalive = false, {key} }}");
    for (text, fault) in [
        (desk("mounts = ['/games']"), "desk.mounts: each must be like HOST:CONTAINER"),
        (desk("devices = ['/dev/kvm:']"), "desk.devices: each must be like HOST:CONTAINER"),
        (desk("ports = ['8080']"), "desk.ports: each must be like CONTAINER:HOST"),
        (desk("ports = ['web:8080']"), "desk.ports: each must be like CONTAINER:HOST"),
        (desk("base_create_json = '[]'"), "desk.base_create_json: must be a JSON object"),
        (desk(r#"base_create_json = '{"HostConfig":1}'"#), "desk.base_create_json: must be a JSON object"),
        (
            "lobbies.moonlight.a = { url = 'http://127.0.0.1:1', kind = 'upstream', user = 'u' }".into(),
            "lobbies.moonlight.a.host_ids: upstream moonlight-web draws them at random",
        ),
        ("lobbies.templates.desk.image = 'x'".into(), "lobbies.templates.desk.hosts: there is no"),
        (
            format!("{host}\nlobbies.templates.desk.image = 'x'"),
            "desk.keepalive: needs a [lobbies.moonlight.NAME]",
        ),
        (
            format!("{host}\nlobbies.templates.desk.keepalive = false"),
            "desk.image: give either this or `run_cmd`",
        ),
        (format!("{host}\nwolf.hosts.a.container = 'wolf'"), "wolf.hosts.a.engine: a container needs"),
        (format!("{host}\nwolf.hosts.a.restart = 'command'"), "wolf.hosts.a.command: `restart` needs it"),
        ("lobbies.moonlight.a.url = 'moonlight-web:8080'".into(), "lobbies.moonlight.a.url: must be an http"),
        ("wolf.fatal_patterns = ['']".into(), "wolf.fatal_patterns: an empty one"),
        ("lobbies.pin_key = 'short'".into(), "lobbies.pin_key: must be at least 32"),
    ] {
        std::fs::write(folder.path().join("bad.toml"), text).unwrap();
        let output = Process::command(binary("keepalive-manager"))
            .args(["--config", "bad.toml"])
            .current_dir(&folder)
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains(fault) && output.status.code() == Some(2), "{said}");
    }
}
