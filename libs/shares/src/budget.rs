//! An amount that owners hold parts of, by the rule of [`holdfast_machines::shares`].

use std::sync::Arc;

use holdfast_machines::shares::{Owner, Policy, Shares};
use parking_lot::Mutex;

#[derive(Clone)]
pub struct Budget(Arc<Mutex<Shares>>);

/// An owner's part of a budget, which is given back when this is dropped.
#[must_use]
pub struct Charge {
    budget: Budget,
    owner: Owner,
    amount: u64,
}

impl Budget {
    pub fn new(policy: Policy) -> Self {
        Self(Arc::new(Mutex::new(Shares::new(policy))))
    }

    pub fn used(&self) -> u64 {
        self.0.lock().used()
    }

    /// Of nothing, so far.
    pub fn charge(&self, owner: Owner) -> Charge {
        Charge { budget: self.clone(), owner, amount: 0 }
    }

    pub fn take(&self, owner: Owner, amount: usize) -> Option<Charge> {
        let mut charge = self.charge(owner);
        charge.try_resize(amount).then_some(charge)
    }
}

impl Charge {
    pub fn owner(&self) -> Owner {
        self.owner
    }

    /// False, with nothing changed, if the owner may not have so much more.
    #[must_use]
    pub fn try_resize(&mut self, amount: usize) -> bool {
        self.resize(amount as u64, false)
    }

    /// For what is there already, and cannot be refused.
    pub fn force_resize(&mut self, amount: usize) {
        self.resize(amount as u64, true);
    }

    fn resize(&mut self, amount: u64, is_forced: bool) -> bool {
        if amount != self.amount {
            let mut shares = self.budget.0.lock();
            if amount > self.amount && !is_forced && !shares.admits(self.owner, amount - self.amount) {
                return false;
            }
            shares.change(self.owner, std::mem::replace(&mut self.amount, amount), amount);
        }
        true
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.force_resize(0);
    }
}
