//! The routes, the command line, and what is stored.

use std::sync::Arc;

use axum::{Router, body::Bytes, routing::post};
use holdfast_doubles::wolf::{Build, CREDENTIALS};
use holdfast_tests::{
    Process, Stack, binary,
    lobbies::{PIN_KEY, Site, forgiving, settings, wolf_shows},
    text, until,
};
use opentelemetry_proto::tonic::{
    collector::metrics::v1::ExportMetricsServiceRequest,
    common::v1::any_value::Value::StringValue,
    metrics::v1::{metric::Data, number_data_point::Value::AsInt},
};
use parking_lot::Mutex;
use prost::Message;
use serde_json::{Value, json};

use super::{join, logs, viewer};

const PIN: &str = "4071938265";

fn keepalives_by_status(export: Bytes) -> Option<Value> {
    let resources = ExportMetricsServiceRequest::decode(export).unwrap().resource_metrics;
    let mut metrics = resources.into_iter().flat_map(|it| it.scope_metrics).flat_map(|it| it.metrics);
    let Data::Gauge(gauge) = metrics.find(|metric| metric.name == "holdfast.keepalives")?.data? else {
        return None;
    };
    let points = gauge.data_points.into_iter().map(|mut point| {
        match (point.attributes.remove(0).value?.value?, point.value?) {
            (StringValue(status), AsInt(count)) => Some((status, json!(count))),
            _ => None,
        }
    });
    points.collect::<Option<_>>().map(Value::Object)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_lobby_from_its_template_to_its_end_as_users_and_operators_see_it() {
    let gauge = Arc::new(Mutex::new(Value::Null));
    let shared = gauge.clone();
    let collect = async move |export| {
        keepalives_by_status(export).into_iter().for_each(|counts| *shared.lock() = counts)
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}/metrics", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().route("/metrics", post(collect))).into_future());

    let site = Site::start(forgiving(), Build::Helix);
    let (wolf, url) = (&site.wolf.remote, site.web.url());
    let own = format!(
        "wolf.hosts.gpu.socket = {:?}
         lobbies.moonlight.default.credentials = '{CREDENTIALS}'
         lobbies.templates.desk = {{ image = 'example/desktop:1', env = {{ KEY = 'runner-secret' }}, width = 1280 }}
         lobbies.quality = {{ bitrate_kbps = 250, fps = 10 }}
         lobbies.check_interval = '250ms'",
        wolf.socket()
    );
    let stack = Stack::start_with(1, &settings(&[&own]), move |_| {
        let mut command = Process::command(binary("holdfast"));
        command.env("MOONLIGHT_WEB_URL", &url);
        command.envs([
            ("OTEL_EXPORTER_OTLP_METRICS_ENDPOINT", &*endpoint),
            ("OTEL_METRIC_EXPORT_INTERVAL", "1000"),
        ]);
        command
    })
    .await;
    let (admin, ann) = (stack.admin(), stack.user("ann").await);
    let cli = |args: &[&str]| {
        let output = stack.cli(args).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };

    let created = ann.post("/sessions", json!({ "lobby": "desk", "lobby_pin": PIN })).await.ok();
    assert_eq!(created["lobby"]["template"], "desk");
    let sessions = [text(&created["id"]), cli(&["sessions", "create", "--lobby", "desk"]).trim().into()];
    let (session, kept) = (&sessions[0], admin.all_kept(wolf, &sessions).await.remove(0));
    for key in ["session_id", "lobby_id", "keepalive_start_time", "keepalive_last_check"] {
        assert!(kept[key].is_string(), "{key} in {kept}");
    }
    ann.keepalive_where(session, "its uptime", |it| it["connection_uptime_seconds"].as_u64() > Some(0)).await;
    assert_eq!(ann.keepalive(&ann.new_session().await).await["keepalive_status"], "disabled");

    let lobbies = wolf.snapshot().await.unwrap().lobbies;
    let (ours, drawn): (Vec<_>, Vec<_>) = lobbies.iter().partition(|lobby| lobby["id"] == kept["lobby_id"]);
    assert_eq!(
        (&ours[0]["pin"], drawn[0]["pin"].as_array().unwrap().len()),
        (&json!([4, 0, 7, 1, 9, 3, 8, 2, 6, 5]), 4)
    );
    assert_eq!(
        (&ours[0]["runner"]["env"], &ours[0]["video_settings"]["width"]),
        (&json!(["KEY=runner-secret"]), &json!(1280))
    );
    let init = &site.web.inits()[0]["AuthenticateAndInit"];
    assert_eq!(
        (&init["bitrate"], &init["fps"], &init["mode"]),
        (&json!(250), &json!(10), &json!("keepalive"))
    );

    let report = admin.post("/sessions/reconcile-keepalive", json!({})).await.ok();
    let entries = sessions
        .each_ref()
        .map(|id| json!({ "session_id": id, "action": "already_active", "success": true }));
    assert_eq!(report, json!({ "reconciled_count": 2, "failed_count": 0, "sessions": entries }));
    for answer in [
        ann.post("/sessions/reconcile-keepalive", json!({})).await,
        ann.get("/lobbies").await,
        ann.get("/lobbies/summary").await,
    ] {
        assert_eq!(answer.refusal(), (403, "forbidden"));
    }
    admin.wolf_host_where("gpu", "a probe", |host| host["status"] == "healthy" && host["lobbies"] == 2).await;
    let counts = json!({ "starting": 0, "active": 2, "reconnecting": 0, "failed": 0, "disabled": 0 });
    until("the metric", async || *gauge.lock() == counts).await;
    assert_eq!(admin.get("/lobbies/summary").await.ok()["keepalives"], counts);
    let first = admin.get("/lobbies?limit=1").await.ok();
    assert_eq!(
        admin.get(&format!("/lobbies?after={}", text(&first["next"]))).await.ok()["lobbies"][0]["session_id"],
        *session
    );
    let table = cli(&["lobbies"]);
    assert!(
        ["healthy", "2 active", session, &text(&kept["lobby_id"])].iter().all(|part| table.contains(part)),
        "{table}"
    );
    assert!(cli(&["lobbies", "reconcile"]).contains("already_active"));

    let (_watching, paused, _elsewhere) =
        (viewer(wolf, 1).await, viewer(wolf, 2).await, viewer(wolf, 3).await);
    assert_eq!(
        join(&ann, session, 1).await.ok(),
        json!({ "lobby_id": kept["lobby_id"], "wolf_session": "1" })
    );
    cli(&["lobbies", "join", session, "--client", "ipad-2"]);
    cli(&["lobbies", "join", &sessions[1], "3"]);
    drop(paused);
    let path = format!("/sessions/{session}/lobby/viewers");
    for (body, refusal) in [
        (json!({ "wolf_session": "3" }), (409, "lobby_conflict")),
        (json!({ "wolf_session": "4" }), (404, "not_found")),
        (json!({ "wolf_session": kept["wolf_session"] }), (404, "not_found")),
        (json!({ "wolf_session": "one" }), (400, "invalid_request")),
        (json!({}), (400, "invalid_request")),
        (json!({ "client_unique_id": "ipad-3" }), (403, "forbidden")),
    ] {
        assert_eq!(ann.post(&path, body.clone()).await.refusal(), refusal, "{body}");
    }

    ann.delete(&format!("/sessions/{session}")).await.ok();
    logs(
        &admin,
        session,
        &["keepalive.starting", "lobby.created", "keepalive.active", "session.ended", "lobby.stopped"],
    )
    .await;
    let left = wolf_shows(wolf, "the other lobby alone", |it| it.lobbies.len() == 1).await;
    assert_eq!((left.sessions.len(), left.paired), (2, 1), "its keepalive and its viewer");

    let query = "SELECT string_agg(l::text || encode(recipe, 'escape'), '') FROM lobbies l";
    let stored: String = sqlx::query_scalar(query).fetch_one(&stack.postgres().await).await.unwrap();
    let written = ["keepalive-manager", "wolf-health"].map(|label| stack.log(label)).join("");
    let everything = format!("{stored}{written}{}{table}", json!(admin.history(session).await));
    for secret in [PIN, "4,0,7,1", "4, 0, 7, 1", "runner-secret", "secret-aes", CREDENTIALS, PIN_KEY] {
        assert!(!everything.contains(secret), "{secret}");
    }
}
