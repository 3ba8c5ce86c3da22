//! All that one round of probes found, and what it amounts to.

use holdfast_protocol::{
    Name, Timestamp,
    wolf::{Fault, FaultCode},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Container {
    Running {
        since: Timestamp,
    },
    Exited {
        code: i64,
    },
    /// Created, paused, or being restarted by the engine.
    Between,
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub lobbies: Result<Vec<Name>, Fault>,
    /// Wolf makes its socket anew at each start.
    pub socket_made_at: Option<Timestamp>,
    /// In seconds, from Helix's Wolf.
    pub uptime: Option<u64>,
    /// The event stream has ended since the last round.
    pub events_broke: bool,
    pub container: Option<Container>,
    /// The worst that the log has said since the last round.
    pub log: Option<Fault>,
    /// From the TLS probe, the health report and the engine.
    pub others: Vec<Fault>,
}

impl Probe {
    /// What counts towards a restart.
    pub(super) fn failure(&self) -> Option<Fault> {
        use FaultCode::*;
        match (&self.lobbies, self.container) {
            (Err(fault), Some(Container::Exited { code })) if fault.code != WolfForbidden => Some(exit(code)),
            _ => self.faults().find(|it| {
                matches!(it.code, WolfUnreachable | WolfTimeout | StreamerHung | PipelinesBlocked)
            }),
        }
    }

    /// What is only shown.
    pub(super) fn first_fault(&self) -> Option<Fault> {
        self.faults().next()
    }

    fn faults(&self) -> impl Iterator<Item = Fault> {
        self.lobbies.as_ref().err().into_iter().chain(&self.others).cloned()
    }
}

fn exit(code: i64) -> Fault {
    // Wolf traps these two signals, and exits with their bare numbers.
    let meaning = match code {
        0 => return Fault::new(FaultCode::WolfStopped, "Wolf's container was stopped"),
        11 | 139 => " (segmentation fault)",
        6 | 134 => " (abort)",
        137 => " (killed, perhaps for memory)",
        _ => "",
    };
    Fault::new(FaultCode::WolfCrashed, format!("Wolf exited with code {code}{meaning}"))
}

/// Names the pattern and never the line, which may hold a key.
pub fn find_pattern(log: &str, fatal: &[String], warnings: &[String]) -> Option<Fault> {
    let find = |patterns: &[String], code| {
        let found = patterns.iter().find(|pattern| log.contains(pattern.as_str()))?;
        Some(Fault::new(code, format!("Wolf's log says {found:?}")))
    };
    find(fatal, FaultCode::FatalLog).or_else(|| find(warnings, FaultCode::LogWarning))
}
