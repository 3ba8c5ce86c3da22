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
enum Happening {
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

fn happening() -> impl Strategy<Value = Happening> {
    use Happening::*;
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

fn after(happenings: &[Happening]) -> World {
    let mut world = World::new();
    for &happening in happenings {
        match happening {
            Happening::Step => {
                if !matches!(world.peek(), Step::Store(_)) && world.lobby.status() == KeepaliveStatus::Active
                {
                    let member = world.lobby.current.as_ref().unwrap().wolf_session.unwrap();
                    assert!(
                        world.blind.is_none() && world.view.has_member(world.lobby.id().unwrap(), member)
                    );
                }
                world.step(false);
            }
            Happening::StepAndDie => drop(world.step(true)),
            Happening::Handover => world.held.clear(),
            Happening::WolfRestarts => world.view = View::default(),
            Happening::RunnerEnds => world.view.lobbies.clear(),
            Happening::LateLobby => drop(world.add_lobby(lobby_name("desk", SESSION))),
            Happening::Blind(blind) => world.blind = blind.then(|| Fault::new(FaultCode::WolfTimeout, "no")),
            Happening::Refuse(code) => world.refusal = code,
            Happening::Time(seconds) => world.now += secs(seconds),
        }
    }
    (world.blind, world.refusal) = (None, None);
    world
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn once_trouble_ends_there_is_one_lobby_with_one_keepalive(happenings in vec(happening(), 0..60)) {
        let mut world = after(&happenings);
        world.run_for(400);
        prop_assert_eq!(world.lobby.status(), KeepaliveStatus::Active);
        prop_assert_eq!((world.view.lobbies.len(), world.view.sessions.len()), (1, 1));
        prop_assert_eq!(world.view.lobbies[0].members.len(), 1);
        prop_assert!(world.emptied == 0 || happenings.contains(&Happening::StepAndDie));
    }

    #[test]
    fn the_end_leaves_nothing_at_wolf(happenings in vec(happening(), 0..60)) {
        let mut world = World { ending: true, ..after(&happenings) };
        world.run_for(400);
        prop_assert_eq!(world.peek(), Step::Done);
        prop_assert_eq!((world.view.lobbies.len(), world.view.sessions.len()), (0, 0));
    }
}
