//! A line for each step, printed as it ends.

use std::fmt::Display;

use crate::commands::print;

#[derive(Default)]
pub struct Report {
    failures: u32,
}

impl Report {
    /// Prints how a step went and, if it failed, what to try. Gives back what it found.
    pub fn step<T, E: Display>(&mut self, name: &str, outcome: Result<T, E>, remedy: &str) -> Option<T> {
        let line = match &outcome {
            Ok(_) => format!("ok      {name}"),
            Err(error) => format!("FAILED  {name}: {error:#}\n        {remedy}"),
        };
        self.failures += u32::from(outcome.is_err());
        // A closed pipe must not keep a check from cleaning up.
        let _ = print(line);
        outcome.ok()
    }

    /// For what works, and could be better. It is no failure.
    pub fn warn(&self, name: &str, finding: &str, remedy: &str) {
        let _ = print(format_args!("warning {name}: {finding}\n        {remedy}"));
    }

    pub fn verdict(self) -> anyhow::Result<()> {
        anyhow::ensure!(self.failures == 0, "{} of the checks failed", self.failures);
        Ok(())
    }
}
