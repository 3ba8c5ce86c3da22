use holdfast_agent::{Agent, Artifact, Delivery, Error};
use holdfast_doubles::openclaw::Double;

use crate::openclaw::{
    common,
    rig::{Backend, Rig, completed},
};

fn rig(double: &Double) -> Rig<'_> {
    Rig::new(double.url(), double.token(), Backend::Double(double))
}

#[tokio::test]
async fn passes_the_common_cases() {
    common::all(&rig(&Double::start().await)).await;
}

#[tokio::test]
async fn garbage_fails_only_its_own_turn() {
    let double = Double::start().await;
    let (garbled, sound) = (rig(&double).turn().await, rig(&double).turn().await);
    let (mut failing, mut going) = (garbled.begin("a").await, sound.begin("b").await);

    double.send_garbage(&garbled.turn.prompt);

    assert!(matches!(failing.result().await, Err(Error::Unusable(_))));
    assert!(matches!(garbled.follow(Delivery::Accepted).result().await, Err(Error::Unusable(_))));
    garbled.agent().abort(&garbled.turn).await.unwrap();
    assert_eq!(double.running(), [sound.turn.prompt.as_str()]);
    sound.finish();
    assert_eq!(going.ending().await, completed("b"));
}

#[tokio::test]
async fn turn_that_ends_during_an_outage_is_recovered() {
    let double = Double::start().await;
    let scripted = rig(&double).turn().await;
    let mut following = scripted.begin("before").await;

    double.set_reachable(false);
    assert!(matches!(following.result().await, Err(Error::Unreachable(_))));
    assert!(matches!(scripted.follow(Delivery::Accepted).result().await, Err(Error::Unreachable(_))));
    scripted.say(" and during").finish();
    double.set_reachable(true);

    assert_eq!(scripted.follow(Delivery::Accepted).ending().await, completed("before and during"));
    assert_eq!((double.connections(), scripted.times_asked()), (3, 1));
}

#[tokio::test]
async fn two_ticks_of_silence_lose_the_connection() {
    let double = Double::start().await;
    let mut following = rig(&double).turn().await.begin("a").await;

    double.set_silent(true);

    assert_eq!(following.result().await, Err(Error::Unreachable("the gateway was silent for 4s".into())));
}

#[tokio::test]
async fn each_expected_file_has_an_entry() {
    let double = Double::start().await;
    let scripted = rig(&double).turn().await;
    double.offer_file("chart.png", [0, 255]);
    double.offer_file("../outside", "secret");

    let expected = ["chart.png", "absent", "../outside"].map(String::from);
    let artifacts = scripted.agent().artifacts(&scripted.turn, &expected).await.unwrap();

    let contents = [
        Ok(vec![0, 255].into()),
        Err("workspace file not found".into()),
        Err("the path is not inside the workspace".into()),
    ];
    let entries = expected.into_iter().zip(contents).map(|(path, content)| Artifact { path, content });
    assert_eq!(artifacts, entries.collect::<Vec<_>>());
}
