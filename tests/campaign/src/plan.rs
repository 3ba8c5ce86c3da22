//! The faults of a run, drawn from its seed.

use std::time::Duration;

use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::cluster::{Flow, LEASE, Store};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Kill,
    /// SIGSTOP, for longer than the lease.
    Freeze,
    Wire(Store, Flow),
    /// Whichever log-keeper has a batch in hand, before its commit or just after.
    KillArchiver,
    KillNatsLeader,
    FreezeNatsLeader,
    EmptyRedis,
    KillRedis,
    CrashPostgres,
    FillDisk,
    /// Locks run out under their holders, as when Postgres's clock is put forward.
    ExpireLocks,
    /// Only wolf-health brings it back.
    CrashWolf,
    KillMoonlight,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlannedFault {
    pub kind: Kind,
    /// From the start of the run. Faults overlap, but those on one target take turns.
    pub at: Duration,
    pub lasts: Duration,
    /// The victim, for the kinds that have a service as one.
    pub service: &'static str,
    pub replica: usize,
}

/// Those with the most work in progress come up most often.
const VICTIMS: [(&str, u32); 9] = [
    ("ws-gateway", 4),
    ("snapshot-controller", 3),
    ("task-runner", 2),
    ("keepalive-manager", 2),
    ("wolf-health", 1),
    ("app-lifecycle", 1),
    ("heartbeat", 1),
    ("log-keeper", 1),
    ("orphan-sweeper", 1),
];
/// After this, the first replica of each service suffers all but a kill. A leak needs a long life to show.
const SPARE_AFTER: Duration = Duration::from_mins(5);

/// A round is used up before the next is shuffled, so a run of 26 faults has every kind.
fn round() -> Vec<Kind> {
    use Kind::*;
    let mut kinds = [[Kill; 4].as_slice(), &[Freeze; 3], &[KillArchiver]].concat();
    kinds.extend([
        KillNatsLeader,
        FreezeNatsLeader,
        EmptyRedis,
        KillRedis,
        CrashPostgres,
        FillDisk,
        ExpireLocks,
        CrashWolf,
        KillMoonlight,
    ]);
    for store in Store::ALL {
        kinds.extend([Flow::Cut, Flow::Stalled, Flow::Deaf].map(|flow| Wire(store, flow)));
    }
    kinds
}

pub fn draw(seed: u64, count: usize, over: Duration) -> Vec<PlannedFault> {
    let (mut rng, mut left) = (SmallRng::seed_from_u64(seed), Vec::new());
    let fault = |number: usize| {
        if left.is_empty() {
            left = round();
            left.shuffle(&mut rng);
        }
        let kind = left.pop().expect("a kind");
        let at = over.mul_f64((number as f64 + rng.random::<f64>()) / count as f64);
        let leases = match kind {
            Kind::Freeze | Kind::FreezeNatsLeader | Kind::FillDisk => rng.random_range(1.2..2.0),
            Kind::Wire(..) | Kind::ExpireLocks => rng.random_range(0.2..2.0),
            Kind::EmptyRedis | Kind::CrashWolf => 0.0,
            _ => rng.random_range(0.0..0.8),
        };
        let service = VICTIMS.choose_weighted(&mut rng, |victim| victim.1).expect("a victim").0;
        let replica = rng.random_range(0..2).max(usize::from(kind == Kind::Kill && at > SPARE_AFTER));
        PlannedFault { kind, at, lasts: LEASE.mul_f64(leases), service, replica }
    };
    (0..count).map(fault).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_faults_and_a_short_run_has_every_kind() {
        let plan = |seed| draw(seed, 26, Duration::from_mins(1));
        assert_eq!(plan(1), plan(1));
        assert_ne!(plan(1), plan(2));
        assert!(round().iter().all(|kind| plan(3).iter().any(|fault| fault.kind == *kind)));
    }
}
