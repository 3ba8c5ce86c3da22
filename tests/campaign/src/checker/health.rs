//! Everything settles, nothing is leaked, no process breaks, and memory stays flat.

use std::collections::BTreeMap;

use super::Verdict;
use crate::history::{Entry, Fact, Millis};

/// A shorter life is mostly warming up.
const LONG_LIFE: Millis = 15 * 60_000;
const MIB: f64 = (1 << 20) as f64;

pub fn judge(history: &[Entry], verdict: &mut Verdict) {
    let (mut faults, mut began, mut over, mut settled) = (BTreeMap::<_, usize>::new(), None, None, None);
    let mut lives = BTreeMap::<_, Vec<_>>::new();
    for Entry { at, fact } in history {
        match fact {
            Fact::Fault { kind, .. } => *faults.entry(kind).or_default() += 1,
            Fact::FaultsOver => over = Some(at),
            Fact::Settled => settled = Some(at),
            Fact::Unsettled { what } => verdict.violation("not settled", what.clone()),
            Fact::Leaked { what } => verdict.violation("leak", what.clone()),
            Fact::Broke { what } => verdict.violation("broke", what.clone()),
            Fact::Memory { process, pid, bytes } => {
                began.get_or_insert(at);
                lives.entry((process, pid)).or_default().push((*at, *bytes));
            }
            _ => {}
        }
    }
    verdict.figure("faults", faults.values().sum::<usize>());
    faults.into_iter().for_each(|(kind, count)| verdict.figure(&format!("  {kind}"), count));
    if let Some((began, over)) = began.zip(over) {
        verdict.figure("seconds of faults", (over - began) / 1000);
    }
    match over.zip(settled) {
        Some((over, settled)) => verdict.figure("seconds to settle", (settled - over) as f64 / 1000.0),
        None => verdict.violation("not settled", "the run did not come to rest".into()),
    }
    for ((process, _), samples) in lives {
        memory(process, &samples, verdict);
    }
}

/// Compares the last third of a life with the middle one.
fn memory(process: &str, samples: &[(Millis, u64)], verdict: &mut Verdict) {
    let (&[(born, _), .., (last, _)], third @ 1..) = (samples, samples.len() / 3) else { return };
    if last - born < LONG_LIFE {
        return;
    }
    let median = |part: &[(Millis, u64)]| {
        let mut sizes = Vec::from_iter(part.iter().map(|sample| sample.1));
        sizes.sort_unstable();
        sizes[sizes.len() / 2] as f64 / MIB
    };
    let [first, middle, end] = [0, 1, 2].map(|part| median(&samples[part * third..][..third]));
    let sizes = format!("{first:.1}, {middle:.1}, {end:.1} MiB");
    verdict.figure(&format!("memory of {process}, by thirds of {} min", (last - born) / 60_000), &sizes);
    if end > middle * 1.1 + 1.0 {
        verdict.violation("memory grows", format!("{process}: {sizes}"));
    }
}
