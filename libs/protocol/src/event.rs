//! What a session's log holds.

use std::sync::LazyLock;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Data, Disconnect, EndReason, EventId, LinkId, LinkOpening, LinkStats, Name, Refusal, TaskId, Timestamp,
    app::{App, AppStatus, Milestone},
    command::{CommandState, CommandStatus},
    lobby::Keepalive,
    sandbox::{Completion, ImagePull, SandboxExit, SandboxState, SandboxStatus},
    task::{
        InputAnswered, InputRequired, TaskNotice, TaskPlan, TaskState, TaskStatus, TaskText, TaskTool,
        TaskUsage,
    },
    wolf::WolfNews,
};

/// An event as it is stored. Clients get it as a [`crate::frame::EventFrame`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    pub kind: String,
    pub id: EventId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Name>,
    pub at: Timestamp,
    pub data: Data,
}

impl Event {
    pub const MESSAGE: &str = "message";
    pub const SESSION_ENDED: &str = "session.ended";

    pub fn message(id: EventId, from: Name, at: Timestamp, data: Data) -> Self {
        Self { kind: Self::MESSAGE.into(), id, from: Some(from), at, data }
    }

    /// Events about links go only to readers who ask for them. Otherwise a crowd of n links would cost
    /// n² frames, and no session that a client had left would ever count as quiet.
    pub fn is_about_a_link(&self) -> bool {
        self.kind.starts_with("link.")
    }
}

/// A choice of events, such as `message,task.*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kinds(Vec<String>);

impl Kinds {
    const MAX: usize = 32;

    pub fn has(&self, kind: &str) -> bool {
        self.0
            .iter()
            .any(|it| it == kind || it.strip_suffix('*').is_some_and(|start| kind.starts_with(start)))
    }

    /// Every kind that it has begins with one of these.
    pub fn prefixes(&self) -> Vec<String> {
        self.0.iter().map(|it| it.trim_end_matches('*').to_owned()).collect()
    }
}

impl std::str::FromStr for Kinds {
    type Err = crate::Refusal;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_kind = |kind: &String| {
            let name = kind.strip_suffix(".*").unwrap_or(kind);
            (1..=64).contains(&name.len())
                && name.bytes().all(|it| it.is_ascii_lowercase() || b"._".contains(&it))
        };
        let kinds = Vec::from_iter(text.split(',').take(Self::MAX + 1).map(String::from));
        if kinds.len() > Self::MAX || !kinds.iter().all(is_kind) {
            let rule =
                format!("`kinds` is up to {} kinds with commas between, such as `message,task.*`", Self::MAX);
            return Err(crate::Refusal::new(crate::ErrorCode::InvalidRequest, rule));
        }
        Ok(Self(kinds))
    }
}

