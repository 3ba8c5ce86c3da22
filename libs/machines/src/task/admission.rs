//! Who runs and who waits, in one lane. Places go round among tenants, by weight, and then among their users.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::turns::Turns;
use crate::shares::Owner;

/// Followed by a template's name. All the sandboxes of one template share a lane.
pub const SANDBOX_LANE: &str = "sandbox:";

pub fn is_sandbox_lane(lane: &str) -> bool {
    lane.starts_with(SANDBOX_LANE)
}

/// A task that has a place in the lane, or waits for one.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub active: bool,
    /// No earlier task of its session, in any lane, still has a place.
    pub first_of_session: bool,
    pub owner: Owner,
    /// Its tenant's.
    pub weight: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Active,
    /// 1 is next.
    Waiting(u32),
}

/// What a lane remembers of who has had its places. It is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rotation {
    tenants: Turns,
    users: BTreeMap<u64, Turns>,
}

impl Rotation {
    /// `entries` are in order of arrival. One that waits for its own session does not hold up those behind it.
    ///
    /// Positions are the order in which places will be given, unless more tasks come.
    pub fn places(&mut self, entries: &[Entry], max_active: u32) -> Vec<Place> {
        self.users.retain(|tenant, _| entries.iter().any(|entry| entry.owner.tenant == *tenant));
        let mut waiting =
            Vec::from_iter(entries.iter().copied().enumerate().filter(|(_, entry)| !entry.active));
        for _ in entries.len() - waiting.len()..max_active as usize {
            if self.take_next(&mut waiting, |entry| entry.first_of_session).is_none() {
                break;
            }
        }
        let (mut places, mut forecast) = (vec![Place::Active; entries.len()], self.clone());
        for position in 1.. {
            let Some(index) = forecast.take_next(&mut waiting, |_| true) else { break };
            places[index] = Place::Waiting(position);
        }
        places
    }

    fn take_next(&mut self, waiting: &mut Vec<(usize, Entry)>, can_run: fn(&Entry) -> bool) -> Option<usize> {
        let ready = waiting.iter().map(|(_, entry)| entry).filter(|entry| can_run(entry));
        let tenant = self.tenants.take(ready.clone().map(|entry| (entry.owner.tenant, entry.weight)))?;
        let users = ready.filter(|entry| entry.owner.tenant == tenant).map(|entry| (entry.owner.user, 1));
        let owner = Owner { tenant, user: self.users.entry(tenant).or_default().take(users)? };
        let chosen = waiting.iter().position(|(_, entry)| entry.owner == owner && can_run(entry))?;
        Some(waiting.remove(chosen).0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::testing::seeded;

    /// Each task is of a session of its own. A tenant's number is its weight.
    #[derive(Default)]
    struct Lane(Rotation, Vec<Entry>);

    impl Lane {
        fn settle(&mut self) -> Vec<Place> {
            let places = self.0.places(&self.1, 1);
            self.1.iter_mut().zip(&places).for_each(|(entry, place)| entry.active = *place == Place::Active);
            places
        }

        fn submit(&mut self, tenant: u64, user: u64) -> Place {
            let (owner, weight) = (Owner { tenant, user }, tenant as u32);
            self.1.push(Entry { active: false, first_of_session: true, owner, weight });
            self.settle().pop().unwrap()
        }

        fn finish(&mut self) -> Option<Owner> {
            let ended = self.1.remove(self.1.iter().position(|entry| entry.active)?);
            self.settle();
            Some(ended.owner)
        }
    }

    #[test]
    fn a_second_user_goes_ahead_of_the_first_ones_backlog() {
        let mut lane = Lane::default();
        let places = [1, 1, 1, 1, 2, 2, 1].map(|user| lane.submit(1, user));
        assert_eq!(places[4..], [1, 3, 6].map(Place::Waiting));
        assert_eq!([(); 7].map(|()| lane.finish().unwrap().user), [1, 2, 1, 2, 1, 1, 1]);
    }

    #[test]
    fn tenants_get_places_by_weight_however_many_users_they_have() {
        let mut lane = Lane::default();
        (0..40).for_each(|user| _ = lane.submit(1, user));
        (0..40).for_each(|_| _ = lane.submit(3, 100));
        assert_eq!((0..40).filter(|_| lane.finish().unwrap().tenant == 3).count(), 30);
    }

    #[test]
    fn a_stream_of_newcomers_does_not_starve_a_backlog() {
        let mut lane = Lane::default();
        (0..10).for_each(|_| _ = lane.submit(1, 0));
        let mut served = 0;
        for user in 1..=40 {
            if lane.1.iter().all(|entry| entry.active || entry.owner.user == 0) {
                lane.submit(1, user);
            }
            served += usize::from(lane.finish().unwrap().user == 0);
        }
        assert_eq!(served, 10);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn positions_come_true_and_a_new_tenant_waits_for_about_one_round(steps in vec((0..4u64, 0..3u64), 0..60)) {
            let mut lane = Lane::default();
            for (tenant, user) in steps {
                if tenant == 0 { lane.finish(); } else { lane.submit(tenant, user); }
            }
            let newcomer = lane.submit(4, 0);
            prop_assert!(matches!(newcomer, Place::Active | Place::Waiting(..=12)), "{newcomer:?}");

            let mut promised = Vec::from_iter(lane.settle().into_iter().zip(lane.1.clone()));
            promised.sort_by_key(|(place, _)| if let Place::Waiting(position) = place { *position } else { 0 });
            for (_, entry) in promised {
                prop_assert_eq!(lane.finish(), Some(entry.owner));
            }
        }

        /// Each step submits a task for a session, or ends one of the active ones.
        #[test]
        fn a_lane_is_full_keeps_a_users_order_and_runs_one_task_of_a_session_at_a_time(steps in vec(0..12usize, 0..80)) {
            let (mut lane, mut rotation) = (Vec::<(usize, bool)>::new(), Rotation::default());
            for step in steps {
                match lane.iter().enumerate().filter(|(_, (_, active))| *active).nth(step % 3) {
                    Some((index, _)) if step >= 8 => drop(lane.remove(index)),
                    _ => lane.push((step % 8, false)),
                }
                let entry = |index: usize| Entry {
                    active: lane[index].1,
                    first_of_session: lane[..index].iter().all(|earlier| earlier.0 != lane[index].0),
                    owner: Owner { tenant: 1, user: 1 },
                    weight: 1,
                };
                let entries: Vec<_> = (0..lane.len()).map(entry).collect();
                let places = rotation.places(&entries, 5);
                for (task, place) in lane.iter_mut().zip(&places) {
                    prop_assert!(!task.1 || *place == Place::Active);
                    task.1 = *place == Place::Active;
                }

                let sessions = |only_active: bool| lane.iter().filter(|task| task.1 || !only_active).map(|task| task.0).collect::<BTreeSet<_>>().len();
                let active = lane.iter().filter(|task| task.1).count();
                prop_assert_eq!((active, sessions(true)), (sessions(false).min(5), active));
                let overtaken = entries.iter().zip(&places).skip_while(|(entry, place)| !entry.first_of_session || **place == Place::Active);
                prop_assert!(overtaken.into_iter().all(|(entry, place)| entry.active || *place != Place::Active));
                prop_assert!(places.iter().filter(|place| **place != Place::Active).zip(1..).all(|(place, n)| *place == Place::Waiting(n)));
            }
        }
    }
}
