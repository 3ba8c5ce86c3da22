//! The model check's world, with time that passes, a lifetime, a gate, and many more faults.

use anyhow::Result;
use holdfast_machines::sandbox::{Policy, idle};
use holdfast_protocol::sandbox::SleepMethod::*;

use super::{Sim, secs};
use crate::{
    explore::World,
    sandbox::{Action, Budget, Rules, Site},
};

pub fn play(sim: &mut Sim) -> Result<()> {
    let grace = secs(sim.pick(&[0, 2, 10]));
    let policy = Policy {
        methods: sim
            .pick(&[&[Memory, Pause, Filesystem][..], &[Pause, Filesystem], &[Filesystem], &[Memory]])
            .into(),
        idle: idle::Policy {
            grace,
            orphan_grace: secs(1),
            sleep_while_attached: false,
            sleep_keeps_memory: true,
        },
        free_after: Some(secs(15)),
        lifetime: sim.pick(&[None, Some(secs(60))]),
        expiry_lead: secs(10),
        pause_renews: false,
        snapshot_freezes: true,
        drain: secs(5),
        max_failures: 3,
        max_restarts: 5,
        retry_after: secs(3),
        gated: sim.pick(&[false, true]),
        gates_first_start: true,
    };
    let rules = Rules { policy, checks_epoch: true };
    let mut site = Site::new(&rules, Budget { uses: 100, requests: 100, faults: 100 });
    while !site.is_settled() {
        sim.step(2)?;
        site.now = sim.clock();
        if sim.is_calm() {
            site.budget = Budget::default();
        }
        let (allows_faults, allows_requests) = (sim.mishap(6), sim.mishap(25) || sim.is_calm());
        let allows_use = sim.mishap(3);
        let mut actions = site.actions();
        actions.retain(|action| match action {
            Action::Ask(_) => allows_requests,
            Action::TakeHold => allows_use,
            _ => allows_faults || !action.is_fault(),
        });
        if !actions.is_empty() {
            let action = sim.pick(&actions);
            sim.note(&action);
            site.apply(action)?;
        }
    }
    Ok(())
}
