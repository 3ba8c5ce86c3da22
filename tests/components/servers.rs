//! What the other tests take for granted of their servers.

use async_nats::jetstream::{self, stream};
use holdfast_tests::{
    Api,
    servers::{Nats, NatsProgram, Postgres, Servers},
};

#[tokio::test]
async fn each_database_is_migrated_and_apart_from_the_others_and_survives_a_crash() {
    let (mut first, second) = tokio::join!(Postgres::start(), Postgres::start());
    let versions = "SELECT version FROM _sqlx_migrations ORDER BY version";
    let in_template = second.column::<i64>(versions).await;
    second.store().migrate().await.unwrap();
    assert_eq!(second.column::<i64>(versions).await, in_template);

    first.execute("CREATE TABLE mine AS SELECT 7 AS number").await;
    first.kill().await;
    first.start_again().await;
    assert_eq!(first.column::<i32>("SELECT number FROM mine").await, [7]);
    assert_eq!(second.column::<bool>("SELECT to_regclass('mine') IS NULL").await, [true]);
}

#[tokio::test]
async fn nats_comes_back_with_its_streams_and_the_chosen_program_and_configuration() {
    let config = "server_name: chosen\njetstream { max_file_store: 64MB }";
    let mut nats = Nats::start_with(NatsProgram::Debian, config).await;
    let client = nats.client().await;
    let old = client.server_info();
    assert_eq!(old.server_name, "chosen");
    let stream = stream::Config { name: "KEPT".into(), ..Default::default() };
    jetstream::new(client).create_stream(stream).await.unwrap();
    assert!(nats.folder().join("jetstream").is_dir());

    nats.kill().await;
    nats.program = NatsProgram::Current;
    nats.start_again().await;
    let client = nats.client().await;
    assert_ne!(client.server_info().version, old.version);
    jetstream::new(client).get_stream("KEPT").await.unwrap();
}

#[tokio::test]
async fn a_worker_runs_alone_and_says_whether_redis_is_there() {
    let mut servers = Servers::start("log.retention = '7h'").await;
    assert_eq!(servers.backends().await.settings.log.retention.unwrap().as_secs(), 7 * 3600);
    let worker = servers.worker("heartbeat").await;
    let says = async |redis: bool| {
        let report = Api::probe(&format!("{}/readyz", worker.url)).await.unwrap();
        report.status == 200 && report.body["redis"] == redis
    };
    servers.redis.kill().await;
    holdfast_tests::until("Redis to be missed", async || says(false).await).await;
    servers.redis.start_again().await;
    holdfast_tests::until("Redis to be back", async || says(true).await).await;
}
