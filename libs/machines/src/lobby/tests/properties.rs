use holdfast_protocol::{
    lobby::KeepaliveStatus,
    wolf::{Fault, FaultCode},
};
use proptest::{collection::vec, prelude::*, sample::select};

use super::world::{SESSION, World};
use crate::{
    lobby::*,
    testing::{secs, seeded},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Step,
    StepAndDie,
    Handover,
    WolfRestarts,
    RunnerEnds,
    LateLobby,
    Blind(bool),
    Refuse(Option<FaultCode>),
    Time(u64),
}

fn action() -> impl Strategy<Value = Action> {
    use Action::*;
    let codes = vec![FaultCode::CreateTimedOut, FaultCode::MoonlightUnreachable, FaultCode::BadCredentials];
    prop_oneof![
        12 => Just(Step),
        5 => select(vec![StepAndDie, Handover, WolfRestarts, RunnerEnds, LateLobby]),
        2 => select(vec![Blind(false), Refuse(None)]),
        1 => Just(Blind(true)),
        1 => select(codes).prop_map(|code| Refuse(Some(code))),
        3 => (0..40u64).prop_map(Time),
    ]
}

fn after(actions: &[Action]) -> World {
    let mut world = World::new();
    for &action in actions {
        match action {
            Action::Step => {
                if !matches!(world.peek(), Step::Store(_)) && world.lobby.status() == KeepaliveStatus::Active
                {
                    let member = world.lobby.current.as_ref().unwrap().wolf_session.unwrap();
                    assert!(
                        world.blind.is_none() && world.view.has_member(world.lobby.id().unwrap(), member)
                    );
                }
                world.step(false);
            }
            Action::StepAndDie => drop(world.step(true)),
            Action::Handover => world.held.clear(),
            Action::WolfRestarts => world.view = View::default(),
            Action::RunnerEnds => world.view.lobbies.clear(),
            Action::LateLobby => drop(world.add_lobby(lobby_name("desk", SESSION))),
            Action::Blind(blind) => world.blind = blind.then(|| Fault::new(FaultCode::WolfTimeout, "no")),
            Action::Refuse(code) => world.refusal = code,
            Action::Time(seconds) => world.now += secs(seconds),
        }
    }
    (world.blind, world.refusal) = (None, None);
    world
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn once_faults_end_there_is_one_lobby_with_one_keepalive(actions in vec(action(), 0..60)) {
        let mut world = after(&actions);
        world.run_for(400);
        prop_assert_eq!(world.lobby.status(), KeepaliveStatus::Active);
        prop_assert_eq!((world.view.lobbies.len(), world.view.sessions.len()), (1, 1));
        prop_assert_eq!(world.view.lobbies[0].members.len(), 1);
        prop_assert!(world.emptied == 0 || actions.contains(&Action::StepAndDie));
    }

    #[test]
    fn the_end_leaves_nothing_at_wolf(actions in vec(action(), 0..60)) {
        let mut world = World { ending: true, ..after(&actions) };
        world.run_for(400);
        prop_assert_eq!(world.peek(), Step::Done);
        prop_assert_eq!((world.view.lobbies.len(), world.view.sessions.len()), (0, 0));
    }
}
