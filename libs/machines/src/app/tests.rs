use holdfast_protocol::app::{AppReason::*, AppStatus::*};
use proptest::prelude::*;

use super::*;
use crate::testing::{at, secs, seeded};

struct World {
    app: State,
    policy: Policy,
    now: Timestamp,
    sent: Vec<Webhook>,
    kinds: Vec<String>,
}

fn link(number: u128) -> LinkId {
    LinkId::from_u128(number)
}

impl World {
    fn new() -> Self {
        let policy = Policy {
            webhook_timeout: secs(5),
            connection_timeout: secs(7),
            grace: secs(5),
            auto_restart: true,
            restart_delay: secs(1),
            retry_after: vec![secs(10), secs(50), secs(240)],
            max_resurrections: 3,
            crash_loop_window: secs(300),
            user_grace: secs(60),
        };
        Self { app: State::new("echo".parse().unwrap()), policy, now: at(0), sent: vec![], kinds: vec![] }
    }

    fn started() -> Self {
        let mut world = Self::new();
        world.put(Input::Start).wait(0);
        world
    }

    fn running() -> Self {
        let mut world = Self::started();
        world.connect(1, 0).answer(Answer::Accepted);
        world.put(Input::Subscribed { link: link(1), streams: vec!["button_press".into()] });
        world.kinds.clear();
        world
    }

    fn put(&mut self, input: Input) -> &mut Self {
        for effect in self.app.handle(input, &self.policy, self.now) {
            match effect {
                Effect::Send(webhook) => self.sent.push(webhook),
                Effect::Announce(change) => self.kinds.push(change.to_event(self.now).unwrap().kind),
            }
        }
        self
    }

    /// Fires each deadline on the way, at its own time.
    fn wait(&mut self, seconds: u64) -> &mut Self {
        let end = self.now + secs(seconds);
        while let Some(due) = self.app.due_at().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            let before = self.app.clone();
            self.put(Input::Due { user_seen: false });
            assert_ne!(self.app, before, "a deadline that changes nothing would fire for ever");
        }
        self.now = end;
        self
    }

    fn connect(&mut self, number: u128, generation: u32) -> &mut Self {
        self.put(Input::Connected(Attachment {
            link: link(number),
            gateway: GatewayId::from_u128(0),
            generation,
        }))
    }

    fn answer(&mut self, answer: Answer) -> &mut Self {
        self.put(Input::Answered { webhook: self.app.webhooks, answer })
    }

    #[track_caller]
    fn is(&mut self, status: AppStatus, reason: AppReason) -> &mut Self {
        assert_eq!((self.app.status(), self.app.reason), (status, reason));
        self
    }

    fn link(&self) -> Option<LinkId> {
        self.app.describe().link
    }
}

fn refused() -> Answer {
    Answer::Refused("500".into())
}

#[test]
fn a_start_is_sent_once_however_often_it_is_asked_for() {
    let mut world = World::started();
    world.put(Input::Start).wait(1).connect(1, 0).put(Input::Start).answer(Answer::Accepted).wait(600);
    assert_eq!(world.sent.len(), 1);
    assert_eq!(world.kinds, ["app.connecting", "app.running", "app_start"]);
}

#[test]
fn a_connection_after_every_timeout_is_let_in_and_counted() {
    let mut world = World::started();
    world.wait(5).answer(Answer::TimedOut).wait(2).is(Disconnected, ConnectionTimeout);
    world.wait(600).connect(1, 0).is(Running, Connected);
    assert_eq!(world.kinds[2..], ["app.running", "app_start", "app_late_connection"]);
}

#[test]
fn subscriptions_survive_a_reconnect_and_not_a_resurrection() {
    let mut world = World::running();
    world.put(Input::LinkLost(link(1))).wait(4).connect(2, 0).is(Running, Reconnected);
    assert_eq!((world.sent.len(), world.app.subscriptions.len()), (1, 1));
    world
        .put(Input::LinkLost(link(2)))
        .wait(6)
        .is(Resurrecting, LinkLost)
        .connect(3, 0)
        .is(Running, Resurrected);
    assert_eq!((world.sent.len(), world.app.subscriptions.len()), (2, 0));
    assert_eq!(world.kinds.last().unwrap(), "app_resurrection_success");
}

#[test]
fn a_resurrection_is_tried_three_more_times_over_five_minutes() {
    let mut world = World::running();
    world.put(Input::LinkLost(link(1))).wait(6);
    for pause in [10, 50, 240] {
        let sent = world.answer(Answer::Unreachable("refused".into())).sent.len();
        assert_eq!(world.app.describe().retry_at, Some(world.now + secs(pause)));
        assert_eq!((world.wait(pause - 1).sent.len(), world.wait(1).sent.len()), (sent, sent + 1));
    }
    world.answer(Answer::Accepted).wait(7).is(Disconnected, ConnectionTimeout);
    assert_eq!(world.kinds.iter().filter(|kind| *kind == "app_resurrection_failed").count(), 4);
    assert_eq!(world.app.due_at(), None);
}

#[test]
fn a_crash_loop_is_capped_and_crashes_far_apart_are_not() {
    for (pause, end) in [(0, (Disconnected, CrashLoop)), (100, (Resurrecting, LinkLost))] {
        let mut world = World::running();
        for number in 1..=3 {
            world.put(Input::LinkLost(link(number))).wait(6).connect(number + 1, 0).answer(Answer::Accepted);
            world.wait(pause);
        }
        world.put(Input::LinkLost(link(4))).wait(6).is(end.0, end.1);
    }
}

