//! One deployment through its life. It takes long to make, so its stages are one test.

use std::sync::Arc;

use holdfast_doubles::openclaw::Double;
use holdfast_tests::{
    Api, Engine, free_port,
    mentra::{Echo, PACKAGE, Phone},
    text, until,
};
use serde_json::{Value, json};

use super::{
    SERVICES,
    collector::Collector,
    compose::{Deployment, HOST},
    traffic::Traffic,
};
use crate::apps::network::Valve;

async fn unready_gateways_answer_for_themselves(deployment: &Deployment<'_>) {
    let postgres = &deployment.ids_of("postgres")[0];
    deployment.podman.run(&["pause", postgres]).unwrap();
    until("the edge to find no gateway ready", async || deployment.gateways_in_use() == 0).await;
    let probe = async |path| Api::probe(&format!("{}{path}", deployment.url)).await.unwrap();
    assert_eq!(probe("/healthz").await.status, 200);
    assert_eq!(probe("/readyz").await.body["postgres"], false);
    deployment.podman.run(&["unpause", postgres]).unwrap();
    until("the edge to find them ready", async || deployment.gateways_in_use() == 2).await;
}

fn is_closed_and_unprivileged(deployment: &Deployment) {
    let containers = deployment.containers();
    let published =
        containers.iter().filter(|it| it["Ports"].as_array().is_some_and(|ports| !ports.is_empty()));
    assert_eq!(
        Vec::from_iter(published.map(|it| text(&it["Labels"]["com.docker.compose.service"]))),
        ["edge"]
    );
    assert_eq!(deployment.ids_of("ws-gateway").len(), 2);
    for service in SERVICES {
        assert_eq!(
            deployment
                .podman
                .run(&["inspect", "--format={{.Config.User}}", &deployment.ids_of(service)[0]])
                .unwrap(),
            "65532:65532"
        );
    }
}

async fn a_task_wakes_a_sandbox(ann: &Api, collector: &Collector) -> (String, String) {
    let session = ann.create(json!({ "sandbox": "opencode" })).await;
    ann.sandbox_is(&session, "running").await;
    assert_eq!(ann.ask(&session, "pause").await.ok()["status"], "paused");
    let task = ann.submit(&session, "private words").await;
    assert_eq!(ann.task_ends(&task, "completed").await["output"], holdfast_doubles::model::UNSCRIPTED);
    let spans = [
        ("ws-gateway", "POST /api/v1/sessions/{session}/tasks"),
        ("ws-gateway", "postgres commit"),
        ("task-runner", "enqueue sandbox-nudges"),
        ("snapshot-controller", "drive sandbox"),
        ("snapshot-controller", "redis"),
        ("snapshot-controller", "resume"),
    ];
    collector.gets_trace_with(&spans).await;
    (session, task)
}

/// Returns the app's key.
async fn an_app_is_resurrected(
    deployment: &Deployment<'_>,
    admin: &Api,
    ann: &Api,
    collector: &Collector,
) -> String {
    let (webhooks, (_reserved, port)) = (Valve::on("0.0.0.0").await, free_port());
    webhooks.lead_to(&format!("127.0.0.1:{port}"));
    let registration =
        json!({ "package_name": PACKAGE, "public_url": format!("http://{HOST}:{}", webhooks.port) });
    let key = text(&admin.post("/apps", registration).await.ok()["api_key"]);
    let mut echo = Echo::start(&deployment.path(""), port, key.clone(), &[]).await;
    let mut phone = Phone::connect(ann).await;
    assert!(phone.ask("start").await);
    phone.until(|frame| frame["isMicrophoneEnabled"] == true).await;
    echo.kill().await;
    echo.start_again().await;
    phone.until(|frame| frame["isMicrophoneEnabled"] == true).await;
    assert_eq!(phone.press("a").await, "ann pressed a on instance 1");
    assert!(!phone.ask("stop").await);

    let spans =
        [("heartbeat", "record links"), ("app-lifecycle", "webhook"), ("ws-gateway", "app connected")];
    collector.gets_trace_with(&spans).await;
    key
}

