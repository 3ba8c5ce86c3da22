//! Each seed plays every scene: a stormy stretch, and then a calm in which all must settle.
//!
//! `SEED=N` plays that seed alone and prints its steps. `SEEDS=N` plays more than the usual number.

mod apps;
mod lobbies;
mod log;
mod sandboxes;
mod sessions;
mod tasks;

use std::{env, fmt::Debug, thread, time::Duration};

use anyhow::{Context, Result};
use holdfast_protocol::Timestamp;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

const STORMY_STEPS: usize = 100;
/// The stated limit, in made-up time, on settling.
const SETTLE_WITHIN: Duration = Duration::from_mins(20);
/// The furthest that a clock is from the truth.
const SKEW: Duration = Duration::from_secs(3);

type Scene = fn(&mut Sim) -> Result<()>;

const SCENES: [(&str, Scene); 6] = [
    ("log", log::play),
    ("sessions", sessions::play),
    ("sandboxes", sandboxes::play),
    ("tasks", tasks::play),
    ("apps", apps::play),
    ("lobbies", lobbies::play),
];

pub struct Sim {
    rng: SmallRng,
    elapsed: Duration,
    skew: Duration,
    steps: usize,
    calm_since: Option<Duration>,
    trace: Option<Vec<String>>,
}

impl Sim {
    /// Begins a step. It fails once the calm has lasted too long.
    fn step(&mut self, longest_seconds: u64) -> Result<()> {
        self.steps += 1;
        self.elapsed += Duration::from_millis(self.rng.random_range(0..longest_seconds * 1000));
        if self.steps == STORMY_STEPS {
            self.note(&"the calm begins");
            self.calm_since = Some(self.elapsed);
        }
        if self.mishap(10) {
            self.skew = (2 * SKEW).mul_f64(self.rng.random());
        }
        anyhow::ensure!(
            self.calm_since.is_none_or(|since| self.elapsed < since + SETTLE_WITHIN),
            "it does not settle"
        );
        Ok(())
    }

    fn is_calm(&self) -> bool {
        self.calm_since.is_some()
    }

    /// What a stored deadline is compared with. In the storm it jumps, backwards too.
    fn clock(&self) -> Timestamp {
        Timestamp::UNIX_EPOCH + (self.elapsed + self.skew)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.rng.random_range(0..bound)
    }

    fn pick<T: Clone>(&mut self, among: &[T]) -> T {
        among[self.below(among.len())].clone()
    }

    /// True one time in `odds`, and never in the calm.
    fn mishap(&mut self, odds: usize) -> bool {
        !self.is_calm() && self.below(odds) == 0
    }

    fn note(&mut self, what: &dyn Debug) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:9.3} {what:?}", self.elapsed.as_secs_f64()));
        }
    }
}

/// Messages on their way. They come in any order, and in the storm some come twice.
pub struct Net<T>(Vec<T>);

impl<T: Clone + Debug> Net<T> {
    fn new() -> Self {
        Self(Vec::new())
    }

    /// As on a work queue: it comes at least once.
    fn send(&mut self, message: T) {
        self.0.push(message);
    }

    fn send_or_lose(&mut self, sim: &mut Sim, message: T) {
        if !sim.mishap(6) {
            self.send(message);
        }
    }

    fn receive(&mut self, sim: &mut Sim) -> Option<T> {
        let index = (!self.0.is_empty()).then(|| sim.below(self.0.len()))?;
        let message = if sim.mishap(5) { self.0[index].clone() } else { self.0.swap_remove(index) };
        sim.note(&message);
        Some(message)
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn play(seed: u64, scene: Scene, traced: bool) -> (Result<()>, Vec<String>) {
    let (rng, zero) = (SmallRng::seed_from_u64(seed), Duration::ZERO);
    let mut sim =
        Sim { rng, elapsed: zero, skew: zero, steps: 0, calm_since: None, trace: traced.then(Vec::new) };
    // A panic in a machine must name its seed too.
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| scene(&mut sim)));
    (outcome.unwrap_or_else(|_| Err(anyhow::anyhow!("a panic"))), sim.trace.unwrap_or_default())
}

fn play_all(seeds: impl Iterator<Item = u64>, traced: bool) -> Result<()> {
    for seed in seeds {
        for (name, scene) in SCENES {
            let (outcome, trace) = play(seed, scene, traced);
            trace.iter().for_each(|line| println!("{name} {line}"));
            outcome.with_context(|| {
                format!("{name}; replay with SEED={seed} cargo test --workspace --test proof seeds")
            })?;
        }
    }
    Ok(())
}

#[test]
fn no_invariant_breaks_in_ten_thousand_seeds() -> Result<()> {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>()).transpose();
    if let Some(seed) = number("SEED")? {
        return play_all(seed..=seed, true);
    }
    let (seeds, threads) = (number("SEEDS")?.unwrap_or(10_000), thread::available_parallelism()?.get());
    thread::scope(|scope| {
        let share = |first| scope.spawn(move || play_all((first as u64..seeds).step_by(threads), false));
        Vec::from_iter((0..threads).map(share)).into_iter().try_for_each(|thread| thread.join().unwrap())
    })
}

#[test]
fn a_seed_replays_exactly() {
    for (name, scene) in SCENES {
        let trace = |seed| play(seed, scene, true).1;
        assert!(trace(1) == trace(1) && trace(1) != trace(2), "{name}");
    }
}
