//! Cases that both gateways must pass.

use holdfast_agent::{Agent, Delivery, Ending, Error, Update, Verdict};
use holdfast_openclaw::{Config, OpenClaw};

use crate::openclaw::rig::{Rig, completed};

/// Runs cases in turn, and prints each one's name, so that a failure shows where it was.
macro_rules! run {
    ($rig:expr, $($case:ident),+ $(,)?) => {$(
        let began = std::time::Instant::now();
        $case($rig).await;
        println!("{} passed in {:.1?}", stringify!($case), began.elapsed());
    )+};
}
pub(crate) use run;

pub async fn all(rig: &Rig<'_>) {
    run!(
        rig,
        plain_turn_completes,
        follow_dropped_in_mid_answer_asks_once,
        follow_dropped_at_each_early_step_asks_once,
        long_answer_is_whole_live_and_afterwards,
        abort_works_from_a_new_connection,
        busy_conversation_is_waited_for,
        model_refusal_fails_the_turn,
        accepted_turn_without_a_trace_is_not_sent,
        wrong_token_is_unauthorized,
    );
}

async fn plain_turn_completes(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    let mut following = scripted.begin("Hello").await;
    scripted.say(", world").finish();

    assert_eq!(following.ending().await, completed("Hello, world"));
    assert_eq!(following.updates()[..2], [Update::Accepted, Update::Text("Hello".into())]);
    assert_eq!(scripted.times_asked(), 1);
}

async fn follow_dropped_in_mid_answer_asks_once(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    drop(scripted.begin("one").await);
    scripted.say(" two");

    let mut following = scripted.follow(Delivery::MaybeSent);
    following.hears("one two").await;
    scripted.say(" three").finish();

    assert_eq!(following.ending().await, completed("one two three"));
    assert_eq!(scripted.times_asked(), 1);
}

async fn follow_dropped_at_each_early_step_asks_once(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    // Each reply is a contact: to the handshake, the questions about the turn, and the prompt.
    for replies in 1..=4 {
        scripted.follow(Delivery::MaybeSent).until(|seen| seen.len() >= replies).await;
    }
    scripted.say("once").finish();

    assert_eq!(scripted.follow(Delivery::MaybeSent).ending().await, completed("once"));
    assert_eq!(scripted.times_asked(), 1);
}

async fn long_answer_is_whole_live_and_afterwards(rig: &Rig<'_>) {
    // The longer one is over the size at which the history has a placeholder instead.
    for length in [20_000, 150_000] {
        let text = (0..length / 10).map(|word| format!("é{word:08}.")).collect::<Vec<_>>().join(" ");
        let scripted = rig.turn().await;
        scripted.say(&text).finish();

        assert!(scripted.follow(Delivery::NeverSent).ending().await == completed(&text), "live, {length}");
        assert!(
            scripted.follow(Delivery::Accepted).ending().await == completed(&text),
            "afterwards, {length}"
        );
        assert_eq!(scripted.times_asked(), 1);
    }
}

async fn abort_works_from_a_new_connection(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    let mut following = scripted.begin("so far").await;

    scripted.agent().abort(&scripted.turn).await.unwrap();

    let aborted = Ending { verdict: Verdict::Aborted, text: "so far".into() };
    assert_eq!(following.ending().await, aborted);
    assert_eq!(scripted.follow(Delivery::MaybeSent).ending().await, aborted);
    assert_eq!(scripted.agent().abort(&scripted.turn).await, Ok(()));
}

async fn busy_conversation_is_waited_for(rig: &Rig<'_>) {
    let first = rig.turn().await;
    let mut leading = first.begin("first").await;
    let second = rig.turn_in(&first.turn.conversation);
    second.say("second").finish();

    let mut waiting = second.follow(Delivery::NeverSent);
    waiting.until(|seen| seen.len() >= 6).await;
    second.agent().abort(&second.turn).await.unwrap();
    assert_eq!((second.times_asked(), waiting.updates()), (0, vec![]));
    first.finish();

    assert_eq!(leading.ending().await, completed("first"));
    assert_eq!(waiting.ending().await, completed("second"));
    assert_eq!(first.follow(Delivery::MaybeSent).ending().await, completed("first"));
}

async fn model_refusal_fails_the_turn(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    scripted.refuse();

    for delivery in [Delivery::NeverSent, Delivery::MaybeSent] {
        let Ending { verdict, text } = scripted.follow(delivery).ending().await;
        assert!(
            matches!(&verdict, Verdict::Failed(why) if why.contains("LLM request failed")),
            "{verdict:?}"
        );
        assert_eq!(text, "");
    }
    assert_eq!(scripted.times_asked(), 1);
}

async fn accepted_turn_without_a_trace_is_not_sent(rig: &Rig<'_>) {
    let scripted = rig.turn().await;

    assert_eq!(scripted.follow(Delivery::Accepted).ending().await.verdict, Verdict::Interrupted);
    assert_eq!(scripted.times_asked(), 0);
}

async fn wrong_token_is_unauthorized(rig: &Rig<'_>) {
    let agent = OpenClaw::new(Config { token: Some("not-the-token".into()), ..rig.config.clone() });

    let error = agent.follow(&rig.turn().await.turn, &drop).await.unwrap_err();

    assert!(matches!(&error, Error::Unauthorized(why) if why.contains("AUTH_TOKEN_MISMATCH")), "{error}");
    assert!(!error.to_string().contains("not-the-token"));
}
