use holdfast_provider_container::ContainerProvider;
use holdfast_provider_process::{Config, ProcessProvider};
use holdfast_sandbox::Provider;
use holdfast_tests::{
    Engine, Stack,
    peers::{Podman, process_counter},
    text, until,
};
use serde_json::{Value, json};

use super::{shelf, start, timeline};

const SHORT_LEASE: &str = "redis.lease = '2s'";

/// Each finding as `action subject`, sorted.
pub async fn sweep(stack: &Stack, dry_run: bool) -> Vec<String> {
    let report = stack.admin().post("/sweeps", json!({ "dry_run": dry_run })).await.ok();
    let describe = |finding: &Value| {
        assert_eq!(finding["error"], Value::Null, "{finding}");
        format!("{} {}", text(&finding["action"]), text(&finding["subject"]))
    };
    let mut findings: Vec<String> = report["findings"].as_array().unwrap().iter().map(describe).collect();
    findings.sort();
    findings
}

async fn leases_are_gone(stack: &Stack) {
    let mut redis = stack.redis().await;
    let mut leases = redis::cmd("KEYS");
    leases.arg("holdfast:lease:*:ses_*");
    until("the leases to lapse", async || {
        leases.query_async::<Vec<String>>(&mut redis).await.unwrap().is_empty()
    })
    .await;
}

#[tokio::test]
async fn it_sweeps_at_start_and_an_emptied_redis_makes_no_orphans() {
    let (stack, counter) = start(&Engine::Process, SHORT_LEASE, "idle_after = '1h'").await;
    stack.empty_redis().await;
    until("a sweep that Redis can answer for", async || {
        stack.admin().post("/sweeps", json!({})).await.status == 200
    })
    .await;
    assert_eq!(timeline(&counter).await, ["starting", "running"]);

    stack
        .without("snapshot-controller", async {
            leases_are_gone(&stack).await;
            let _fresh = stack.replica("orphan-sweeper", "sweeper").await;
            assert_eq!(counter.is("paused").await["pause_reason"], "orphaned");
        })
        .await;
}

pub async fn deployment(stack: &Stack) -> String {
    sqlx::query_scalar("SELECT id FROM deployment").fetch_one(&stack.postgres().await).await.unwrap()
}

/// For this deployment, or for another that shares its folder.
fn process_provider(stack: &Stack, deployment: Option<&str>) -> ProcessProvider {
    let ours = shelf(stack, "sandbox").file_stem().unwrap().to_str().unwrap().to_owned();
    ProcessProvider::new(
        deployment.unwrap_or(&ours).parse().unwrap(),
        Config::new(stack.dir().join("sandboxes")),
    )
    .unwrap()
}

async fn leaks_are_removed(
    stack: &Stack,
    counter: &holdfast_tests::Counter,
    [ours, theirs]: [&dyn Provider; 2],
    spec: &holdfast_sandbox::Spec,
) {
    counter.ask("snapshot").await.ok();
    counter.ask("pause").await.ok();
    let wanted = ours.list().await.unwrap();
    // As a late `create` would leave it: this session's, but not in its row.
    let leak = format!("{}-99", &counter.session[4..]);
    for provider in [ours, theirs] {
        provider.create(&leak.parse().unwrap(), spec, None).await.unwrap();
        provider.snapshot(&leak.parse().unwrap(), &"stray".parse().unwrap()).await.unwrap();
    }
    let foreign = theirs.list().await.unwrap();

    let found = [format!("remove_sandbox {leak}"), "remove_snapshot stray".into()];
    let dry_run = String::from_utf8(stack.cli(&["sweep", "--dry-run"]).output().unwrap().stdout).unwrap();
    assert!(dry_run.contains(&leak) && dry_run.contains("Findings: 2; nothing was changed"), "{dry_run}");
    assert_eq!(counter.api.post("/sweeps", json!({})).await.refusal(), (403, "forbidden"));
    assert_eq!(sweep(stack, false).await, found);
    assert_eq!((ours.list().await.unwrap(), theirs.list().await.unwrap()), (wanted, foreign));
    assert_eq!(counter.next().await, 2);
}

#[tokio::test]
async fn leaked_processes_and_snapshots_are_removed_and_nobody_elses() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let [ours, theirs] = [None, Some("other")].map(|deployment| process_provider(&stack, deployment));
    leaks_are_removed(&stack, &counter, [&ours, &theirs], &process_counter().unwrap()).await;
}

mod long {
    use super::*;

    #[tokio::test]
    async fn leaked_containers_and_snapshots_are_removed_and_nobody_elses() {
        let engine = Engine::container();
        let (stack, counter) = start(&engine, "", "").await;
        let Engine::Container(podman) = &engine else { unreachable!() };
        let deployment = deployment(&stack).await;
        let [ours, theirs] = [&deployment, "other"]
            .map(|id| ContainerProvider::new(id.parse().unwrap(), podman.config()).unwrap());
        leaks_are_removed(&stack, &counter, [&ours, &theirs], &Podman::counter()).await;
    }
}
