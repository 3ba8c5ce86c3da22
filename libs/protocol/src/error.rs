//! The one shape in which Holdfast says no, over HTTP and on a link.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::named_enum;

named_enum! {
    /// Stable names for refusals. Later releases may add more.
    ErrorCode {
        /// The body or frame is not JSON.
        InvalidJson = "invalid_json",
        /// A field, parameter or header is missing, unknown or wrong.
        InvalidRequest = "invalid_request",
        /// An id is malformed.
        InvalidId = "invalid_id",
        /// The cursor is malformed, altered or another session's.
        InvalidCursor = "invalid_cursor",
        /// The frame's `type` is not one that the gateway knows.
        UnknownFrame = "unknown_frame",
        /// The data is nested too deeply.
        TooDeep = "too_deep",
        /// The body or frame is over the size limit.
        TooLarge = "too_large",
        /// There is no token, or it is not valid.
        Unauthorized = "unauthorized",
        /// The token or ticket has expired.
        TokenExpired = "token_expired",
        /// The token's role or the sandbox's template does not allow this call, or a path leads out of the workspace.
        Forbidden = "forbidden",
        /// The thing does not exist, or is someone else's.
        NotFound = "not_found",
        /// The route exists, but not with this method.
        MethodNotAllowed = "method_not_allowed",
        /// The request's body did not arrive in time.
        RequestTimeout = "request_timeout",
        /// The session has ended. Its history can still be read.
        SessionEnded = "session_ended",
        /// The `Idempotency-Key` was used before with another request.
        IdempotencyConflict = "idempotency_conflict",
        /// The settings have no sandbox or lobby template of that name.
        UnknownTemplate = "unknown_template",
        /// The settings have no such agent, or the task names none and there is no default.
        UnknownAgent = "unknown_agent",
        /// The prompt has nothing but white space.
        EmptyPrompt = "empty_prompt",
        /// The agent's lane has no room for this caller to wait in. Try again later.
        QueueFull = "queue_full",
        /// An app of that package name is registered already.
        AlreadyRegistered = "already_registered",
        /// The app has no link now. The message says why.
        AppNotRunning = "app_not_running",
        /// The app does not subscribe to that stream.
        NotSubscribed = "not_subscribed",
        /// The sandbox is stopped. The message says why, and what starts it again.
        SandboxStopped = "sandbox_stopped",
        /// The provider failed to start, wake, pause or snapshot the sandbox.
        SandboxFailed = "sandbox_failed",
        /// The input was settled before. The message says how.
        AlreadyAnswered = "already_answered",
        /// The sandbox has no guest, which commands, files and previews need. The message says how it gets one.
        NoGuest = "no_guest",
        /// The command has ended, so it takes no signal.
        CommandEnded = "command_ended",
        /// The sandbox has its limit of running commands. End one first.
        TooManyCommands = "too_many_commands",
        /// A file or a folder is in the way, or is not of the kind that the call needs.
        FileConflict = "file_conflict",
        /// The sandbox's disk is full.
        DiskFull = "disk_full",
        /// The lobby is another session's, or the viewer is in another lobby.
        LobbyConflict = "lobby_conflict",
        /// The operator's resume gate said no.
        ResumeRefused = "resume_refused",
        /// The tenant or the user is at a limit. The message names it, and what would free it.
        QuotaExceeded = "quota_exceeded",
        /// The operator has suspended the tenant, or is erasing it.
        TenantSuspended = "tenant_suspended",
        /// The sandbox's port, a tool's URL or Wolf gave no usable answer.
        BadGateway = "bad_gateway",
        /// The caller is over its rate, or its share of a gateway. Wait, then try again.
        RateLimited = "rate_limited",
        /// This gateway is full, or the caller has its share of it. Try again, on another if there is one.
        TooManyLinks = "too_many_links",
        /// A backing server did not answer, so the outcome is unknown. Repeat the call with the same id.
        Unavailable = "unavailable",
        /// A fault in Holdfast; its logs have the cause.
        Internal = "internal",
        /// Never sent: what a client reads for a code that is newer than itself.
        #[serde(other)]
        Other = "other",
    }
}

impl ErrorCode {
    pub const fn http_status(self) -> u16 {
        match self {
            Self::InvalidJson
            | Self::InvalidRequest
            | Self::InvalidId
            | Self::InvalidCursor
            | Self::UnknownFrame
            | Self::UnknownTemplate
            | Self::UnknownAgent
            | Self::EmptyPrompt
            | Self::TooDeep => 400,
            Self::Unauthorized | Self::TokenExpired => 401,
            Self::Forbidden | Self::ResumeRefused | Self::TenantSuspended => 403,
            Self::NotFound => 404,
            Self::MethodNotAllowed => 405,
            Self::RequestTimeout => 408,
            Self::IdempotencyConflict
            | Self::SandboxStopped
            | Self::AlreadyAnswered
            | Self::NoGuest
            | Self::CommandEnded
            | Self::FileConflict
            | Self::LobbyConflict
            | Self::AlreadyRegistered
            | Self::AppNotRunning
            | Self::NotSubscribed => 409,
            Self::SessionEnded => 410,
            Self::TooLarge => 413,
            Self::RateLimited | Self::QueueFull | Self::TooManyCommands | Self::QuotaExceeded => 429,
            Self::DiskFull => 507,
            Self::Internal | Self::Other => 500,
            Self::BadGateway => 502,
            Self::TooManyLinks | Self::Unavailable | Self::SandboxFailed => 503,
        }
    }

    /// Whether the very same call can succeed later.
    pub const fn is_retryable(self) -> bool {
        matches!(self, Self::RateLimited | Self::TooManyLinks | Self::Unavailable | Self::RequestTimeout)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Refusal {
    pub code: ErrorCode,
    /// For people. It may change between releases.
    pub message: String,
}

impl Refusal {
    /// Parsers quote what they reject, and that can be a whole message.
    const MAX_MESSAGE_BYTES: usize = 512;

    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(Self::MAX_MESSAGE_BYTES));
        Self { code, message }
    }
}

impl From<serde_json::Error> for Refusal {
    fn from(error: serde_json::Error) -> Self {
        let code = if error.is_data() { ErrorCode::InvalidRequest } else { ErrorCode::InvalidJson };
        Self::new(code, error.to_string())
    }
}