#[test]
fn without_auto_restart_grace_ends_in_disconnected() {
    let mut world = World::running();
    world.policy.auto_restart = false;
    assert_eq!(world.put(Input::LinkLost(link(1))).wait(600).is(Disconnected, LinkLost).sent.len(), 1);
}

#[test]
fn what_connects_for_a_refused_start_is_turned_away_before_during_and_after_the_next() {
    let mut world = World::started();
    world.answer(refused()).is(Disconnected, WebhookRefused).connect(1, 0).is(Resurrecting, WebhookRefused);
    assert_eq!(world.wait(1).sent[1].order, Order::Start { generation: 1 });
    assert_eq!(world.connect(2, 0).connect(3, 1).connect(4, 0).link(), Some(link(3)));

    let mut world = World::started();
    assert_eq!(world.connect(1, 0).answer(refused()).is(Resurrecting, WebhookRefused).link(), None);
}

#[test]
fn a_release_or_close_of_a_replaced_link_changes_nothing() {
    let mut world = World::running();
    world
        .put(Input::Released(link(1)))
        .connect(2, 0)
        .put(Input::Released(link(1)))
        .put(Input::LinkLost(link(1)));
    world.is(Running, Reconnected).put(Input::LinkLost(link(2))).is(GracePeriod, LinkLost);
}

#[test]
fn a_released_app_is_neither_resurrected_nor_told_to_stop() {
    let mut world = World::running();
    world
        .put(Input::Released(link(1)))
        .put(Input::LinkLost(link(1)))
        .wait(600)
        .is(Dormant, OwnershipReleased);
    assert_eq!(world.put(Input::Stop(Stopped)).wait(0).is(Disconnected, Stopped).sent.len(), 1);
}

#[test]
fn a_start_waits_for_the_stop_before_it() {
    let mut world = World::running();
    assert_eq!(world.put(Input::Stop(Stopped)).put(Input::Start).wait(4).is(Stopping, Stopped).sent.len(), 2);
    assert_eq!(world.answer(Answer::Accepted).wait(0).is(Connecting, Requested).sent.len(), 3);
}

#[test]
fn a_webhook_whose_sender_died_is_sent_again() {
    assert_eq!(World::started().wait(7).is(Connecting, Requested).sent.len(), 2);
    assert_eq!(World::running().put(Input::Stop(Stopped)).wait(7).is(Stopping, Stopped).sent.len(), 3);
}

#[test]
fn an_app_sleeps_while_its_user_is_away_unless_the_holds_say_otherwise() {
    let mut world = World::running();
    world.put(Input::User { present: false }).wait(59).now = at(60);
    world.put(Input::Due { user_seen: true }).wait(59).is(Running, Connected).wait(1).is(Dormant, UserAway);
    assert_eq!(world.put(Input::User { present: true }).wait(0).is(Connecting, UserReturned).sent.len(), 2);

    let mut world = World::running();
    world.put(Input::User { present: false }).put(Input::LinkLost(link(1))).wait(5).is(Dormant, UserAway);
}

fn any_steps() -> impl Strategy<Value = Vec<(u8, u128, u64)>> {
    prop::collection::vec((0..12u8, 0..3u128, 0..9u64), 0..40)
}

fn play(world: &mut World, steps: Vec<(u8, u128, u64)>, may_start: bool) {
    for (which, number, wait) in steps {
        let (in_flight, sent) = (world.app.in_flight, world.sent.len());
        match which {
            0 | 1 if may_start => world.put(Input::Start),
            2 => world.put(Input::Stop(Stopped)),
            3 | 4 => world.connect(number, wait as u32 % 2),
            5 => world.put(Input::LinkLost(link(number))),
            6 => world.put(Input::Released(link(number))),
            7 => world.put(Input::User { present: number > 0 }),
            8 => world.answer([Answer::Accepted, Answer::TimedOut, refused()][number as usize].clone()),
            _ => world.wait(wait),
        };
        let overlaps =
            in_flight.is_some_and(|earlier| world.now < earlier.lost_at) && world.sent.len() > sent;
        assert!(!overlaps, "two webhooks are in flight");
    }
}

/// With a sender that stays alive, and an app that never connects.
fn settle(world: &mut World) {
    for _ in 0..20 {
        world.answer(Answer::TimedOut);
        let Some(due) = world.app.due_at() else { return };
        world.now = world.now.max(due);
        world.put(Input::Due { user_seen: false });
    }
    panic!("{:?} does not settle", world.app);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_state_in_between_has_a_way_out(steps in any_steps()) {
        let mut world = World::new();
        play(&mut world, steps, true);
        settle(&mut world);
        prop_assert!(matches!(world.app.status(), Running | Disconnected | Dormant));
        prop_assert_eq!(&serde_json::from_str::<State>(&serde_json::to_string(&world.app)?)?, &world.app);
    }

    #[test]
    fn stop_wins_from_any_state_against_anything_but_a_start(before in any_steps(), after in any_steps()) {
        let mut world = World::new();
        play(&mut world, before, true);
        let sent = world.put(Input::Stop(Stopped)).sent.len();
        play(&mut world, after, false);
        settle(&mut world);
        prop_assert_eq!(world.is(Disconnected, Stopped).link(), None);
        prop_assert!(world.sent[sent..].iter().all(|webhook| matches!(webhook.order, Order::Stop(_))));
    }
}
