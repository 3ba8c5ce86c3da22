//! Ids that Holdfast issues: a prefix and a UUIDv7, so they sort by age and are safe in any subject or key.

use std::{fmt, str::FromStr};

use uuid::Uuid;

use crate::{ErrorCode, Refusal, string_on_the_wire};

macro_rules! id {
    ($(#[$doc:meta])* $type:ident, $prefix:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[cfg_attr(feature = "postgres", derive(sqlx::Type), sqlx(transparent))]
        pub struct $type(Uuid);

        impl $type {
            pub fn generate() -> Self {
                Self(Uuid::now_v7())
            }

            pub const fn from_u128(bits: u128) -> Self {
                Self(Uuid::from_u128(bits))
            }

            pub const fn as_u128(&self) -> u128 {
                self.0.as_u128()
            }

            pub const fn as_bytes(&self) -> &[u8; 16] {
                self.0.as_bytes()
            }
        }

        impl AsRef<[u8]> for $type {
            fn as_ref(&self) -> &[u8] {
                self.as_bytes()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}{}", $prefix, self.0.simple())
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $type {
            type Err = Refusal;

            fn from_str(text: &str) -> Result<Self, Refusal> {
                let digits = text.strip_prefix($prefix).filter(|digits| digits.len() == 32);
                let uuid = digits.and_then(|digits| Uuid::try_parse(digits).ok());
                let expected = concat!("expected an id made of `", $prefix, "` and 32 hex digits");
                uuid.map(Self).ok_or_else(|| Refusal::new(ErrorCode::InvalidId, expected))
            }
        }

        string_on_the_wire!($type, { "type": "string", "pattern": (concat!("^", $prefix, "[0-9a-f]{32}$")) });
    };
}

id!(SessionId, "ses_");
id!(LinkId, "lnk_");
id!(TaskId, "tsk_");
id!(CommandId, "cmd_");
id!(PreviewId, "prv_");
id!(KeyId, "key_");
id!(ErasureId, "ers_");
id!(WebhookId, "whk_");
id!(
    /// A digest of its webhook and its event, so it does not sort by age.
    DeliveryId,
    "msg_"
);
id!(
    /// One run of a gateway process.
    GatewayId,
    "gw_"
);

/// How many streams the log may be spread over.
pub const MAX_PARTITIONS: u8 = 32;

/// An id names its session's partition of the log, so no process has to look that up. One of the first partition
/// is a UUIDv7. Any other is the same but for its version, 8, and its last byte. `partition_of` in SQL agrees.
impl SessionId {
    pub fn generate_in(partition: u8) -> Self {
        let mut bytes = Uuid::now_v7().into_bytes();
        if partition > 0 {
            (bytes[6], bytes[15]) = (0x80 | bytes[6] & 0x0f, partition);
        }
        Self(Uuid::from_bytes(bytes))
    }

    pub fn partition(self) -> u8 {
        if self.0.get_version_num() == 8 { self.as_bytes()[15] % MAX_PARTITIONS } else { 0 }
    }
}
