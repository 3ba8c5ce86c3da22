//! How much of a shared thing, such as a gateway's links or memory, one user and one tenant may hold.
//!
//! Nobody has a fixed share. Whoever holds much may take more only while much is left, so a lone user gets most of
//! it, and a newcomer finds room without anything being taken from another.

use std::collections::HashMap;

/// A tenant may hold this many times what is still free: nine tenths of the whole, if it is alone.
const TENANT_FACTOR: u64 = 9;

/// Hashes stand for the names. A user's covers the tenant's name too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner {
    pub tenant: u64,
    pub user: u64,
}

impl Owner {
    /// All admins together. They have a reserve, so that they can act when all else is taken.
    pub const OPERATOR: Self = Self { tenant: 0, user: 0 };
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub capacity: u64,
    /// A user may hold this many times what their tenant could still take.
    pub user_factor: u64,
}

#[derive(Debug)]
pub struct Shares {
    policy: Policy,
    used: u64,
    by_tenant: HashMap<u64, u64>,
    by_user: HashMap<u64, u64>,
}

impl Shares {
    pub fn new(policy: Policy) -> Self {
        Self { policy, used: 0, by_tenant: HashMap::new(), by_user: HashMap::new() }
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn admits(&self, owner: Owner, amount: u64) -> bool {
        let Policy { capacity, user_factor } = self.policy;
        let free = capacity.saturating_sub(self.used);
        let tenant = self.by_tenant.get(&owner.tenant).copied().unwrap_or_default();
        let user = self.by_user.get(&owner.user).copied().unwrap_or_default();
        if owner == Owner::OPERATOR {
            return amount <= free || user.saturating_add(amount) <= (capacity / 8).max(16);
        }
        // What the tenant could still take, times `TENANT_FACTOR + 1`.
        let room = free.saturating_mul(TENANT_FACTOR).saturating_sub(tenant);
        amount <= free
            && room > 0
            && user.saturating_mul(TENANT_FACTOR + 1) <= room.saturating_mul(user_factor)
    }

    /// Notes that something of the owner's has gone from `before` to `after`.
    pub fn change(&mut self, owner: Owner, before: u64, after: u64) {
        self.used = self.used + after - before;
        for (held, key) in [(&mut self.by_tenant, owner.tenant), (&mut self.by_user, owner.user)] {
            match held.remove(&key).unwrap_or_default() + after - before {
                0 => {}
                now => drop(held.insert(key, now)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::testing::seeded;

    fn owner(tenant: u64, user: u64) -> Owner {
        Owner { tenant, user: tenant << 16 | user }
    }

    fn take_all(shares: &mut Shares, owner: Owner) -> u64 {
        let before = shares.used();
        while shares.admits(owner, 1) {
            shares.change(owner, 0, 1);
        }
        shares.used() - before
    }

    #[test]
    fn each_greedy_owner_leaves_room_for_the_next_and_the_operator_has_a_reserve() {
        let mut shares = Shares::new(Policy { capacity: 60, user_factor: 8 });
        let owners = [owner(1, 1), owner(1, 2), owner(1, 3), owner(2, 1), owner(3, 1), Owner::OPERATOR];
        assert_eq!(owners.map(|owner| take_all(&mut shares, owner)), [49, 5, 0, 5, 1, 16]);

        let mut tiny = Shares::new(Policy { capacity: 2, user_factor: 8 });
        assert_eq!(take_all(&mut tiny, owner(1, 1)), 2);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn however_one_tenant_takes_and_gives_back_another_finds_room(steps in vec((0..40u64, 0..100u64), 0..600)) {
            let (mut shares, mut held) = (Shares::new(Policy { capacity: 10_000, user_factor: 1 }), Vec::new());
            for (user, amount) in steps {
                if amount < 10 && let Some((owner, amount)) = held.pop() {
                    shares.change(owner, amount, 0);
                } else if shares.admits(owner(1, user), amount) {
                    shares.change(owner(1, user), 0, amount);
                    held.push((owner(1, user), amount));
                }
                prop_assert!(shares.admits(owner(2, 1), 900));
            }
            held.into_iter().for_each(|(owner, amount)| shares.change(owner, amount, 0));
            prop_assert!(shares.used() == 0 && shares.by_user.is_empty() && shares.by_tenant.is_empty());
        }
    }
}
