//! What services say to each other over NATS, and on which subjects.
//!
//! Subjects are built only from ids that Holdfast issued, never from a user's text.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Disconnect, GatewayId, LinkId, LinkOpening, LinkStats, Refusal, SessionId, TaskId,
    app::AppMessage,
    lobby::{Joined, ReconcileReport, Viewer},
    sandbox::{Sweep, SweepReport},
};

/// The stream of one partition of the log.
pub fn log_stream(partition: u8) -> String {
    if partition == 0 { "HOLDFAST_LOG".into() } else { format!("HOLDFAST_LOG_{partition}") }
}

pub const WORK_STREAM: &str = "HOLDFAST_WORK";
/// Followed by the name of the service whose replies come there.
pub const INBOX_PREFIX: &str = "_INBOX";
/// Followed by the log's epoch and a session id.
pub const LOG_PREFIX: &str = "holdfast.log";
/// Followed by a session id. JetStream republishes each event there once it is stored.
pub const EVENT_PREFIX: &str = "holdfast.event";
/// Followed by a session id.
pub const LIVE_PREFIX: &str = "holdfast.live";
/// Followed by a [`Job::QUEUE`].
pub const WORK_PREFIX: &str = "holdfast.work";
/// Followed by a [`Call::NAME`], and by a replica's id if the call is for that replica alone.
pub const CALL_PREFIX: &str = "holdfast.call";

/// A message on a work queue. It is handled at least once, in any order, by any replica.
pub trait Job: Serialize + DeserializeOwned + Send + Sync + 'static {
    const QUEUE: &str;
}

/// A request that is answered at once or not at all.
pub trait Call: Serialize + DeserializeOwned + Send + Sync + 'static {
    const NAME: &str;
    type Answer: Serialize + DeserializeOwned + Send + Sync;
}

/// The name under which a gateway answers for its links.
///
/// When its reports may have been lost, a gateway starts a new term and reports its open links again.
/// The old term then falls silent, and whatever is left under it is closed out like a dead gateway's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct GatewayTerm {
    pub gateway: GatewayId,
    pub term: i32,
}

impl fmt::Display for GatewayTerm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.gateway, self.term)
    }
}

/// Gateway to heartbeat: links have opened or closed.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LinkReport {
    pub from: GatewayTerm,
    pub links: Vec<LinkNews>,
}

/// A close repeats the opening, so it stands alone if it overtakes the news of the open.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LinkNews {
    pub opening: LinkOpening,
    pub closed: Option<(Disconnect, LinkStats)>,
}

impl Job for LinkReport {
    const QUEUE: &str = "link-reports";
}

/// Gateway to heartbeat: still here.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Beacon {
    pub from: GatewayTerm,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Alive,
    /// The term was taken for dead, and its links are closed out.
    WrittenOff,
}

impl Call for Beacon {
    const NAME: &str = "beacon";
    type Answer = Standing;
}

/// To one gateway: the current figures of those of these links that it has.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct InspectLinks {
    pub session: SessionId,
    pub links: Vec<LinkId>,
}

impl Call for InspectLinks {
    const NAME: &str = "inspect-links";
    type Answer = Vec<(LinkId, LinkStats)>;
}

/// To one gateway: close this link, if it is still open.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StopLink {
    pub session: SessionId,
    pub link: LinkId,
    /// Because its client has opened another, rather than on request.
    pub replaced: bool,
}

impl Call for StopLink {
    const NAME: &str = "stop-link";
    type Answer = ();
}

/// To one gateway: pass this to the app on this link.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MessageApp {
    pub session: SessionId,
    pub link: LinkId,
    pub message: AppMessage,
}

impl Call for MessageApp {
    const NAME: &str = "message-app";
    /// Whether the link is still there.
    type Answer = bool;
}

/// To app-lifecycle: an app is due. It finds that out by itself a moment later.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AppNudge {}

impl Job for AppNudge {
    const QUEUE: &str = "app-nudges";
}

/// To snapshot-controller: this sandbox has something to do. It finds that out by itself a moment later.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SandboxNudge {
    pub session: SessionId,
}

impl Job for SandboxNudge {
    const QUEUE: &str = "sandbox-nudges";
}

/// To task-runner: this task needs a runner. It finds that out by itself a moment later.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TaskNudge {
    pub task: TaskId,
}

impl Job for TaskNudge {
    const QUEUE: &str = "task-nudges";
}

impl Call for Sweep {
    const NAME: &str = "sweep";
    type Answer = SweepReport;
}

/// To keepalive-manager: have every lobby's driver look at Wolf and try at once, and say how that went.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ReconcileKeepalives {}

impl Call for ReconcileKeepalives {
    const NAME: &str = "reconcile-keepalives";
    type Answer = ReconcileReport;
}

/// To keepalive-manager: move this viewer's stream into the session's lobby.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct JoinViewer {
    pub session: SessionId,
    pub viewer: Viewer,
}

impl Call for JoinViewer {
    const NAME: &str = "join-viewer";
    type Answer = Result<Joined, Refusal>;
}
