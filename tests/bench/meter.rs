//! The processor time and the memory of every process that a contender needs.

use std::{collections::BTreeMap, fmt, fs};

use holdfast::stack::Stack as Info;
use holdfast_tests::Stack;

pub struct Meter(BTreeMap<String, u32>);

/// By process.
pub struct Reading(pub BTreeMap<String, f64>);

impl Meter {
    pub fn new(processes: impl IntoIterator<Item = (String, u32)>) -> Self {
        Self(processes.into_iter().collect())
    }

    pub fn of_stack(stack: &Stack) -> Self {
        Self::new(Info::read(&stack.dir()).unwrap().processes.into_iter().flat_map(|(name, pids)| {
            let several = pids.len() > 1;
            let label = move |index| if several { format!("{name}-{index}") } else { name.clone() };
            pids.into_iter().enumerate().map(move |(index, pid)| (label(index), pid))
        }))
    }

    pub fn microseconds(&self) -> Reading {
        self.read(|pid| {
            let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
            let nanoseconds = threads.filter_map(|thread| {
                fs::read_to_string(thread.path().join("schedstat"))
                    .ok()?
                    .split(' ')
                    .next()?
                    .parse::<f64>()
                    .ok()
            });
            let ticks_of_ended_children = stat(pid).into_iter().skip(13).take(2).sum::<f64>();
            nanoseconds.sum::<f64>() / 1e3 + ticks_of_ended_children * 1e4
        })
    }

    /// The proportional set size, which counts a shared page once.
    pub fn bytes(&self) -> Reading {
        self.read(|pid| {
            let sizes = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap_or_default();
            let kibibytes =
                sizes.lines().find_map(|line| line.strip_prefix("Pss:")?.trim().strip_suffix(" kB"));
            kibibytes.map_or(0.0, |size| size.parse::<f64>().unwrap() * 1024.0)
        })
    }

    /// Each with its children, since Postgres has a process for each connection.
    fn read(&self, of_one: impl Fn(u32) -> f64) -> Reading {
        let all =
            fs::read_dir("/proc").unwrap().flatten().filter_map(|it| it.file_name().to_str()?.parse().ok());
        let parents = Vec::from_iter(all.filter_map(|pid: u32| Some((pid, *stat(pid).get(1)? as u32))));
        let of_family = |head: u32| {
            parents
                .iter()
                .filter(|(pid, parent)| head == *pid || head == *parent)
                .map(|it| of_one(it.0))
                .sum()
        };
        Reading(self.0.iter().map(|(name, pid)| (name.clone(), of_family(*pid))).collect())
    }
}

/// The fields after the name.
fn stat(pid: u32) -> Vec<f64> {
    let line = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let fields = line.rsplit_once(") ").into_iter().flat_map(|(_, rest)| rest.split(' '));
    fields.map(|field| field.parse().unwrap_or_default()).collect()
}

impl Reading {
    /// The growth since `before`, for each of `count` things.
    pub fn each(mut self, before: &Self, count: usize) -> Self {
        self.0.iter_mut().for_each(|(name, now)| *now = (*now - before.0[name]) / count as f64);
        self
    }

    pub fn total(&self) -> f64 {
        self.0.values().sum()
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let notable = self.0.iter().filter(|(_, part)| part.abs() >= self.total().abs() / 100.0);
        let parts = Vec::from_iter(notable.map(|(name, part)| format!("{name} {part:.1}")));
        write!(f, "{:.1} ({})", self.total(), parts.join(", "))
    }
}