mod long {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn the_compose_file_serves_traces_scales_rolls_and_restores() {
        let mut podman = holdfast_tests::peers::Podman::start().unwrap();
        podman.serve(|service| _ = service.env("DISABLE_HC_SYSTEMD", "true")).unwrap();
        let engine = Engine::Container(podman);
        let Engine::Container(podman) = &engine else { unreachable!() };
        let (collector, double, agent) =
            (Collector::start("0.0.0.0").await, Arc::new(Double::start().await), Valve::on("0.0.0.0").await);
        agent.lead_to(double.url().trim_start_matches("ws://"));
        let (_model, template) = engine.opencode("", "methods = ['pause']").await;
        let template = &template[template.find("[sandboxes.templates").unwrap()..];
        let claw =
            format!("agents.claw = {{ url = 'ws://{HOST}:{}', token = '{}' }}", agent.port, double.token());
        let settings = format!("{claw}\ntasks.reconnect_after = '200ms'\nSHIPPED\n{template}");
        let deployment = Deployment::prepare(podman, collector.port, &settings);

        deployment.compose("up --detach");
        deployment.healthy().await;
        is_closed_and_unprivileged(&deployment);
        let admin = deployment.admin();
        let ann =
            admin.with_token(&text(&admin.post("/tokens", json!({ "user": "ann" })).await.ok()["token"]));
        assert_eq!(deployment.compose("run --rm -T holdfast doctor").matches("ok   ").count(), 18);

        let (session, task) = a_task_wakes_a_sandbox(&ann, &collector).await;
        let app_key = an_app_is_resurrected(&deployment, &admin, &ann, &collector).await;
        let logs = String::from_iter(SERVICES.map(|service| deployment.logs(service) + "\n"));
        let mut lines = logs.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        assert!(lines.any(|line| line["session"] == session && line["trace_id"].is_string()), "{logs}");
        let told = String::from_utf8_lossy(&collector.received.lock().raw).into_owned() + &logs;
        for secret in deployment.secrets().into_iter().chain([
            ann.token.clone(),
            app_key,
            double.token(),
            "private words".into(),
        ]) {
            assert!(!told.contains(&secret));
        }

        let traffic = Traffic::start(&ann, double);
        for replicas in [1, 3, 1] {
            deployment.compose(&format!("up --detach --no-recreate --scale ws-gateway={replicas} --scale task-runner={replicas} ws-gateway task-runner"));
            assert_eq!(
                [deployment.ids_of("ws-gateway").len(), deployment.ids_of("task-runner").len()],
                [replicas; 2]
            );
            deployment.healthy().await;
        }
        let before = SERVICES.map(|service| deployment.ids_of(service));
        deployment.manage("roll");
        for (service, before) in SERVICES.into_iter().zip(before) {
            let after = deployment.ids_of(service);
            assert!(after.len() == 1 && after != before, "{service}");
        }
        traffic.finish().await;
        admin.post("/sweeps", json!({})).await.ok();
        assert!(!deployment.logs("nats").contains("Violation"), "{}", deployment.logs("nats"));

        let contents = |events: Vec<Value>| {
            Vec::from_iter(events.iter().map(|it| (it["id"].clone(), it["data"].clone())))
        };
        ann.delete(&format!("/sessions/{session}/sandbox")).await.ok();
        ann.publish(&session, json!("the last")).await;
        let (sessions, log, outcome) =
            (ann.get("/sessions").await.ok(), contents(ann.history(&session).await), ann.task(&task).await);
        deployment.manage("backup saved");
        deployment.compose("down --volumes --timeout 0");
        deployment.manage("restore saved");
        deployment.healthy().await;
        until("the edge", async || {
            Api::probe(&format!("{}/readyz", ann.url)).await.is_some_and(|answer| answer.status == 200)
        })
        .await;
        assert_eq!((ann.get("/sessions").await.ok(), ann.task(&task).await), (sessions, outcome));
        assert_eq!(contents(ann.history(&session).await)[..log.len()], log);

        unready_gateways_answer_for_themselves(&deployment).await;
    }
}
