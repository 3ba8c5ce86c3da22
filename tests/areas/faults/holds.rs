//! Holds, when Redis is lost to one gateway and to nobody else.

use holdfast_tests::{Api, Counter, Engine, Process, Stack, binary, free_port, until};

use super::NO_PING_TIMEOUT;

const SETTINGS: &str = "redis.lease = '4s'\nauth.signing_key = 'a key for this test and for no other use'";

#[tokio::test]
async fn a_gateway_that_is_cut_off_from_redis_keeps_its_sandboxes_awake() {
    let settings = Engine::Process.settings(&format!("{NO_PING_TIMEOUT}\n{SETTINGS}"), "idle_after = '2s'");
    let stack = Stack::start(1, &settings).await;
    let redis = async |line: &str| {
        let (command, args) = line.split_once(' ').unwrap();
        redis::cmd(command)
            .arg(Vec::from_iter(args.split(' ')))
            .exec_async(&mut stack.redis().await)
            .await
            .unwrap();
    };
    redis("ACL SETUSER loner on >secret ~* +@all").await;
    let ((_reserved, port), servers) = (free_port(), &stack.info.servers);
    let mut command = Process::command(binary("ws-gateway"));
    command
        .env("HOLDFAST_CONFIG", stack.scratch("holdfast.toml"))
        .env("HOLDFAST_GATEWAY__LISTEN", format!("127.0.0.1:{port}"))
        .env("HOLDFAST_SANDBOXES__PROCESS__ROOT", stack.dir().join("sandboxes"))
        .env("HOLDFAST_NATS__URL", &servers["nats"])
        .env("HOLDFAST_POSTGRES__URL", &servers["postgres"])
        .env(
            "HOLDFAST_REDIS__URL",
            servers["redis"].split_once('@').map(|it| format!("redis://loner:secret@{}", it.1)).unwrap(),
        );
    let loner = Process::start(&mut command, stack.scratch("loner.log"));
    loner.says("INFO ready").await;

    let ann = stack.user("ann").await;
    let counter = Counter::create(&ann).await;
    let link = Api::new(vec![format!("http://127.0.0.1:{port}")], &ann.token).connect(&counter.session).await;
    counter.next().await;
    let is_held_by_link = async || counter.state().await["awake_because"].to_string().contains("link");
    until("the link's hold", is_held_by_link).await;
    let sleeps =
        async || ann.kinds(&counter.session).await.iter().filter(|kind| *kind == "sandbox.paused").count();
    let before = sleeps().await;

    redis("ACL DELUSER loner").await;
    until("the hold to lapse", async || !is_held_by_link().await).await;
    Counter::create(&ann).await.is("paused").await;
    assert_eq!((counter.state().await["status"].as_str(), sleeps().await), (Some("running"), before));

    link.close(1000).await;
    counter.is("paused").await;
}