/// Every state change, as the `kind` and `data` of its event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", content = "data")]
pub enum Change {
    #[serde(rename = "link.opened")]
    LinkOpened(LinkOpening),
    #[serde(rename = "link.closed")]
    LinkClosed {
        id: LinkId,
        #[serde(flatten)]
        disconnect: Disconnect,
        /// Absent when the gateway died.
        stats: Option<LinkStats>,
    },
    /// The last link of an `end_when_gone` session closed.
    #[serde(rename = "session.grace")]
    SessionGrace { until: Timestamp },
    /// A link opened during grace.
    #[serde(rename = "session.active")]
    SessionActive {},
    #[serde(rename = "session.ended")]
    SessionEnded { reason: EndReason },
    /// Stands where the event of a state change could not be stored. Read the session's state again.
    #[serde(rename = "session.change_lost")]
    SessionChangeLost {
        /// The kind of that event, if it could be read.
        kind: Option<String>,
    },
    #[serde(rename = "sandbox.starting")]
    SandboxStarting(SandboxState),
    #[serde(rename = "sandbox.running")]
    SandboxRunning(SandboxState),
    #[serde(rename = "sandbox.pausing")]
    SandboxPausing(SandboxState),
    #[serde(rename = "sandbox.paused")]
    SandboxPaused(SandboxState),
    #[serde(rename = "sandbox.waking")]
    SandboxWaking(SandboxState),
    #[serde(rename = "sandbox.snapshotting")]
    SandboxSnapshotting(SandboxState),
    #[serde(rename = "sandbox.migrating")]
    SandboxMigrating(SandboxState),
    #[serde(rename = "sandbox.stopping")]
    SandboxStopping(SandboxState),
    #[serde(rename = "sandbox.stopped")]
    SandboxStopped(SandboxState),
    /// A limit or the resume gate said no, or the gate gave no answer. The sandbox stays as it is.
    #[serde(rename = "sandbox.resume_refused")]
    SandboxResumeRefused(Refusal),
    /// Its processes died, or a step of its set-up failed. The next event says what follows.
    #[serde(rename = "sandbox.exited")]
    SandboxExited(SandboxExit),
    #[serde(rename = "sandbox.pulling")]
    SandboxPulling(ImagePull),
    #[serde(rename = "command.started")]
    CommandStarted(CommandState),
    #[serde(rename = "command.exited")]
    CommandExited(CommandState),
    #[serde(rename = "command.lost")]
    CommandLost(CommandState),
    #[serde(rename = "tool.finished")]
    ToolFinished { tool: String, tool_call_id: EventId, success: bool },
    #[serde(rename = "automation.completed")]
    AutomationCompleted(Completion),
    #[serde(rename = "task.created")]
    TaskCreated { id: TaskId, from: Name, lane: String, prompt: String },
    #[serde(rename = "task.text")]
    TaskText(TaskText),
    #[serde(rename = "task.tool")]
    TaskTool(TaskTool),
    #[serde(rename = "task.reasoning")]
    TaskReasoning(TaskText),
    #[serde(rename = "task.plan")]
    TaskPlan(TaskPlan),
    #[serde(rename = "task.usage")]
    TaskUsage(TaskUsage),
    #[serde(rename = "task.notice")]
    TaskNotice(TaskNotice),
    #[serde(rename = "task.input_required")]
    InputRequired(InputRequired),
    #[serde(rename = "task.input_answered")]
    InputAnswered(InputAnswered),
    /// A turn that was started through the proxy has ended, and is in the conversation. The prompt may be cut.
    #[serde(rename = "turn.recorded")]
    TurnRecorded { prompt: String },
    #[serde(rename = "task.queued")]
    TaskQueued(TaskState),
    #[serde(rename = "task.running")]
    TaskRunning(TaskState),
    #[serde(rename = "task.completed")]
    TaskCompleted(TaskState),
    #[serde(rename = "task.failed")]
    TaskFailed(TaskState),
    #[serde(rename = "task.cancelled")]
    TaskCancelled(TaskState),
    #[serde(rename = "lobby.created")]
    LobbyCreated(Keepalive),
    #[serde(rename = "lobby.adopted")]
    LobbyAdopted(Keepalive),
    #[serde(rename = "lobby.lost")]
    LobbyLost(Keepalive),
    #[serde(rename = "lobby.stopped")]
    LobbyStopped(Keepalive),
    #[serde(rename = "keepalive.starting")]
    KeepaliveStarting(Keepalive),
    #[serde(rename = "keepalive.active")]
    KeepaliveActive(Keepalive),
    #[serde(rename = "keepalive.reconnecting")]
    KeepaliveReconnecting(Keepalive),
    #[serde(rename = "keepalive.failed")]
    KeepaliveFailed(Keepalive),
    #[serde(rename = "keepalive.disabled")]
    KeepaliveDisabled(Keepalive),
    #[serde(rename = "wolf.down")]
    WolfDown(WolfNews),
    #[serde(rename = "wolf.restarted")]
    WolfRestarted(WolfNews),
    #[serde(rename = "app.connecting")]
    AppConnecting(App),
    #[serde(rename = "app.running")]
    AppRunning(App),
    #[serde(rename = "app.grace_period")]
    AppGracePeriod(App),
    #[serde(rename = "app.resurrecting")]
    AppResurrecting(App),
    #[serde(rename = "app.stopping")]
    AppStopping(App),
    #[serde(rename = "app.dormant")]
    AppDormant(App),
    #[serde(rename = "app.disconnected")]
    AppDisconnected(App),
    /// A running app has changed its subscriptions.
    #[serde(rename = "app.subscribed")]
    AppSubscribed(App),
    #[serde(rename = "app_start")]
    AppStart(Milestone),
    #[serde(rename = "app_stop")]
    AppStop(Milestone),
    #[serde(rename = "app_resurrection_success")]
    AppResurrectionSuccess(Milestone),
    /// One try has failed. The app's status says whether another follows.
    #[serde(rename = "app_resurrection_failed")]
    AppResurrectionFailed(Milestone),
    #[serde(rename = "app_late_connection")]
    AppLateConnection(Milestone),
}

