use holdfast_protocol::frame::ResetReason;

use super::world::{Kind, Shape, World};
use crate::resume::Start;

const SHAPE: Shape = Shape { buffer: 16, page: 64, with_links: false };

/// A link that has not taken a step yet, with a cursor from before these entries.
fn resuming_after(kind: Kind, entries: usize) -> World {
    let mut world = World::new(SHAPE);
    let cursor = world.end();
    (0..entries).for_each(|_| world.append(kind));
    world.deliver_all();
    world.connect(Start::Claimed(cursor));
    world
}

#[test]
fn a_live_link_reads_the_log_only_for_an_event_that_was_lost_on_its_way() {
    let mut world = resuming_after(Kind::Own, 1);
    world.settle();
    for loses in [false, true] {
        let reads = world.reads;
        [Kind::Own, Kind::Others, Kind::Own].into_iter().for_each(|kind| world.append(kind));
        if loses {
            world.lose();
        }
        world.settle();
        assert_eq!(world.reads > reads, loses);
    }
}

#[test]
fn a_link_goes_live_although_events_come_during_each_read() {
    let mut world = resuming_after(Kind::Own, 50);
    for _ in 0..100 {
        world.step();
        if world.is_reading() {
            (0..8).for_each(|_| world.append(Kind::Own));
            world.deliver_all();
        }
    }
    assert!(world.is_live());
}

#[test]
fn a_trim_resets_only_a_link_that_missed_events_of_its_own() {
    for (kind, resets) in [(Kind::Own, &[ResetReason::Expired][..]), (Kind::Others, &[])] {
        let mut world = resuming_after(kind, 50);
        world.trim(10);
        world.settle();
        assert_eq!(world.resets, resets);
    }
}

#[test]
fn a_rewind_that_only_the_tail_can_see_reaches_a_link_in_mid_read() {
    let mut world = resuming_after(Kind::Own, 50);
    world.step();
    world.align(true);
    world.settle();
    assert_eq!(world.resets, [ResetReason::LogRewound]);
}
