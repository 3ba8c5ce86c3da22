//! What sleeping sessions cost a stack that is otherwise idle.

use std::time::{Duration, Instant};

use holdfast_tests::{Answer, Counter, Engine, Stack};

use crate::{
    contender::UNTHROTTLED,
    figures::{by_turns, compare, median},
    meter::Meter,
};

/// A whole number of the periods of all the background work, but for the pruning and the sweep.
const IDLE: Duration = Duration::from_secs(30);
const CALLS: usize = 1000;

/// Copies the rows of the one real sandbox. Nothing is behind the copies, so they must not be woken.
const COPY: &str = "
    WITH ids AS (SELECT gen_random_uuid() AS id FROM generate_series(2, $1)),
         made AS (INSERT INTO sessions SELECT (jsonb_populate_record(s, to_jsonb(ids))).* FROM sessions s, ids)
    INSERT INTO sandboxes
    SELECT (jsonb_populate_record(b, jsonb_build_object('session_id', id))).* FROM sandboxes b, ids";

pub async fn run() {
    let [many, few] = by_turns([100_000, 10_000], measure).await;
    let figures = ["idle µs a second", "µs to read a session", "µs to list a page", "µs to create a session"];
    for (index, what) in figures.into_iter().enumerate() {
        compare(&format!("{what}, with 100,000 asleep"), many[index], "10,000", few[index]);
    }
}

async fn measure(asleep: i32) -> [f64; 4] {
    let stack = Stack::start(1, &Engine::Process.settings(UNTHROTTLED, "methods = ['filesystem']")).await;
    let (ann, postgres) = (stack.user("ann").await, stack.postgres().await);
    let counter = Counter::create(&ann).await;
    counter.next().await;
    assert_eq!(counter.ask("pause").await.ok()["status"], "paused");
    let at_rest = "SELECT due_at IS NULL FROM sandboxes";
    holdfast_tests::until("rest", async || sqlx::query_scalar(at_rest).fetch_one(&postgres).await.unwrap())
        .await;
    sqlx::query(COPY).bind(asleep).execute(&postgres).await.unwrap();
    // What the sampler and Postgres would have done over the weeks that it took to gather them.
    assert_eq!(stack.admin().get("/overview").await.ok()["sandboxes"]["paused"], asleep);
    for chore in ["VACUUM ANALYZE", "CHECKPOINT"] {
        sqlx::raw_sql(chore).execute(&postgres).await.unwrap();
    }

    let meter = Meter::of_stack(&stack);
    let before = meter.microseconds();
    tokio::time::sleep(IDLE).await;
    let idle = meter.microseconds().each(&before, IDLE.as_secs() as usize);

    let sample = "SELECT 'ses_' || replace(id::text, '-', '') FROM sessions ORDER BY random() LIMIT $1";
    let sessions: Vec<String> =
        sqlx::query_scalar(sample).bind(CALLS as i64).fetch_all(&postgres).await.unwrap();
    let (http, url) = (holdfast_http::pooled().build().unwrap(), format!("{}/api/v1/sessions", ann.url));
    let mut took = [const { Vec::new() }; 3];
    for session in sessions {
        let page = [("limit", "20"), ("after", &session)];
        let calls = [http.get(format!("{url}/{session}")), http.get(&url).query(&page), http.post(&url)];
        for (call, took) in calls.into_iter().zip(&mut took) {
            let began = Instant::now();
            Answer::to(call.bearer_auth(&ann.token)).await.ok();
            took.push(began.elapsed().as_secs_f64() * 1e6);
        }
    }
    let [read, list, create] = took.map(median);
    println!("  {asleep} asleep: idle {idle}; read {read:.0}, list {list:.0}, create {create:.0}");
    [idle.total(), read, list, create]
}