impl From<App> for Change {
    fn from(app: App) -> Self {
        match app.status {
            AppStatus::Connecting => Self::AppConnecting(app),
            AppStatus::Running => Self::AppRunning(app),
            AppStatus::GracePeriod => Self::AppGracePeriod(app),
            AppStatus::Resurrecting => Self::AppResurrecting(app),
            AppStatus::Stopping => Self::AppStopping(app),
            AppStatus::Dormant => Self::AppDormant(app),
            AppStatus::Disconnected => Self::AppDisconnected(app),
        }
    }
}

impl From<SandboxState> for Change {
    fn from(state: SandboxState) -> Self {
        match state.status {
            SandboxStatus::Starting => Self::SandboxStarting(state),
            SandboxStatus::Running => Self::SandboxRunning(state),
            SandboxStatus::Pausing => Self::SandboxPausing(state),
            SandboxStatus::Paused => Self::SandboxPaused(state),
            SandboxStatus::Waking => Self::SandboxWaking(state),
            SandboxStatus::Snapshotting => Self::SandboxSnapshotting(state),
            SandboxStatus::Migrating => Self::SandboxMigrating(state),
            SandboxStatus::Stopping => Self::SandboxStopping(state),
            SandboxStatus::Stopped => Self::SandboxStopped(state),
        }
    }
}

impl From<CommandState> for Change {
    fn from(state: CommandState) -> Self {
        match state.status {
            CommandStatus::Running => Self::CommandStarted(state),
            CommandStatus::Exited => Self::CommandExited(state),
            CommandStatus::Lost => Self::CommandLost(state),
        }
    }
}

impl From<TaskState> for Change {
    fn from(state: TaskState) -> Self {
        match state.status {
            TaskStatus::Queued => Self::TaskQueued(state),
            TaskStatus::Running => Self::TaskRunning(state),
            TaskStatus::Completed => Self::TaskCompleted(state),
            TaskStatus::Failed => Self::TaskFailed(state),
            TaskStatus::Cancelled => Self::TaskCancelled(state),
        }
    }
}

impl Change {
    /// Every kind that an event can have, [`Event::MESSAGE`] included.
    pub fn kinds() -> &'static [String] {
        static KINDS: LazyLock<Vec<String>> = LazyLock::new(|| {
            let schema = schemars::schema_for!(Change).to_value();
            let variants = schema["oneOf"].as_array().into_iter().flatten();
            let changes = variants.filter_map(|variant| variant["properties"]["kind"]["const"].as_str());
            changes.chain([Event::MESSAGE]).map(String::from).collect()
        });
        &KINDS
    }

    pub fn to_event(&self, at: Timestamp) -> serde_json::Result<Event> {
        #[derive(Deserialize)]
        struct Parts {
            kind: String,
            data: Data,
        }
        let Parts { kind, data } = serde_json::from_str(&serde_json::to_string(self)?)?;
        Ok(Event { kind, id: EventId::generate(), from: None, at, data })
    }
}
