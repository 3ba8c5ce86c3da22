//! Shares what one process has among tenants and their users.
//!
//! A [`Budget`] is for what is held for long, such as links and memory, and refuses. [`Turns`] are for what is held for
//! a moment, such as a connection to Postgres, and wait.

mod budget;
mod turns;

use std::{
    cell::Cell,
    hash::{BuildHasher, RandomState},
    sync::LazyLock,
};

pub use holdfast_machines::shares::{Owner, Policy};

pub use self::{
    budget::{Budget, Charge},
    turns::{Turn, Turns},
};

/// Keyed, so that nobody can choose a name that passes for another.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

tokio::task_local! {
    static CURRENT: Cell<Option<Owner>>;
}

pub fn owner(tenant: &str, user: &str) -> Owner {
    // Without case, since a dialect may take Ann's token as ann's.
    Owner { tenant: HASHER.hash_one(tenant), user: HASHER.hash_one((tenant, user.to_lowercase())) }
}

/// Runs `work` on an owner's behalf, so that the adapters below it need not be told whose it is.
pub fn on_behalf_of<F: Future>(owner: Option<Owner>, work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(Cell::new(owner), work)
}

/// For work that began before its owner was known. It does nothing outside [`on_behalf_of`].
pub fn identify(owner: Owner) {
    let _ = CURRENT.try_with(|current| current.set(Some(owner)));
}

/// `None` for the process's own work.
pub fn current() -> Option<Owner> {
    CURRENT.try_with(Cell::get).ok().flatten()
}
