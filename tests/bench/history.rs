//! The last page of a long session, and a resume near its end, beside those of a short one.

use std::time::Instant;

use holdfast_tests::{Api, Stack, text, until};

use crate::{
    contender::{Contender, UNTHROTTLED},
    figures::{compare, median},
};

const LENGTHS: [u64; 2] = [1_000_000, 10_000];
const WINDOW: u64 = 256;
const PAGE: usize = 100;
const TRIES: usize = 101;

pub async fn run() {
    for (place, recent) in [("JetStream", "15m"), ("the archive", "1s")] {
        let contender =
            Contender::on(Stack::start(2, &format!("{UNTHROTTLED}\nlog.recent = '{recent}'")).await).await;
        let Contender::Holdfast(stack, api) = &contender else { unreachable!() };
        let sessions = contender.sessions(2).await;
        fill(&contender, &sessions).await;
        let log = async_nats::jetstream::new(stack.nats().await).get_stream("HOLDFAST_LOG").await.unwrap();
        let most = if recent == "1s" { 1 << 10 } else { 256 << 20 };
        until("the archive to catch up", async || log.get_info().await.unwrap().state.bytes <= most).await;

        let mut times = [const { [const { Vec::new() }; 2] }; 2];
        for _ in 0..TRIES {
            for (session, [pages, resumes]) in sessions.iter().zip(&mut times) {
                let [page, resume] = measure(api, session).await;
                pages.push(page);
                resumes.push(resume);
            }
        }
        let [long, short] = times.map(|of_session| of_session.map(median));
        for (index, what) in ["the last page", "a resume"].into_iter().enumerate() {
            compare(
                &format!("µs for {what} of {} events, from {place}", LENGTHS[0]),
                long[index],
                &LENGTHS[1].to_string(),
                short[index],
            );
        }
    }
}

/// The two end together, so that their last pages lie alike.
async fn fill(contender: &Contender, sessions: &[String]) {
    let (mut wires, began) = (contender.open_all(0, sessions).await, Instant::now());
    for left in (1..=LENGTHS[0].div_ceil(WINDOW)).rev() {
        for (wire, _) in wires.iter_mut().zip(LENGTHS).filter(|(_, length)| left <= length.div_ceil(WINDOW)) {
            for stamp in 0..WINDOW {
                wire.publish(stamp).await;
            }
            wire.flush().await;
            while wire.next().await < WINDOW - 1 {}
        }
        // A link that says nothing is closed.
        if left % 100 == 0 && left > LENGTHS[1].div_ceil(WINDOW) {
            wires[1] = contender.open(0, &sessions[1]).await;
        }
    }
    println!("  one link stored {:.0} a second", LENGTHS[0] as f64 / began.elapsed().as_secs_f64());
}

async fn measure(api: &Api, session: &str) -> [f64; 2] {
    let began = Instant::now();
    let page = api.get(&format!("/sessions/{session}/history?backwards=true&limit={PAGE}")).await.ok();
    let paged = began.elapsed();
    let replayed = api.resume(session, &text(&page["cursor"])).await.replayed().await;
    assert_eq!([page["events"].as_array().unwrap().len(), replayed.len()], [PAGE; 2]);
    [paged, began.elapsed() - paged].map(|took| took.as_secs_f64() * 1e6)
}
