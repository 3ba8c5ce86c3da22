use holdfast_protocol::wolf::FaultCode::*;
use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
use crate::testing::{at, secs, seeded};

const POLICY: Policy = Policy {
    max_failures: 3,
    may_restart: true,
    start_timeout: secs(30),
    restart_timeout: secs(40),
    backoff: secs(40),
    max_restarts: 3,
    window: secs(900),
};

/// From the Wolf that was started at `boot`.
fn well(boot: u64) -> Probe {
    Probe {
        lobbies: Ok(vec![format!("lobby-{boot}").parse().unwrap()]),
        socket_made_at: Some(at(boot)),
        uptime: None,
        events_broke: false,
        container: None,
        log: None,
        others: Vec::new(),
    }
}

fn failing(code: FaultCode) -> Probe {
    Probe { lobbies: Err(Fault::new(code, "no")), ..well(0) }
}

fn exited(code: i64) -> Probe {
    Probe { container: Some(Container::Exited { code }), ..failing(WolfUnreachable) }
}

/// A host that is probed every five seconds.
struct Watch {
    health: Health,
    policy: Policy,
    now: u64,
    restarts: Vec<u64>,
    announced: Vec<Option<FaultCode>>,
}

impl Watch {
    fn unseen() -> Self {
        Self {
            health: Health::default(),
            policy: POLICY,
            now: 0,
            restarts: Vec::new(),
            announced: Vec::new(),
        }
    }

    fn new() -> Self {
        let mut watch = Self::unseen();
        assert_eq!(watch.see(1, &well(0)), WolfStatus::Healthy);
        watch
    }

    fn see(&mut self, times: u32, probe: &Probe) -> WolfStatus {
        for _ in 0..times {
            self.now += 5;
            for effect in self.health.handle(probe, &self.policy, at(self.now)) {
                match effect {
                    Effect::Restart(_) => {
                        self.restarts.push(self.now);
                        self.health.restart_ended(Ok(()), &self.policy, at(self.now));
                    }
                    Effect::Restarted(cause) => self.announced.push(cause.map(|fault| fault.code)),
                    Effect::Down(_) => {}
                }
            }
        }
        self.health.describe("gpu", 0, at(0), at(self.now)).status
    }
}

#[test]
fn three_failures_in_a_row_bring_one_restart_and_one_announcement() {
    let mut watch = Watch::new();
    assert_eq!(watch.see(2, &failing(WolfTimeout)), WolfStatus::Degraded);
    watch.see(1, &well(0));
    watch.see(2, &failing(WolfTimeout));
    assert!(watch.restarts.is_empty());
    assert_eq!(watch.see(4, &failing(WolfTimeout)), WolfStatus::Restarting);
    assert_eq!(watch.see(1, &well(0)), WolfStatus::Restarting, "the old Wolf's last answer");
    assert_eq!(watch.see(9, &well(50)), WolfStatus::Healthy);
    assert_eq!((watch.restarts, watch.announced), (vec![35], vec![Some(WolfTimeout)]));
}

#[test]
fn a_wolf_that_recovered_without_its_restart_is_not_restarted_for_one_failed_probe() {
    let mut watch = Watch::new();
    watch.see(3, &failing(WolfTimeout));
    watch.policy.backoff = secs(1);
    assert_eq!(watch.see(5, &well(0)), WolfStatus::Restarting);
    watch.see(2, &failing(WolfTimeout));
    assert_eq!((watch.see(1, &well(0)), watch.restarts.len()), (WolfStatus::Healthy, 1));
}

#[test]
fn a_wolf_that_answers_badly_or_warns_is_never_restarted() {
    let also = |code| Probe { others: vec![Fault::new(code, "no")], ..well(0) };
    let warning = Probe { log: Some(Fault::new(LogWarning, "no")), ..well(0) };
    let [refused, garbled, forbidden] = [WolfRefused, WolfGarbled, WolfForbidden].map(failing);
    let [stuck, closed, engine] = [ThreadsStuck, StreamerUnreachable, EngineFailed].map(also);
    for probe in [refused, garbled, forbidden, stuck, closed, engine, warning] {
        let mut watch = Watch::new();
        assert_eq!((watch.see(100, &probe), watch.restarts.len()), (WolfStatus::Degraded, 0));
        assert_eq!(watch.see(12, &well(0)), WolfStatus::Healthy);
    }
}

