use std::net::{Ipv4Addr, TcpListener};

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The loopback ports that a provider may hand out, both ends included.
///
/// Keep it clear of the kernel's ephemeral range (from 32768 by default): a sleeping sandbox holds no
/// socket, so any outgoing connection could take a port there and stop it from waking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl PortRange {
    /// Each port that nothing listens on, from a random start so that rivals seldom meet.
    pub fn unbound(self) -> impl Iterator<Item = u16> {
        let first = self.first.max(1);
        let start = rand::random_range(first..=self.last.max(first));
        (start..=self.last)
            .chain(first..start)
            .filter(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
    }

    pub fn validate(self) -> Result<()> {
        if self.first == 0 || self.first > self.last {
            return Err(Error::Invalid(format!("{}-{} is not a range of ports", self.first, self.last)));
        }
        Ok(())
    }

    pub fn exhausted(self) -> Error {
        Error::Unavailable(format!("every port from {} to {} is taken", self.first, self.last))
    }
}
