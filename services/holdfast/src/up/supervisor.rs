//! Restarts any process that dies, and keeps `stack.json` true.

use std::{collections::BTreeMap, io::Write, path::PathBuf, sync::Arc, time::Duration};

use anyhow::anyhow;
use backon::{BackoffBuilder, ExponentialBuilder};
use parking_lot::Mutex;
use tokio::{process::Child, sync::SetOnce, task::JoinHandle, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{
    folder::{Folder, remove_if_there, write_private},
    process::{self, STOP_TIMEOUT, Slot, Spec, Tier},
};
use crate::stack::{self, Stack};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const RESTART_BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(LONGEST_PAUSE)
    .without_max_times();
/// A process that dies sooner than this is in a crash loop, and the pause doubles.
const HEALTHY_AFTER: Duration = Duration::from_secs(1);

pub struct Supervisor {
    shared: Arc<Shared>,
    run: PathBuf,
    logs: PathBuf,
    watchers: Mutex<Vec<(Tier, CancellationToken, JoinHandle<()>)>>,
}

struct Shared {
    stack_file: PathBuf,
    state: Mutex<State>,
    first_failure: SetOnce<String>,
}

#[derive(Default)]
struct State {
    /// The running process of each slot, by name and then by number.
    pids: BTreeMap<&'static str, Vec<Option<u32>>>,
    /// Set while the stack is ready.
    announced: Option<Stack>,
}

impl Supervisor {
    pub fn new(folder: &Folder) -> Self {
        let shared = Shared {
            stack_file: folder.path.join(stack::FILE),
            state: Mutex::default(),
            first_failure: SetOnce::new(),
        };
        Self { shared: Arc::new(shared), run: folder.run(), logs: folder.logs(), watchers: Mutex::default() }
    }

    pub fn start(&self, spec: Spec) {
        let mut state = self.shared.state.lock();
        let pids = state.pids.entry(spec.name).or_default();
        let index = pids.len();
        pids.push(None);
        let label = if index == 0 { spec.name.to_owned() } else { format!("{}-{}", spec.name, index + 1) };
        let (tier, stop) = (spec.tier, CancellationToken::new());
        let watcher =
            watch(self.shared.clone(), Slot::new(&self.run, &self.logs, label), index, spec, stop.clone());
        self.watchers.lock().push((tier, stop, tokio::spawn(watcher)));
    }

    /// The first process that could not start, or that gave up by itself.
    pub async fn first_failure(&self) -> anyhow::Error {
        anyhow!("{}", self.shared.first_failure.wait().await)
    }

    pub fn announce(&self, stack: Stack) -> anyhow::Result<()> {
        self.shared.change(|state| state.announced = Some(stack))
    }

    /// Asks the processes of this name to stop. Like any that end, they are started again.
    pub fn restart(&self, name: &str) {
        let state = self.shared.state.lock();
        state.pids.get(name).into_iter().flatten().flatten().copied().for_each(process::ask_to_stop);
    }

    pub async fn stop(&self) {
        self.shared.state.lock().announced = None;
        let _ = remove_if_there(&self.shared.stack_file);
        let mut watchers = std::mem::take(&mut *self.watchers.lock());
        for tier in [Tier::Edge, Tier::Worker, Tier::Server] {
            let stopping: Vec<_> = watchers.extract_if(.., |(of, ..)| *of == tier).collect();
            stopping.iter().for_each(|(_, stop, _)| stop.cancel());
            for (.., watcher) in stopping {
                let _ = watcher.await;
            }
        }
    }
}

impl Shared {
    fn change(&self, change: impl FnOnce(&mut State)) -> anyhow::Result<()> {
        let mut state = self.state.lock();
        change(&mut state);
        let State { pids, announced: Some(stack) } = &mut *state else { return Ok(()) };
        stack.processes = pids
            .iter()
            .map(|(name, pids)| (name.to_string(), pids.iter().flatten().copied().collect()))
            .collect();
        Ok(write_private(&self.stack_file, &serde_json::to_string_pretty(stack)?)?)
    }

    fn set_pid(&self, name: &str, index: usize, pid: Option<u32>) {
        let set = |state: &mut State| {
            if let Some(slot) = state.pids.get_mut(name).and_then(|pids| pids.get_mut(index)) {
                *slot = pid;
            }
        };
        if let Err(error) = self.change(set) {
            say(format_args!("cannot update {}: {error}", self.stack_file.display()));
        }
    }
}

async fn watch(shared: Arc<Shared>, slot: Slot, index: usize, spec: Spec, stop: CancellationToken) {
    let mut early_deaths = 0;
    while let Some(spawned) = stop.run_until_cancelled(slot.spawn(&spec)).await {
        let started = Instant::now();
        let failure = match spawned {
            Ok(mut child) => {
                shared.set_pid(spec.name, index, child.id());
                let Some(exit) = stop.run_until_cancelled(child.wait()).await else {
                    return end(child).await;
                };
                shared.set_pid(spec.name, index, None);
                let exit = exit.unwrap_or_default();
                say(format_args!("{} ended ({exit})", slot.label));
                // One that was killed may well start again.
                exit.code().map(|_| format!("{} ended ({exit}). {}", slot.label, slot.last_words()))
            }
            Err(error) => {
                say(format_args!("{error:#}"));
                Some(format!("{error:#}"))
            }
        };
        let _ = failure.map(|failure| shared.first_failure.set(failure));
        early_deaths = if started.elapsed() < HEALTHY_AFTER { early_deaths + 1 } else { 0 };
        let pause = RESTART_BACKOFF.build().nth(early_deaths).unwrap_or(LONGEST_PAUSE);
        stop.run_until_cancelled(tokio::time::sleep(pause)).await;
    }
}

async fn end(mut child: Child) {
    let Some(pid) = child.id() else { return };
    process::ask_to_stop(pid);
    if tokio::time::timeout(STOP_TIMEOUT, child.wait()).await.is_err() {
        process::kill(pid);
        let _ = child.wait().await;
    }
}

/// Unlike `eprintln!`, does not panic when the terminal has gone.
pub fn say(line: std::fmt::Arguments) {
    let _ = writeln!(std::io::stderr(), "holdfast: {line}");
}
