//! Names that callers choose. They have no dots, which leaves providers a safe separator.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

const MAX_LENGTH: usize = 100;

fn is_valid(text: &str) -> bool {
    (1..=MAX_LENGTH).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

macro_rules! name {
    ($(#[$doc:meta])* $Name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $Name(String);

        impl $Name {
            /// Accepts `[a-z0-9-]{1,100}`.
            pub fn new(text: impl Into<String>) -> Result<Self> {
                let text = text.into();
                if is_valid(&text) {
                    Ok(Self(text))
                } else {
                    Err(Error::Invalid(format!("{} {text:?} must match [a-z0-9-]{{1,{MAX_LENGTH}}}", $what)))
                }
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $Name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                Self::new(text)
            }
        }

        impl FromStr for $Name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                Self::new(text)
            }
        }

        impl fmt::Display for $Name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

name! {
    /// Sets one Holdfast's sandboxes apart from another's on a shared engine or folder.
    DeploymentId, "deployment id"
}
name! {
    /// A sandbox, from creation to termination. Never reuse one.
    SandboxName, "sandbox name"
}
name! {
    /// A filesystem snapshot. Never reuse one.
    SnapshotName, "snapshot name"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_hold_a_path_or_a_separator() {
        for bad in ["", "..", "a/b", "a.b", "A", "a b", "é", &"a".repeat(101)] {
            assert!(matches!(SandboxName::new(bad), Err(Error::Invalid(_))), "{bad:?}");
            assert!(serde_json::from_value::<SandboxName>(bad.into()).is_err(), "{bad:?}");
        }
        assert!(SandboxName::new("a".repeat(100)).is_ok());
    }
}
