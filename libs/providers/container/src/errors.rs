//! What the engine's errors mean for a sandbox, and which of them are retried on the spot.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use holdfast_engine as engine;
use holdfast_sandbox::Error;

const PORT_IN_USE: &str = "address already in use";
/// What engines say, under status 500, about a temporary failure.
const TEMPORARY: [&str; 7] = [
    PORT_IN_USE,
    "port is already allocated",
    "database is locked",
    "no space left on device",
    "cannot allocate memory",
    "resource temporarily unavailable",
    "too many open files",
];
/// About two seconds in all.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(25))
    .with_max_delay(Duration::from_millis(400))
    .with_max_times(8);

/// Never `NotFound`, which is final: a 404 may be about a network, an image or a rival's draft.
pub fn classify(error: engine::Error) -> Error {
    let message = error.to_string();
    match &error {
        engine::Error::NoAnswer { .. } => Error::Unavailable(message),
        engine::Error::Refused { .. } if error.mentions(&TEMPORARY) => Error::Unavailable(message),
        engine::Error::Refused { status, .. } => match status.as_u16() {
            400 => Error::Invalid(message),
            502..=504 => Error::Unavailable(message),
            _ => Error::Failed(message),
        },
        engine::Error::Malformed(_) => Error::Failed(message),
    }
}

/// Repeats a step that the engine refuses while a rival is changing the same thing.
pub async fn retry_refusals<T, Step>(step: impl FnMut() -> Step) -> engine::Result<T>
where
    Step: Future<Output = engine::Result<T>>,
{
    step.retry(BACKOFF).when(|error| matches!(error, engine::Error::Refused { .. })).await
}

/// Repeats a step that binds a sandbox's ports. After a failed restore Podman holds them until its
/// garbage collector next runs, which asking again brings about.
pub async fn retry_port_in_use<Step>(step: impl FnMut() -> Step) -> engine::Result<()>
where
    Step: Future<Output = engine::Result<()>>,
{
    step.retry(BACKOFF).when(|error| error.mentions(&[PORT_IN_USE])).await
}
