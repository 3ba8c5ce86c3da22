use proptest::{collection::vec, prelude::*, sample::select};

use super::world::{Kind, Shape, World};
use crate::{resume::Start, testing::seeded};

#[derive(Clone, Copy, Debug)]
enum Move {
    Append(Kind),
    Deliver,
    Lose,
    Check,
    Step,
    FailStep,
    /// The client takes note of the log's end, as from an ack.
    KeepCursor,
    Resume,
    ConnectAtTheEnd,
    Trim(u64),
    CutPower(u64),
}

fn harmless() -> impl Strategy<Value = Move> {
    prop_oneof![
        12 => select(&[Kind::Own, Kind::Own, Kind::OwnLink, Kind::Others][..]).prop_map(Move::Append),
        12 => Just(Move::Deliver),
        12 => Just(Move::Step),
        2 => Just(Move::Lose),
        1 => select(&[Move::FailStep, Move::ConnectAtTheEnd, Move::Check][..]),
        2 => select(&[Move::KeepCursor, Move::Resume][..]),
    ]
}

fn any_move() -> impl Strategy<Value = Move> {
    prop_oneof![30 => harmless(), 1 => (1..6u64).prop_map(Move::Trim), 1 => (0..6u64).prop_map(Move::CutPower)]
}

fn shape() -> impl Strategy<Value = Shape> {
    (0..4usize, 1..4usize, any::<bool>()).prop_map(|(buffer, page, with_links)| Shape {
        buffer,
        page,
        with_links,
    })
}

/// The world itself fails at any event that is skipped or repeated.
fn play(shape: Shape, moves: Vec<Move>) -> World {
    let mut world = World::new(shape);
    let mut cursor = world.end();
    world.connect(Start::Verified(cursor));
    for next in moves {
        match next {
            Move::Append(kind) => world.append(kind),
            Move::Deliver => _ = world.deliver(),
            Move::Lose => world.lose(),
            Move::Check => world.check(),
            Move::Step => world.step(),
            Move::FailStep => world.fail_step(),
            Move::KeepCursor => cursor = world.end(),
            Move::Resume => world.connect(Start::Claimed(cursor)),
            Move::ConnectAtTheEnd => world.connect(Start::Verified(world.end())),
            Move::Trim(entries) => world.trim(entries),
            Move::CutPower(entries) => world.cut_power(entries),
        }
    }
    world.settle();
    world
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn while_the_log_loses_nothing_a_link_gets_each_event_once_and_no_reset(
        shape in shape(), moves in vec(harmless(), 0..200),
    ) {
        prop_assert_eq!(play(shape, moves).resets, []);
    }

    #[test]
    fn whatever_the_log_loses_no_event_is_skipped_without_a_reset_and_the_link_goes_live(
        shape in shape(), moves in vec(any_move(), 0..200),
    ) {
        prop_assert!(play(shape, moves).is_live());
    }
}
