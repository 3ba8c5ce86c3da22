//! Who runs and who waits, in one lane.

/// Followed by a template's name. All the sandboxes of one template share a lane.
pub const SANDBOX_LANE: &str = "sandbox:";

pub fn is_sandbox_lane(lane: &str) -> bool {
    lane.starts_with(SANDBOX_LANE)
}

/// A task that has a place in the lane.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub active: bool,
    /// No earlier task of its session, in any lane, still has a place.
    pub first_of_session: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Active,
    /// 1 is next.
    Waiting(u32),
}

/// `entries` are in order of arrival. One that waits for its own session does not hold up those behind it.
pub fn places(entries: &[Entry], max_active: u32) -> Vec<Place> {
    let mut free = (max_active as usize).saturating_sub(entries.iter().filter(|entry| entry.active).count());
    let mut waiting = 0;
    let place = |entry: &Entry| {
        if entry.active {
            Place::Active
        } else if entry.first_of_session && free > 0 {
            free -= 1;
            Place::Active
        } else {
            waiting += 1;
            Place::Waiting(waiting)
        }
    };
    entries.iter().map(place).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        /// Each step submits a task for a session, or ends one of the active ones.
        #[test]
        fn a_lane_is_full_fair_and_runs_one_task_of_a_session_at_a_time(steps in prop::collection::vec(0..12usize, 0..80)) {
            let mut lane: Vec<(usize, bool)> = Vec::new();
            for step in steps {
                match lane.iter().enumerate().filter(|(_, (_, active))| *active).nth(step % 3) {
                    Some((index, _)) if step >= 8 => drop(lane.remove(index)),
                    _ => lane.push((step % 8, false)),
                }
                let entry = |index: usize| Entry { active: lane[index].1, first_of_session: lane[..index].iter().all(|earlier| earlier.0 != lane[index].0) };
                let entries: Vec<_> = (0..lane.len()).map(entry).collect();
                let places = places(&entries, 5);
                for (task, place) in lane.iter_mut().zip(&places) {
                    prop_assert!(!task.1 || *place == Place::Active);
                    task.1 = *place == Place::Active;
                }

                let sessions = |only_active: bool| lane.iter().filter(|task| task.1 || !only_active).map(|task| task.0).collect::<std::collections::BTreeSet<_>>().len();
                let active = lane.iter().filter(|task| task.1).count();
                prop_assert_eq!((active, sessions(true)), (sessions(false).min(5), active));
                let overtaken = entries.iter().zip(&places).skip_while(|(entry, place)| !entry.first_of_session || **place == Place::Active);
                prop_assert!(overtaken.into_iter().all(|(entry, place)| entry.active || *place != Place::Active));
                prop_assert!(places.iter().filter(|place| **place != Place::Active).zip(1..).all(|(place, n)| *place == Place::Waiting(n)));
            }
        }
    }
}
