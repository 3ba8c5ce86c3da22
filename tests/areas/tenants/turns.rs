//! A lane's places go round among tenants and their users.

use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Answer, Api, Stack, eventually, text};
use serde_json::json;

use super::{column, member, set};
use crate::tasks::with_double;

async fn submit(api: &Api, prompt: &str) -> Answer {
    api.post(&format!("/sessions/{}/tasks", api.new_session().await), json!({ "prompt": prompt })).await
}

/// Lets the tasks run one by one, and returns their prompts. Each must have been first in the queue before it ran.
async fn run_all(double: &Double, stack: &Stack) -> Vec<String> {
    let (admin, mut promised) = (stack.admin(), Vec::new());
    loop {
        let prompt = eventually("a task to run", async || double.running().pop()).await;
        let running = admin.get("/tasks?status=running").await.ok();
        let mut queued = admin.get("/tasks?status=queued").await.ok()["tasks"].as_array().unwrap().clone();
        queued.sort_by_key(|task| task["position"].as_u64());
        assert_eq!(column(&json!(queued), "position"), json!(Vec::from_iter(1..=queued.len())));

        let order = Vec::from_iter(
            running["tasks"].as_array().unwrap().iter().chain(&queued).map(|it| text(&it["id"])),
        );
        assert!(promised.is_empty() || promised == order, "the order was {promised:?}, and is {order:?}");
        double.finish(&prompt);
        admin.task_ends(&order[0], "completed").await;
        promised = order[1..].to_vec();
        if promised.is_empty() {
            return double.prompts();
        }
    }
}

#[tokio::test]
async fn a_full_queue_refuses_whoever_has_most_in_it() {
    let (double, stack, ann) = with_double("tasks.max_active = 1\ntasks.max_waiting = 5").await;
    for n in 0..12 {
        let answer = submit(&ann.via(n % 2), &format!("ann {n}")).await;
        assert!(
            if n < 6 { answer.status == 201 } else { answer.refusal() == (429, "queue_full") },
            "{n}: {answer:?}"
        );
    }
    assert_eq!(submit(&stack.user("bob").await, "bob").await.ok()["position"], 1);
    assert_eq!(submit(&ann, "ann again").await.refusal(), (429, "queue_full"));
    assert_eq!(run_all(&double, &stack).await, ["ann 0", "bob", "ann 1", "ann 2", "ann 3", "ann 4", "ann 5"]);
}

#[tokio::test]
async fn places_go_to_tenants_by_weight_and_then_to_their_users() {
    let (double, stack, ann) = with_double("tasks.max_active = 1").await;
    set(&stack, "big", json!({ "weight": 2 })).await;
    submit(&ann, "first").await.ok();
    for (tenant, user) in [("small", "sam"), ("big", "bea"), ("big", "ben")] {
        let api = member(&stack, tenant, user).await;
        for _ in 0..4 {
            submit(&api, user).await.ok();
        }
    }
    stack.crash("task-runner", 0).await;

    let ran = run_all(&double, &stack).await;
    for round in ran[1..].chunks(3) {
        let mut round = round.to_vec();
        round.sort();
        assert_eq!(round, ["bea", "ben", "sam"], "{ran:?}");
    }
}

#[tokio::test]
async fn tasks_are_listed_across_the_sessions_that_a_token_reaches() {
    let (_double, stack, ann) = with_double("").await;
    let (bea, ben) = (member(&stack, "acme", "bea").await, member(&stack, "acme", "ben").await);
    let mut ids = Vec::new();
    for api in [&ann, &bea, &ben] {
        ids.push(submit(api, "job").await.ok()["id"].take());
    }
    let (acme, admin) = (super::backend(&stack, "acme").await, stack.admin());
    let listed =
        async |api: &Api, query: &str| column(&api.get(&format!("/tasks?{query}")).await.ok()["tasks"], "id");

    assert_eq!(listed(&bea, "").await, json!([ids[1]]));
    assert_eq!(listed(&acme, "").await, json!([ids[2], ids[1]]));
    assert_eq!(listed(&acme, &format!("limit=1&after={}", text(&ids[2]))).await, json!([ids[1]]));
    assert_eq!(listed(&acme, "status=failed").await, json!([]));
    assert_eq!(listed(&admin, "tenant=default").await, json!([ids[0]]));
    assert_eq!(acme.get("/tasks?tenant=default").await.refusal(), (403, "forbidden"));
    assert_eq!(bea.get("/tasks?user=ben").await.refusal(), (403, "forbidden"));
}
