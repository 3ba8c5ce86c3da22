/// Logs the failures of something that is tried again and again: once for each cause, and once on recovery.
pub struct FailureLog {
    name: &'static str,
    last: Option<String>,
}

impl FailureLog {
    pub fn new(name: &'static str) -> Self {
        Self { name, last: None }
    }

    pub fn note<T>(&mut self, outcome: Result<T, impl std::fmt::Display>) -> Option<T> {
        let cause = outcome.as_ref().err().map(ToString::to_string);
        match &cause {
            Some(_) if cause == self.last => {}
            Some(cause) => tracing::warn!("{} is waiting: {cause}", self.name),
            None if self.last.is_some() => tracing::info!("{} goes on", self.name),
            None => {}
        }
        self.last = cause;
        outcome.ok()
    }
}
