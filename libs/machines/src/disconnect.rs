//! Why a link ended. What we know comes first, and only then the client's close code.

use holdfast_protocol::{Disconnect, DisconnectReason as Reason, Timestamp, close_code as code};

/// Our own reason for ending a link. The client's answering close frame does not change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Unresponsive,
    TokenExpired,
    SlowReader,
    Stopped,
    Replaced,
    SessionEnded,
    TooLarge,
    ProtocolError,
    Draining,
    GatewayDied,
}

impl Cause {
    /// The reason on record, the close code and the text of the close frame.
    pub const fn describe(self) -> (Reason, u16, &'static str) {
        match self {
            Self::Unresponsive => (Reason::HealthMonitor, code::UNRESPONSIVE, "unresponsive"),
            Self::TokenExpired => (Reason::Timeout, code::TOKEN_EXPIRED, "token_expired"),
            Self::SlowReader => (Reason::Timeout, code::SLOW_READER, "slow_reader"),
            Self::Stopped => (Reason::ExplicitStop, code::STOPPED, "stopped"),
            Self::Replaced => (Reason::ExplicitStop, code::STOPPED, "replaced"),
            Self::SessionEnded => (Reason::ExplicitStop, code::SESSION_ENDED, "session_ended"),
            Self::TooLarge => (Reason::ExplicitStop, code::TOO_LARGE, "too_large"),
            Self::ProtocolError => (Reason::NetworkError, code::PROTOCOL_ERROR, "protocol_error"),
            Self::Draining => (Reason::ServerRestart, code::RESTARTING, "restarting"),
            Self::GatewayDied => (Reason::ServerRestart, code::ABNORMAL, "gateway_died"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Ours(Cause),
    /// The client's close frame.
    Theirs {
        code: u16,
        text: String,
    },
    /// The connection ended with no close frame.
    Broken,
}

impl Ending {
    pub fn record(self, at: Timestamp) -> Disconnect {
        let (reason, code, detail) = match self {
            Self::Ours(cause) => {
                let (reason, code, detail) = cause.describe();
                (reason, code, detail.to_owned())
            }
            Self::Theirs { code, text } => (reason_for(code), code, text.replace(char::is_control, " ")),
            Self::Broken => (Reason::NetworkError, code::ABNORMAL, "connection_lost".to_owned()),
        };
        Disconnect { reason, code, detail, at }
    }
}

const fn reason_for(close_code: u16) -> Reason {
    match close_code {
        // A browser's plain `close()` sends no code.
        code::NORMAL | code::GOING_AWAY | code::NO_CODE => Reason::NormalClosure,
        code::UNRESPONSIVE => Reason::HealthMonitor,
        1002..=1015 => Reason::NetworkError,
        _ => Reason::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    fn theirs(code: u16, text: &str) -> Disconnect {
        Ending::Theirs { code, text: text.into() }.record(at(0))
    }

    #[test]
    fn a_clients_code_is_read_by_its_range() {
        let expected = [
            (1000, Reason::NormalClosure),
            (1001, Reason::NormalClosure),
            (1005, Reason::NormalClosure),
            (1002, Reason::NetworkError),
            (1015, Reason::NetworkError),
            (4000, Reason::HealthMonitor),
            (3000, Reason::Unknown),
            (4999, Reason::Unknown),
        ];
        for (code, reason) in expected {
            assert_eq!(theirs(code, "").reason, reason, "{code}");
        }
    }

    #[test]
    fn the_same_code_reads_differently_when_we_know_the_cause() {
        let ours = Ending::Ours(Cause::Draining).record(at(0));
        assert_eq!((ours.code, ours.reason), (1012, Reason::ServerRestart));
        assert_eq!(theirs(1012, "restarting").reason, Reason::NetworkError);
    }

    #[test]
    fn a_clients_text_is_made_safe_to_store_and_print() {
        assert_eq!(theirs(1000, "a\0b\x1b[2J").detail, "a b [2J");
    }
}
