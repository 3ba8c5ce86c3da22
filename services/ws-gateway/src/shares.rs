//! What all callers share in a gateway, and how much of it each gets.
//!
//! A request is a call from when it is admitted until its answer begins. Whatever lasts longer holds a place. Bytes that
//! wait on a caller, in either direction, are charged to `buffers`, beyond a little for each connection.

use std::{cell::RefCell, sync::Arc};

use holdfast_machines::rate::cost_of;
use holdfast_protocol::ErrorCode;
use holdfast_settings::Settings;
use holdfast_shares::{Budget, Charge, Owner, Policy, Turn, Turns};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result},
};

/// What a connection may have waiting in each direction without a charge, and the step in which a charge grows.
const FREE_BYTES: usize = 32 << 10;
/// Each takes a few MiB while it is being built. With the links' searches, these stay within the log's readers.
const PAGES_AT_ONCE: usize = 8;

/// In requests, against a tenant's `requests_per_second`.
const COSTLY_CALL: u32 = 10;

pub struct Shares {
    places: Budget,
    calls: Budget,
    pub buffers: Budget,
    page_turns: Turns,
    pages: Arc<Semaphore>,
}

/// The right to build an answer that may be large.
pub struct PageTurn {
    _turn: Turn,
    _permit: Option<OwnedSemaphorePermit>,
}

struct Call {
    gateway: Arc<Gateway>,
    /// Once it is admitted: its part of `calls`, and the charge for its body.
    held: RefCell<Option<(Charge, Charge)>>,
}

tokio::task_local! {
    static CALL: Call;
}

impl Shares {
    pub fn new(Settings { gateway, .. }: &Settings) -> Self {
        let (max_links, budget) = (u64::from(gateway.max_links.get()), |capacity, user_factor| {
            Budget::new(Policy { capacity, user_factor })
        });
        Self {
            places: budget(max_links, 8),
            calls: budget((max_links / 4).max(1024), 8),
            // Less for each user, since a few of them can fill this at no cost to themselves.
            buffers: budget(gateway.max_buffer_size, 1),
            page_turns: Turns::new(PAGES_AT_ONCE),
            pages: Semaphore::new(PAGES_AT_ONCE).into(),
        }
    }

    /// For the current call.
    pub async fn page_turn(&self) -> PageTurn {
        PageTurn {
            _turn: self.page_turns.take().await,
            _permit: self.pages.clone().acquire_owned().await.ok(),
        }
    }
}

/// What a connection that has so many bytes waiting is charged.
pub fn chargeable(bytes: usize) -> usize {
    bytes.saturating_sub(1) / FREE_BYTES * FREE_BYTES
}

pub fn out_of_buffers() -> Failure {
    let why = "this caller has its share of gateway.max_buffer_size in unread answers and unfinished requests; try again";
    Failure::new(ErrorCode::RateLimited, why)
}

impl Gateway {
    pub fn run_call<F: Future>(self: Arc<Self>, work: F) -> impl Future<Output = F::Output> {
        holdfast_shares::on_behalf_of(
            None,
            CALL.scope(Call { gateway: self, held: RefCell::default() }, work),
        )
    }

    /// Every edge does this once it knows the caller. The operator has no rate, and so can act during a flood.
    pub fn admit(&self, caller: Caller) -> Result<Caller> {
        self.admit_owner(caller.owner()).map(|()| caller)
    }

    pub fn admit_owner(&self, owner: Owner) -> Result<()> {
        self.throttle.spend(owner, 1)?;
        self.begin_call(owner)
    }

    /// [`Gateway::admit_owner`] without the rate. A repeat does nothing.
    pub fn begin_call(&self, owner: Owner) -> Result<()> {
        let begin = |call: &Call| {
            if call.held.borrow().is_none() {
                let too_many = || {
                    Failure::new(
                        ErrorCode::RateLimited,
                        "this caller has too many calls under way at this gateway",
                    )
                };
                let place = self.shares.calls.take(owner, 1).ok_or_else(too_many)?;
                call.held.replace(Some((place, self.shares.buffers.charge(owner))));
                holdfast_shares::identify(owner);
            }
            Ok(())
        };
        CALL.try_with(begin).unwrap_or(Ok(()))
    }

    /// The current call makes a session, a task or a link, or tries to. Each takes many times the work of a publish.
    pub fn count_as_costly(&self) {
        if let Some(owner) = holdfast_shares::current() {
            self.throttle.owe(owner, COSTLY_CALL - 1);
        }
    }

    /// One of `gateway.max_links`, for one of [`Gateway::connections`].
    pub fn take_place(&self, owner: Owner) -> Result<Charge> {
        if self.draining.is_cancelled() {
            return Err(Failure::new(ErrorCode::Unavailable, "this gateway is shutting down; try again"));
        }
        self.shares.places.take(owner, 1).ok_or_else(|| {
            let max_links = self.settings().gateway.max_links;
            Failure::new(
                ErrorCode::TooManyLinks,
                format!("this gateway's {max_links} links are taken, or this caller has its share of them"),
            )
        })
    }
}

/// The current call's body has grown to this size. The charge lasts as long as the call.
pub fn charge_body(bytes: usize) -> Result<()> {
    let charge = |call: &Call| {
        call.held.borrow_mut().as_mut().is_none_or(|(_, body)| body.try_resize(chargeable(bytes)))
    };
    if CALL.try_with(charge).unwrap_or(true) { Ok(()) } else { Err(out_of_buffers()) }
}

/// Counts the current call's whole body against its caller's rate.
pub fn spend_body(bytes: usize) -> Result<()> {
    let Some(owner) = holdfast_shares::current().filter(|_| cost_of(bytes) > 0) else { return Ok(()) };
    CALL.try_with(|call| call.gateway.throttle.spend(owner, cost_of(bytes))).unwrap_or(Ok(()))
}
