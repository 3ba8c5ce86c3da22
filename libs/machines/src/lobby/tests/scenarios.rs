use holdfast_protocol::{
    lobby::{KeepaliveStatus::*, LobbyStatus},
    wolf::{Fault, FaultCode},
};

use super::world::{POLICY, SESSION, World};
use crate::{lobby::*, testing::at};

#[test]
fn passing_failures_back_off_and_then_count_as_failed_but_are_still_tried() {
    let mut world = World { refusal: Some(FaultCode::WolfRefused), ..World::new() };
    world.run_for(40);
    assert_eq!(world.lobby.status(), Starting);
    world.run_for(60);
    assert_eq!(world.tries, [0, 0, 1, 3, 7, 15, 31, 61, 91].map(at));
    assert_eq!(world.lobby.status(), Failed);

    world.refusal = None;
    world.run_for(30);
    assert_eq!((world.lobby.status(), world.lobby.error()), (Active, None));
}

#[test]
fn a_fatal_failure_is_tried_once_until_someone_asks() {
    let mut world = World { refusal: Some(FaultCode::BadCredentials), ..World::active() };
    world.kill();
    world.run_for(299);
    assert_eq!((world.lobby.status(), world.tries.len()), (Failed, 1));

    world.refusal = None;
    world.lobby.retry();
    world.run_for(0);
    assert_eq!(world.lobby.status(), Active);
}

#[test]
fn a_lobby_whose_runner_keeps_ending_is_not_made_in_a_tight_loop() {
    let mut world = World::active();
    for _ in 0..60 {
        world.view.lobbies.clear();
        world.run_for(1);
    }
    assert!(world.tries.len() <= 2 * POLICY.max_attempts as usize, "{:?}", world.tries);
    assert_eq!(world.lobby.error().unwrap().code, FaultCode::LobbyLost);
}

#[test]
fn a_create_that_timed_out_is_waited_for_and_a_late_twin_is_stopped() {
    let mut world = World { refusal: Some(FaultCode::CreateTimedOut), ..World::new() };
    world.run_for(4);
    world.refusal = None;
    let first = world.add_lobby(lobby_name("desk", SESSION));
    world.run_for(60);
    assert_eq!((world.lobby.id(), world.view.lobbies.len()), (Some(&first), 1));

    world.add_lobby(lobby_name("desk", SESSION));
    let other = world.add_lobby(format!("notes on {SESSION}"));
    world.run_for(0);
    assert_eq!(Vec::from_iter(world.view.lobbies.iter().map(|lobby| &lobby.id)), [&first, &other]);
}

#[test]
fn a_new_keeper_joins_before_it_lets_the_old_stream_go() {
    let mut world = World::active();
    let old = world.lobby.current.clone().unwrap();
    world.held.clear();
    while !matches!(world.step(false), Step::Wait(_)) {
        assert_eq!(world.lobby.status(), Active);
    }
    assert!(!world.lobby.needs(&old.name));
    assert_eq!((world.emptied, world.view.sessions.len()), (0, 1));
}

#[test]
fn while_wolf_is_silent_the_keepalive_is_not_active_and_not_given_up() {
    let mut world = World::active();
    world.blind = Some(Fault::new(FaultCode::WolfTimeout, "no"));
    assert!(!world.lobby.is_confirmed_by(Err(world.blind.as_ref().unwrap())));
    world.run_for(600);
    assert_eq!(world.lobby.status(), Reconnecting);

    world.blind = None;
    world.run_for(0);
    assert_eq!((world.lobby.status(), world.tries.len()), (Active, 0));
}

#[test]
fn a_closed_socket_is_replaced_while_wolf_still_lists_it_and_counts_once() {
    let mut world = World::active();
    let old = world.lobby.current.clone().unwrap();
    world.lobby.socket_closed(&old.name, Some(Fault::new(FaultCode::StreamLost, "no")), &POLICY, world.now);
    assert!(matches!(world.peek(), Step::Start(_)));
    world.kill();
    world.run_for(0);
    assert_eq!((world.lobby.status(), world.tries.len()), (Active, 1));
}

#[test]
fn an_emptied_lobby_is_made_anew_if_the_policy_says_so() {
    for remake_emptied in [false, true] {
        let mut world = World { policy: Policy { remake_emptied, ..POLICY }, ..World::active() };
        let before = world.lobby.id().cloned();
        world.kill();
        world.run_for(10);
        assert_eq!((world.lobby.status(), world.view.lobbies.len()), (Active, 1));
        assert_eq!(world.lobby.id() != before.as_ref(), remake_emptied);
    }
}

#[test]
fn the_end_stops_viewers_but_not_one_who_has_moved_on() {
    let mut world = World::active();
    let (ours, theirs) = (world.lobby.id().cloned(), world.add_lobby("theirs".into()));
    world.add_session("watching", ours.as_ref());
    let (paused, moved) = (world.add_session("paused", None), world.add_session("moved", Some(&theirs)));
    let playing = world.add_session("playing", None);
    world.guests = [(paused, None), (moved, None), (playing, Some("menu".into()))]
        .map(|(id, app)| Guest { id, app })
        .into();
    world.ending = true;
    world.run_for(10);
    assert_eq!(Vec::from_iter(world.view.sessions.iter().map(|session| session.id)), [moved, playing]);
    assert_eq!((world.lobby.lobby_status(), world.view.lobbies.len()), (LobbyStatus::Stopped, 1));
}

#[test]
fn a_lobby_adopted_with_the_wrong_pin_outlives_the_session_with_its_viewers() {
    let mut world = World { wrong_pin: true, refusal: Some(FaultCode::WrongPin), ..World::new() };
    let id = world.add_lobby("theirs".into());
    world.add_session("watching", Some(&id));
    world.lobby = Lobby::new(true, Some(id));
    world.run_for(10);
    world.ending = true;
    world.run_for(10);
    assert_eq!((world.peek(), world.lobby.error().unwrap().code), (Step::Done, FaultCode::WrongPin));
    assert_eq!(world.view.lobbies[0].members.len(), 1);
}

#[test]
fn a_lobby_that_is_not_there_to_adopt_is_not_made() {
    let mut world = World { lobby: Lobby::new(true, Some("typo".parse().unwrap())), ..World::new() };
    world.run_for(1000);
    assert_eq!((world.lobby.status(), world.view.lobbies.len()), (Failed, 0));
}

#[test]
fn an_adopted_lobby_for_one_user_gets_no_keepalive_and_says_why() {
    let mut world = World::new();
    let id = world.add_lobby("theirs".into());
    world.lobby.adopted(id, false, world.now);
    world.run_for(100);
    assert_eq!((world.lobby.status(), world.lobby.error().unwrap().code), (Disabled, FaultCode::SingleUser));
    assert!(world.tries.is_empty());
}
