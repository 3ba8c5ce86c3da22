/// The result of a provider call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a provider call failed, sorted by what the caller should do next.
///
/// Messages name the cause and never contain the value of an environment variable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The sandbox or snapshot does not exist. Final: the provider looked, and did not merely fail to.
    #[error("{0} does not exist")]
    NotFound(String),
    /// The provider cannot do this for any sandbox. Use another method.
    #[error("not supported: {0}")]
    Unsupported(String),
    /// Something temporary was in the way, or the deadline passed. The outcome is unknown: repeat the call.
    #[error("unavailable: {0}")]
    Unavailable(String),
    /// A cloud did not accept the credentials. It says nothing about any one sandbox.
    #[error("denied: {0}")]
    Denied(String),
    /// The name, spec or settings are wrong, and will be until the operator changes them.
    #[error("invalid: {0}")]
    Invalid(String),
    /// The call did not work for this sandbox. Repeating it is safe but unlikely to help.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// Whether the same call may well succeed later.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Unavailable(_))
    }

    /// Whether the call is known to have failed for a reason of this sandbox's own.
    pub fn is_permanent(&self) -> bool {
        !matches!(self, Self::Unavailable(_) | Self::Denied(_))
    }
}