#[test]
fn a_crash_code_needs_no_second_probe_and_a_clean_stop_is_respected() {
    for code in [11, 6, 139, 134] {
        assert_eq!(Watch::new().see(1, &exited(code)), WolfStatus::Restarting);
    }
    assert_eq!(Watch::new().see(100, &exited(0)), WolfStatus::Down);
}

#[test]
fn restarts_back_off_and_stop_at_the_cap_until_the_window_moves_on() {
    let mut watch = Watch::new();
    assert_eq!(watch.see(170, &exited(11)), WolfStatus::Failed);
    watch.see(12, &exited(11));
    assert_eq!(watch.restarts, [10, 50, 130, 910]);
}

#[test]
fn a_restart_between_two_probes_is_noticed_by_any_one_sign() {
    let same_socket = || Probe { socket_made_at: Some(at(0)), ..well(7) };
    for probe in
        [well(7), Probe { events_broke: true, ..same_socket() }, Probe { uptime: Some(1), ..same_socket() }]
    {
        let mut watch = Watch::new();
        watch.see(1, &Probe { uptime: Some(60), ..well(0) });
        watch.see(3, &probe);
        assert_eq!((watch.announced, watch.restarts.len()), (vec![None], 0));
    }
}

#[test]
fn a_proxy_that_restarts_and_a_lobby_that_ends_are_not_wolf_restarting() {
    let mut watch = Watch::new();
    watch.see(1, &Probe { socket_made_at: Some(at(7)), events_broke: true, ..well(0) });
    watch.see(1, &Probe { lobbies: Ok(Vec::new()), ..well(7) });
    assert!(watch.announced.is_empty());
}

#[test]
fn a_fatal_line_brings_a_restart_unless_wolf_restarts_by_itself() {
    let patterns = |text: &str| [text.to_owned()];
    let log = find_pattern("a leak\nUnhandled exception: key=1", &patterns("Unhandled"), &patterns("leak"));
    assert_eq!(log, Some(Fault::new(FatalLog, r#"Wolf's log says "Unhandled""#)));
    for (boot, restarts) in [(0, 1), (12, 0)] {
        let mut watch = Watch::new();
        watch.see(1, &Probe { log: log.clone(), ..well(0) });
        watch.see(20, &well(boot));
        assert_eq!(watch.restarts.len(), restarts);
    }
}

#[test]
fn the_engine_is_given_time_for_a_start_of_its_own_or_left_to_it_altogether() {
    let mut watch = Watch::new();
    watch.see(7, &Probe { container: Some(Container::Running { since: at(8) }), ..failing(WolfUnreachable) });
    assert_eq!(watch.restarts, [40]);

    let mut watch = Watch { policy: Policy { may_restart: false, ..POLICY }, ..Watch::new() };
    assert_eq!(watch.see(50, &exited(11)), WolfStatus::Down);
    watch.see(1, &well(200));
    assert_eq!((watch.announced, watch.restarts.len()), (vec![Some(WolfCrashed)], 0));
}

#[test]
fn a_socket_that_has_never_answered_is_no_reason_to_restart() {
    let mut watch = Watch::unseen();
    assert_eq!((watch.see(100, &failing(WolfUnreachable)), watch.restarts.len()), (WolfStatus::Down, 0));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_run_of_probes_makes_a_storm(runs in vec((1..30u32, select(vec![
        well(0), well(1), exited(11), exited(0), failing(WolfTimeout), failing(WolfRefused),
        Probe { log: Some(Fault::new(FatalLog, "no")), ..well(0) },
        Probe { others: vec![Fault::new(StreamerHung, "no")], ..well(1) },
    ])), 0..30)) {
        let mut watch = Watch::new();
        for (times, probe) in &runs {
            watch.see(*times, probe);
        }
        prop_assert!(watch.restarts.windows(2).all(|pair| pair[1] - pair[0] >= 40));
        prop_assert!(watch.restarts.windows(4).all(|four| four[3] - four[0] >= 900));
        prop_assert_eq!(watch.see(1, &well(2)), WolfStatus::Healthy);
    }
}
