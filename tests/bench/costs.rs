//! The processor time that each process spends on a link, for `docs/capacity.md`.

use std::time::Duration;

use holdfast_tests::until;
use tokio::task::JoinSet;

use crate::{
    contender::{Contender, Kind},
    meter::Meter,
};

const LINKS: usize = 5000;
const IDLE: Duration = Duration::from_secs(15);

async fn measure<T>(meter: &Meter, what: &str, work: impl Future<Output = T>) -> T {
    let before = meter.microseconds();
    let outcome = work.await;
    println!("µs for {what}: {}", meter.microseconds().each(&before, LINKS));
    outcome
}

pub async fn run() {
    let contender = Contender::start(Kind::Holdfast, 2).await;
    let Contender::Holdfast(stack, _) = &contender else { unreachable!() };
    let (sessions, meter, postgres) =
        (contender.sessions(LINKS).await, contender.meter(), stack.postgres().await);
    let recorded = async |open: usize| {
        let query =
            "SELECT count(*) = $1 AND NOT EXISTS (SELECT FROM outbox) FROM links WHERE status = 'open'";
        until("the records", async || {
            sqlx::query_scalar(query).bind(open as i64).fetch_one(&postgres).await.unwrap()
        })
        .await;
    };

    let mut links = JoinSet::new();
    let opening = async {
        for mut wire in contender.open_all(0, &sessions).await {
            links.spawn(async move { wire.next().await });
        }
        recorded(LINKS).await;
    };
    measure(&meter, "opening a link", opening).await;
    measure(&meter, "an idle link, in one ping interval", tokio::time::sleep(IDLE)).await;
    links.abort_all();
    measure(&meter, "closing a link", recorded(0)).await;
}
