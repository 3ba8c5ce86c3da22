//! Stands before a queue that serves in order of arrival, and lets only a few of each user and tenant into it.
//!
//! However much one of them asks for, the others then wait behind those few, and mostly find a place free.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use holdfast_machines::shares::Owner;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub struct Turns {
    per_tenant: usize,
    per_user: usize,
    /// By tenant and by user. One lasts while a turn is held or waited for.
    semaphores: Mutex<HashMap<u64, Weak<Semaphore>>>,
}

#[must_use]
pub struct Turn {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Turns {
    /// Before a queue with so many places.
    pub fn new(places: usize) -> Self {
        let most_of = |places: usize| (places - places.div_ceil(8)).max(1);
        Self { per_tenant: most_of(places), per_user: most_of(most_of(places)), semaphores: Mutex::default() }
    }

    /// For the [`crate::current`] owner. The process's own work does not wait here.
    pub async fn take(&self) -> Turn {
        let Some(Owner { tenant, user }) = crate::current().filter(|owner| *owner != Owner::OPERATOR) else {
            return Turn { _permits: [None, None] };
        };
        let of_user = self.semaphore(user, self.per_user).acquire_owned().await.ok();
        Turn { _permits: [of_user, self.semaphore(tenant, self.per_tenant).acquire_owned().await.ok()] }
    }

    fn semaphore(&self, key: u64, permits: usize) -> Arc<Semaphore> {
        let mut semaphores = self.semaphores.lock();
        semaphores.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            if semaphores.len() == semaphores.capacity() {
                semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
            }
            let semaphore = Arc::new(Semaphore::new(permits));
            semaphores.insert(key, Arc::downgrade(&semaphore));
            semaphore
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::{on_behalf_of, owner};

    #[test]
    fn a_user_leaves_a_place_for_their_tenant_and_a_tenant_one_for_the_rest() {
        let turns = Turns::new(8);
        let take_all = |tenant, user| {
            let take = |_| on_behalf_of(Some(owner(tenant, user)), turns.take()).now_or_never();
            Vec::from_iter((0..20).map_while(take))
        };
        let held = [take_all("a", "ann"), take_all("a", "bob"), take_all("a", "cy"), take_all("b", "ann")];
        assert_eq!(held.each_ref().map(Vec::len), [6, 1, 0, 6]);
        drop(held);
        assert_eq!(take_all("a", "cy").len(), 6);
    }
}
