//! Places in the log, and the opaque form in which clients hold them.

use std::{fmt, str::FromStr};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

use crate::{ErrorCode, Refusal, SessionId, string_on_the_wire};

/// Drawn at random when the log is made and whenever NATS has restarted, since either may reuse sequences.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LogEpoch(pub u64);

/// The place just after the event numbered `sequence`. All sessions share the numbering.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    pub epoch: LogEpoch,
    pub sequence: u64,
}

/// A [`Position`] with a checksum that ties it to one session.
///
/// The checksum has no key. A cursor grants no access, so it only has to expose damage and mix-ups,
/// and cursors then outlive a change of signing key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cursor {
    position: Position,
    checksum: u64,
}

/// Names the layout, which is epoch, sequence and checksum, eight bytes each.
const PREFIX: &str = "c1";

impl Cursor {
    pub fn new(session: SessionId, position: Position) -> Self {
        let digest = Sha256::new()
            .chain_update(session.as_bytes())
            .chain_update(position.epoch.0.to_be_bytes())
            .chain_update(position.sequence.to_be_bytes())
            .finalize();
        let checksum = digest.iter().take(8).fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        Self { position, checksum }
    }

    pub fn position_in(self, session: SessionId) -> Result<Position, Refusal> {
        if self != Self::new(session, self.position) {
            let fault = "this cursor was altered, or belongs to another session";
            return Err(Refusal::new(ErrorCode::InvalidCursor, fault));
        }
        Ok(self.position)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = [self.position.epoch.0, self.position.sequence, self.checksum].map(u64::to_be_bytes);
        write!(f, "{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(words.as_flattened()))
    }
}

impl FromStr for Cursor {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let bytes = text.strip_prefix(PREFIX).and_then(|rest| BASE64_URL_SAFE_NO_PAD.decode(rest).ok());
        let bytes = bytes.unwrap_or_default();
        let (&[epoch, sequence, checksum], []) = bytes.as_chunks::<8>() else {
            return Err(Refusal::new(ErrorCode::InvalidCursor, "this is not a cursor that Holdfast issued"));
        };
        let [epoch, sequence, checksum] = [epoch, sequence, checksum].map(u64::from_be_bytes);
        Ok(Self { position: Position { epoch: LogEpoch(epoch), sequence }, checksum })
    }
}

string_on_the_wire!(Cursor, { "type": "string", "description": "An opaque place in one session's log." });

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn open(text: &str, session: u128) -> Result<Position, Refusal> {
        text.parse::<Cursor>()?.position_in(SessionId::from_u128(session))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn opens_only_unaltered_and_in_its_own_session(
            session: u128, epoch: u64, sequence: u64, at in 0..34usize, other in "[A-Za-z0-9_-]",
        ) {
            let position = Position { epoch: LogEpoch(epoch), sequence };
            let text = Cursor::new(SessionId::from_u128(session), position).to_string();
            let mut altered = text.clone();
            altered.replace_range(at..=at, &other);

            prop_assert_eq!(open(&text, session), Ok(position));
            prop_assert!(open(&text, session ^ 1).is_err());
            prop_assert!(altered == text || open(&altered, session).is_err());
        }

        #[test]
        fn arbitrary_text_is_refused_by_name(text in "(c1)?\\PC*") {
            prop_assert_eq!(open(&text, 1).unwrap_err().code, ErrorCode::InvalidCursor);
        }
    }
}
