//! Cases that both gateways must pass.

use holdfast_agent::{Agent, Delivery, Ending, Error, Update, Verdict};
use holdfast_openclaw::{Config, OpenClaw};

use crate::openclaw::stage::{Stage, completed};

/// Runs cases in turn, and prints each one's name, so that a failure shows where it was.
macro_rules! run {
    ($stage:expr, $($case:ident),+ $(,)?) => {$(
        let began = std::time::Instant::now();
        $case($stage).await;
        println!("{} passed in {:.1?}", stringify!($case), began.elapsed());
    )+};
}
pub(crate) use run;

pub async fn all(stage: &Stage<'_>) {
    run!(
        stage,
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

async fn plain_turn_completes(stage: &Stage<'_>) {
    let play = stage.play().await;
    let mut following = play.begin("Hello").await;
    play.say(", world").finish();

    assert_eq!(following.ending().await, completed("Hello, world"));
    assert_eq!(following.updates()[..2], [Update::Accepted, Update::Text("Hello".into())]);
    assert_eq!(play.times_asked(), 1);
}

async fn follow_dropped_in_mid_answer_asks_once(stage: &Stage<'_>) {
    let play = stage.play().await;
    drop(play.begin("one").await);
    play.say(" two");

    let mut following = play.follow(Delivery::MaybeSent);
    following.hears("one two").await;
    play.say(" three").finish();

    assert_eq!(following.ending().await, completed("one two three"));
    assert_eq!(play.times_asked(), 1);
}

async fn follow_dropped_at_each_early_step_asks_once(stage: &Stage<'_>) {
    let play = stage.play().await;
    // Each reply is a contact: to the handshake, the questions about the turn, and the prompt.
    for replies in 1..=4 {
        play.follow(Delivery::MaybeSent).until(|seen| seen.len() >= replies).await;
    }
    play.say("once").finish();

    assert_eq!(play.follow(Delivery::MaybeSent).ending().await, completed("once"));
    assert_eq!(play.times_asked(), 1);
}

async fn long_answer_is_whole_live_and_afterwards(stage: &Stage<'_>) {
    // The longer one is over the size at which the history has a placeholder instead.
    for length in [20_000, 150_000] {
        let text = (0..length / 10).map(|word| format!("é{word:08}.")).collect::<Vec<_>>().join(" ");
        let play = stage.play().await;
        play.say(&text).finish();

        assert!(play.follow(Delivery::NeverSent).ending().await == completed(&text), "live, {length}");
        assert!(play.follow(Delivery::Accepted).ending().await == completed(&text), "afterwards, {length}");
        assert_eq!(play.times_asked(), 1);
    }
}

async fn abort_works_from_a_new_connection(stage: &Stage<'_>) {
    let play = stage.play().await;
    let mut following = play.begin("so far").await;

    play.agent().abort(&play.turn).await.unwrap();

    let aborted = Ending { verdict: Verdict::Aborted, text: "so far".into() };
    assert_eq!(following.ending().await, aborted);
    assert_eq!(play.follow(Delivery::MaybeSent).ending().await, aborted);
    assert_eq!(play.agent().abort(&play.turn).await, Ok(()));
}

async fn busy_conversation_is_waited_for(stage: &Stage<'_>) {
    let first = stage.play().await;
    let mut leading = first.begin("first").await;
    let second = stage.play_in(&first.turn.conversation);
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

async fn model_refusal_fails_the_turn(stage: &Stage<'_>) {
    let play = stage.play().await;
    play.refuse();

    for delivery in [Delivery::NeverSent, Delivery::MaybeSent] {
        let Ending { verdict, text } = play.follow(delivery).ending().await;
        assert!(
            matches!(&verdict, Verdict::Failed(why) if why.contains("LLM request failed")),
            "{verdict:?}"
        );
        assert_eq!(text, "");
    }
    assert_eq!(play.times_asked(), 1);
}

async fn accepted_turn_without_a_trace_is_not_sent(stage: &Stage<'_>) {
    let play = stage.play().await;

    assert_eq!(play.follow(Delivery::Accepted).ending().await.verdict, Verdict::Interrupted);
    assert_eq!(play.times_asked(), 0);
}

async fn wrong_token_is_unauthorized(stage: &Stage<'_>) {
    let agent = OpenClaw::new(Config { token: Some("not-the-token".into()), ..stage.config.clone() });

    let error = agent.follow(&stage.play().await.turn, &drop).await.unwrap_err();

    assert!(matches!(&error, Error::Unauthorized(why) if why.contains("AUTH_TOKEN_MISMATCH")), "{error}");
    assert!(!error.to_string().contains("not-the-token"));
}
