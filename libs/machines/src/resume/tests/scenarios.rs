use holdfast_protocol::frame::ResetReason;

use super::world::{Kind, Shape, World};
use crate::resume::Start;

const SHAPE: Shape = Shape { cache: 4, buffer: 16, page: 64, with_links: false };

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
fn a_resume_within_the_cache_does_not_read_the_log() {
    let mut world = resuming_after(Kind::Own, SHAPE.cache);
    world.settle();
    assert_eq!(world.reads, 0);
}

#[test]
fn a_quiet_session_resumes_from_before_the_cache_without_reading_the_log() {
    for noise in [Kind::Others, Kind::OwnLink] {
        let mut world = resuming_after(noise, 50);
        world.settle();
        assert_eq!(world.reads, 0);
    }
}

#[test]
fn a_link_goes_live_although_the_log_outruns_the_cache_during_each_read() {
    let mut world = resuming_after(Kind::Own, 50);
    for _ in 0..100 {
        world.step();
        if world.is_reading() {
            (0..2 * SHAPE.cache).for_each(|_| world.append(Kind::Own));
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
