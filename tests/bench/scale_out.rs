//! What gateways cost that have nothing to do with the busy sessions, and what more gateways cost in all.

use holdfast_tests::Stack;
use tokio::{task::JoinSet, time::sleep};

use crate::{
    contender::{Contender, UNTHROTTLED},
    figures::{by_turns, compare},
    load::{MEASURED, Pace, SESSIONS, Session, WARM_UP, load},
    meter::Reading,
};

/// Well within what two cores carry, so that every run does the same work.
const RATE: f64 = 4000.0;
const QUIET_LINKS: usize = 100;

pub async fn run() {
    let [[bystander, serving, _], [.., two], [.., eight], [.., two_as_quiet]] =
        by_turns([(3, 2, RATE), (2, 2, RATE), (8, 8, RATE), (2, 2, RATE / 4.0)], measure).await;
    compare(
        "µs for an event, of a gateway that serves other sessions",
        bystander,
        "one that serves its own",
        serving,
    );
    compare("µs of the stack for an event, with 8 gateways", eight, "2", two);
    compare("the same", eight, "2 that each have as many events as one of the 8", two_as_quiet);
}

/// For each event: the last gateway's time, the mean of the first two, and the whole stack's.
async fn measure((gateways, busy, rate): (u16, usize, f64)) -> [f64; 3] {
    let contender = Contender::on(Stack::start(gateways, UNTHROTTLED).await).await;
    let (mut sessions, mut quiet, last) = (Vec::new(), JoinSet::new(), usize::from(gateways) - 1);
    for (index, name) in contender.sessions(SESSIONS).await.iter().enumerate() {
        sessions.push(Session {
            writer: contender.open(index % busy, name).await,
            reader: contender.open((index + 1) % busy, name).await,
        });
    }
    for mut wire in contender.open_all(last, &contender.sessions(QUIET_LINKS).await).await {
        quiet.spawn(async move { wire.next().await });
    }
    let meter = contender.meter();
    let metered = async {
        sleep(WARM_UP).await;
        let before = meter.microseconds();
        sleep(MEASURED).await;
        (before, meter.microseconds())
    };
    let (delivered, (before, after)) = tokio::join!(load(&mut sessions, Pace::Rate(rate)), metered);
    let each: Reading = after.each(&before, delivered.len());
    println!("  {gateways} gateways, {busy} of them busy, {rate} a second: {each}");
    let of = |gateway: usize| each.0[&format!("ws-gateway-{gateway}")];
    [of(last), of(0).midpoint(of(1)), each.total()]
}
