//! Every interleaving of sleep, wake, sweep and takeover, within a budget of uses and faults.
//!
//! Time stands still and every grace is zero, so whatever can fall due is always due.

use std::{collections::HashSet, env, time::Duration};

use holdfast_machines::sandbox::{Policy, idle};
use holdfast_protocol::sandbox::{
    SandboxStatus::{self, *},
    SleepMethod::{self, *},
};

use crate::{
    explore::explore,
    sandbox::{Budget, Rules, Site},
};

fn rules(methods: &[SleepMethod]) -> Rules {
    let now = Duration::ZERO;
    let policy = Policy {
        methods: methods.into(),
        idle: idle::Policy {
            grace: now,
            orphan_grace: now,
            sleep_while_attached: false,
            sleep_keeps_memory: true,
        },
        free_after: Some(now),
        lifetime: None,
        expiry_lead: now,
        pause_renews: false,
        snapshot_freezes: true,
        drain: now,
        max_failures: 3,
        max_restarts: 5,
        retry_after: now,
        gated: false,
        gates_first_start: false,
    };
    Rules { policy, checks_epoch: true }
}

/// `reaches` shows that the budget is not too small to be of interest.
fn check(methods: &[SleepMethod], mut budget: Budget, reaches: &[SandboxStatus]) {
    budget.faults += env::var("MODEL_EXTRA_FAULTS").map_or(0, |more| more.parse().unwrap());
    let (rules, mut statuses, mut has_worked_after_sleep) = (rules(methods), HashSet::new(), false);
    let visit = |site: &Site| {
        statuses.insert(site.status().as_str());
        has_worked_after_sleep |= site.status() == Paused && site.work_done() > 0;
    };
    let states = explore(Site::new(&rules, budget), visit).unwrap_or_else(|violation| panic!("{violation}"));
    println!("{states} states for {methods:?} and {budget:?}");
    assert!(has_worked_after_sleep && reaches.iter().all(|status| statuses.contains(status.as_str())));
}

#[test]
fn sleep_by_freezing_against_use_and_takeover() {
    check(&[Pause], Budget { uses: 3, requests: 0, faults: 1 }, &[Pausing, Waking]);
}

#[test]
fn sleep_to_files_against_use_sweep_and_takeover() {
    check(&[Filesystem], Budget { uses: 2, requests: 0, faults: 1 }, &[Pausing, Waking]);
}

#[test]
fn requests_and_fallbacks_between_methods() {
    check(
        &[Memory, Pause, Filesystem],
        Budget { uses: 1, requests: 1, faults: 1 },
        &[Snapshotting, Migrating],
    );
}

#[test]
fn a_store_that_ignores_the_epoch_is_caught() {
    let rules = Rules { checks_epoch: false, ..rules(&[Filesystem]) };
    let violation =
        explore(Site::new(&rules, Budget { uses: 2, requests: 0, faults: 1 }), |_| {}).unwrap_err();
    println!("{violation}");
    assert!(violation.to_string().contains("LockRunsOut"), "{violation}");
}
