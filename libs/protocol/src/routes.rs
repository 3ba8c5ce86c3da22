//! The HTTP API as a table. The gateway's router and the OpenAPI document are both built from it.

use schemars::{JsonSchema, Schema, SchemaGenerator};

use crate::{
    api::*,
    app::{App, AppMessage, NewRegistration, Registration},
    command::*,
    file::*,
    frame::ServerFrame,
    lobby::{Joined, Keepalive, LobbyPage, LobbyQuery, LobbySummary, ReconcileReport, Viewer},
    overview::Overview,
    preview::{NewPreview, Preview, PreviewList},
    sandbox::*,
    setup::{METADATA_PREFIX, NewMetadata, NewSecret, TemplateList},
    task::{AllTasksQuery, Artifact, NewAnswer, NewTask, Task, TaskPage, TaskQuery, TurnPage, TurnQuery},
    tenant::*,
    usage::{UsageQuery, UsageReport},
    webhook::*,
};

pub const BASE_PATH: &str = "/api/v1";

/// Followed by a session's id, the name of an upstream, and a path there. It is for sandboxes.
pub const UPSTREAMS_PATH: &str = "/upstreams";
/// Followed by a session's id (or a proxy ticket), the name of a port, and a path in the sandbox.
pub const PROXY_PATH: &str = "/proxy";

pub type SchemaOf = fn(&mut SchemaGenerator) -> Schema;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Post,
    Put,
    Delete,
}

#[derive(Clone, Copy)]
pub enum Answer {
    Json(u16, SchemaOf),
    EventStream(SchemaOf),
    WebSocket,
    File,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Route {
    pub method: Method,
    /// Below [`BASE_PATH`].
    pub path: &'static str,
    pub summary: &'static str,
    pub query: Option<SchemaOf>,
    /// It also takes every parameter whose name begins so.
    pub query_prefix: Option<&'static str>,
    pub body: Option<SchemaOf>,
    /// Its body is bytes of any kind.
    pub takes_file: bool,
    pub answer: Answer,
    pub takes_idempotency_key: bool,
}

impl Route {
    /// The names of its query parameters. The gateway refuses all others.
    pub fn query_parameters(&self) -> Vec<String> {
        let query = self.query.map(|schema| schema(&mut SchemaGenerator::default()).to_value());
        let properties = query.iter().filter_map(|query| query["properties"].as_object());
        properties.flat_map(|properties| properties.keys().cloned()).collect()
    }

    const fn new(method: Method, path: &'static str, summary: &'static str) -> Self {
        let answer = Answer::Nothing;
        Self {
            method,
            path,
            summary,
            query: None,
            query_prefix: None,
            body: None,
            takes_file: false,
            answer,
            takes_idempotency_key: false,
        }
    }

    const fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    const fn body<T: JsonSchema>(self) -> Self {
        Self { body: Some(SchemaGenerator::subschema_for::<T>), ..self }
    }

    const fn also_by(self, prefix: &'static str) -> Self {
        Self { query_prefix: Some(prefix), ..self }
    }

    const fn file(self) -> Self {
        Self { takes_file: true, ..self }
    }

    /// Acts once for each `Idempotency-Key`.
    const fn once(self) -> Self {
        Self { takes_idempotency_key: true, ..self }
    }

    /// Takes a `T` and makes something of it.
    const fn creates<T: JsonSchema>(self) -> Self {
        self.body::<T>().once()
    }

    const fn json<T: JsonSchema>(self, status: u16) -> Self {
        self.answer(Answer::Json(status, SchemaGenerator::subschema_for::<T>))
    }

    const fn answer(self, answer: Answer) -> Self {
        Self { answer, ..self }
    }
}

macro_rules! operations {
    ($($name:ident => $route:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation {
            $($name,)+
        }

        impl Operation {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub const fn route(self) -> Route {
                use Method::*;
                match self {
                    $(Self::$name => $route,)+
                }
            }
        }
    };
}

operations! {
    CreateToken => Route::new(Post, "/tokens", "Make a token (admin; service, for its own users)")
        .creates::<NewToken>().json::<Token>(200),
    GetIdentity => Route::new(Get, "/identity", "Say whom the token speaks for")
        .json::<Identity>(200),
    Revoke => Route::new(Post, "/revocations", "Void a user's tokens, and close their links (admin)")
        .body::<Revocation>(),
    GetOverview => Route::new(Get, "/overview", "Count what there is, and list the replicas (admin)")
        .json::<Overview>(200),
    CreateSession => Route::new(Post, "/sessions", "Create a session")
        .creates::<NewSession>().json::<Session>(201),
    ListSessions => Route::new(Get, "/sessions", "List the sessions that the caller may reach; `metadata.KEY=VALUE` filters too")
        .query::<SessionParameters>().also_by(METADATA_PREFIX).json::<SessionPage>(200),
    GetSession => Route::new(Get, "/sessions/{session}", "Read a session")
        .json::<Session>(200),
    DeleteSession => Route::new(Delete, "/sessions/{session}", "End a session and hide it"),
    PutMetadata => Route::new(Put, "/sessions/{session}/metadata", "Replace its metadata")
        .body::<NewMetadata>().json::<Session>(200),
    PutSecret => Route::new(Put, "/sessions/{session}/secrets/{name}", "Add or replace a secret")
        .body::<NewSecret>(),
    DeleteSecret => Route::new(Delete, "/sessions/{session}/secrets/{name}", "Remove a secret"),
    ListTemplates => Route::new(Get, "/templates", "List the sandbox templates that the caller may use")
        .json::<TemplateList>(200),
    Publish => Route::new(Post, "/sessions/{session}/events", "Store an event")
        .creates::<NewEvent>().json::<Published>(200),
    OpenEventStream => Route::new(Get, "/sessions/{session}/events", "Open a link as server-sent events")
        .query::<LinkQuery>().answer(Answer::EventStream(SchemaGenerator::subschema_for::<ServerFrame>)),
    OpenWebSocket => Route::new(Get, "/sessions/{session}/ws", "Open a link as a WebSocket")
        .query::<LinkQuery>().answer(Answer::WebSocket),
    ReadHistory => Route::new(Get, "/sessions/{session}/history", "Read a page of the log")
        .query::<HistoryQuery>().json::<HistoryPage>(200),
    CreateTicket => Route::new(Post, "/sessions/{session}/tickets", "Make a ticket for a browser's link")
        .json::<Ticket>(200),
    ListLinks => Route::new(Get, "/sessions/{session}/links", "List open and closed links")
        .query::<LinkListQuery>().json::<LinkPage>(200),
    StopLink => Route::new(Delete, "/sessions/{session}/links/{link}", "Close a link"),
    PauseSandbox => Route::new(Post, "/sessions/{session}/sandbox/pause", "Put it to sleep, whatever holds it")
        .json::<Sandbox>(200),
    ResumeSandbox => Route::new(Post, "/sessions/{session}/sandbox/resume", "Wake it, even if it is stopped")
        .json::<Sandbox>(200),
    SnapshotSandbox => Route::new(Post, "/sessions/{session}/sandbox/snapshot", "Save its files")
        .json::<Sandbox>(200),
    RestartSandbox => Route::new(Post, "/sessions/{session}/sandbox/restart", "Start it afresh on its files")
        .json::<Sandbox>(200),
    DeleteSandbox => Route::new(Delete, "/sessions/{session}/sandbox", "Remove it and its snapshot")
        .json::<Sandbox>(200),
    CreateProxyTicket => Route::new(Post, "/sessions/{session}/sandbox/ports/{port}/tickets", "Make a path for a browser")
        .json::<ProxyTicket>(200),
    ReadSandboxLogs => Route::new(Get, "/sessions/{session}/sandbox/logs", "Read the output of the template's command")
        .query::<LogsQuery>().json::<SandboxLogs>(200),
    CreateCommand => Route::new(Post, "/sessions/{session}/commands", "Run a command, or open a terminal")
        .creates::<NewCommand>().json::<Command>(200),
    ListCommands => Route::new(Get, "/sessions/{session}/commands", "List a session's commands")
        .query::<CommandQuery>().json::<CommandPage>(200),
    GetCommand => Route::new(Get, "/sessions/{session}/commands/{command}", "Read a command and its output")
        .query::<OutputQuery>().json::<Command>(200),
    AttachCommand => Route::new(Get, "/sessions/{session}/commands/{command}/ws", "Follow its output, and give it input")
        .query::<AttachQuery>().answer(Answer::WebSocket),
    CreateCommandTicket => Route::new(Post, "/sessions/{session}/commands/{command}/tickets", "Make a ticket for a browser to attach with")
        .json::<Ticket>(200),
    SignalCommand => Route::new(Post, "/sessions/{session}/commands/{command}/signal", "Signal its process group")
        .body::<NewSignal>(),
    ListFiles => Route::new(Get, "/sessions/{session}/files", "List a folder")
        .query::<FolderQuery>().json::<FilePage>(200),
    ReadFile => Route::new(Get, "/sessions/{session}/files/{path}", "Download a file, or a `Range` of it; a folder is listed")
        .answer(Answer::File),
    WriteFile => Route::new(Put, "/sessions/{session}/files/{path}", "Write a file, whole or not at all")
        .query::<WriteQuery>().file().json::<FileEntry>(200),
    DeleteFile => Route::new(Delete, "/sessions/{session}/files/{path}", "Remove a file, or a folder with all that is in it"),
    StatFile => Route::new(Get, "/sessions/{session}/workspace/stat", "Describe a file, a folder or a link")
        .query::<PathQuery>().json::<FileEntry>(200),
    CreateFolder => Route::new(Post, "/sessions/{session}/workspace/folders", "Make a folder, with its parents")
        .body::<NewFolder>().json::<FileEntry>(200),
    MoveFile => Route::new(Post, "/sessions/{session}/workspace/move", "Move a file or a folder")
        .body::<FileMove>().json::<FileEntry>(200),
    ReadTar => Route::new(Get, "/sessions/{session}/workspace/tar", "Download a folder's contents as a tar")
        .query::<PathQuery>().answer(Answer::File),
    WriteTar => Route::new(Put, "/sessions/{session}/workspace/tar", "Unpack a tar into a folder")
        .query::<PathQuery>().file(),
    WatchFiles => Route::new(Get, "/sessions/{session}/workspace/watch", "Follow the changes below a folder")
        .query::<PathQuery>().answer(Answer::EventStream(SchemaGenerator::subschema_for::<FileChange>)),
    CreatePreview => Route::new(Post, "/sessions/{session}/previews", "Make a link to a port, for a browser")
        .body::<NewPreview>().json::<Preview>(200),
    ListPreviews => Route::new(Get, "/sessions/{session}/previews", "List the links that are still good")
        .json::<PreviewList>(200),
    RevokePreview => Route::new(Delete, "/sessions/{session}/previews/{preview}", "Revoke a link, and close what is open through it"),
    Heartbeat => Route::new(Post, "/sessions/{session}/heartbeat", "Count as activity; 404 unless it is running")
        .json::<Sandbox>(200),
    PutHold => Route::new(Put, "/sessions/{session}/holds/{hold}", "Wake the sandbox, and hold it awake for a time")
        .body::<NewHold>(),
    DeleteHold => Route::new(Delete, "/sessions/{session}/holds/{hold}", "Release a hold"),
    CallTool => Route::new(Post, "/sessions/{session}/tools/{tool}", "Call a tool (the sandbox's own token)")
        .body::<ToolCall>().json::<ToolResult>(200),
    CreateTask => Route::new(Post, "/sessions/{session}/tasks", "Give the agent a prompt")
        .creates::<NewTask>().json::<Task>(201),
    ListTasks => Route::new(Get, "/sessions/{session}/tasks", "List a session's tasks")
        .query::<TaskQuery>().json::<TaskPage>(200),
    ListAllTasks => Route::new(Get, "/tasks", "List the tasks that the caller may reach")
        .query::<AllTasksQuery>().json::<TaskPage>(200),
    GetTask => Route::new(Get, "/tasks/{task}", "Read a task and its output")
        .json::<Task>(200),
    CancelTask => Route::new(Post, "/tasks/{task}/cancel", "Cancel a task, unless it has an outcome")
        .json::<Task>(200),
    AnswerInput => Route::new(Post, "/tasks/{task}/inputs/{input}", "Answer what a task waits for")
        .creates::<NewAnswer>().json::<Task>(200),
    ListTurns => Route::new(Get, "/sessions/{session}/turns", "Read a session's conversation, without waking its sandbox")
        .query::<TurnQuery>().json::<TurnPage>(200),
    ListArtifacts => Route::new(Get, "/tasks/{task}/artifacts", "List the files that a task left")
        .json::<Vec<Artifact>>(200),
    GetArtifact => Route::new(Get, "/tasks/{task}/artifacts/{number}", "Download one of them")
        .answer(Answer::File),
    RegisterApp => Route::new(Post, "/apps", "Register an app, and make its key (admin)")
        .creates::<NewRegistration>().json::<Registration>(201),
    ListRegistrations => Route::new(Get, "/apps", "List the registered apps (admin)")
        .json::<Vec<Registration>>(200),
    RotateAppKey => Route::new(Post, "/apps/{package}/key", "Replace an app's key (admin)")
        .once().json::<Registration>(200),
    RemoveApp => Route::new(Delete, "/apps/{package}", "Stop an app everywhere, and forget it (admin)"),
    ListApps => Route::new(Get, "/sessions/{session}/apps", "List the apps that a session has started")
        .json::<Vec<App>>(200),
    StartApp => Route::new(Post, "/sessions/{session}/apps/{package}/start", "Start an app, and wait for the outcome")
        .json::<App>(200),
    StopApp => Route::new(Post, "/sessions/{session}/apps/{package}/stop", "Stop an app, and wait until it has")
        .json::<App>(200),
    MessageApp => Route::new(Post, "/sessions/{session}/apps/{package}/messages", "Send a running app a message")
        .body::<AppMessage>(),
    GetKeepalive => Route::new(Get, "/sessions/{session}/keepalive", "Read the state of its lobby and keepalive")
        .json::<Keepalive>(200),
    JoinViewer => Route::new(Post, "/sessions/{session}/lobby/viewers", "Move a viewer's stream into its lobby")
        .body::<Viewer>().json::<Joined>(200),
    ReconcileKeepalives => Route::new(Post, "/sessions/reconcile-keepalive", "Check and retry all keepalives (admin)")
        .json::<ReconcileReport>(200),
    ListLobbies => Route::new(Get, "/lobbies", "List the lobbies (admin)")
        .query::<LobbyQuery>().json::<LobbyPage>(200),
    SummariseLobbies => Route::new(Get, "/lobbies/summary", "Read the Wolf hosts' health and the counts (admin)")
        .json::<LobbySummary>(200),
    ListTenants => Route::new(Get, "/tenants", "List the tenants (admin)")
        .query::<TenantQuery>().json::<TenantPage>(200),
    GetTenant => Route::new(Get, "/tenants/{tenant}", "Read a tenant, with what it uses now (admin or service)")
        .json::<Tenant>(200),
    PutTenant => Route::new(Put, "/tenants/{tenant}", "Make or change a tenant (admin)")
        .body::<TenantChange>().json::<Tenant>(200),
    EraseTenant => Route::new(Delete, "/tenants/{tenant}", "Begin to erase a tenant (admin)")
        .json::<Erasure>(202),
    EraseUser => Route::new(Delete, "/tenants/{tenant}/users/{user}", "Begin to erase a user (admin or service)")
        .json::<Erasure>(202),
    GetErasure => Route::new(Get, "/tenants/{tenant}/erasures/{erasure}", "See how far an erasure is (admin or service)")
        .json::<Erasure>(200),
    PutTenantSecret => Route::new(Put, "/tenants/{tenant}/secrets/{name}", "Add or replace a secret that its sessions inherit (admin or service)")
        .body::<NewSecret>(),
    DeleteTenantSecret => Route::new(Delete, "/tenants/{tenant}/secrets/{name}", "Remove such a secret (admin or service)"),
    CreateKey => Route::new(Post, "/tenants/{tenant}/keys", "Make a service key (admin)")
        .creates::<NewKey>().json::<ServiceKey>(201),
    ListKeys => Route::new(Get, "/tenants/{tenant}/keys", "List its service keys (admin or service)")
        .json::<KeyList>(200),
    RevokeKey => Route::new(Delete, "/tenants/{tenant}/keys/{key}", "Revoke a service key (admin or service)"),
    GetTenantUsage => Route::new(Get, "/tenants/{tenant}/usage", "Read what it has used, as JSON or CSV (admin or service)")
        .query::<UsageQuery>().json::<UsageReport>(200),
    GetUsage => Route::new(Get, "/usage", "The same for every tenant (admin), or for a service's own")
        .query::<UsageQuery>().json::<UsageReport>(200),
    CreateWebhook => Route::new(Post, "/webhooks", "Subscribe to a tenant's events (admin or service)")
        .creates::<NewWebhook>().json::<Webhook>(201),
    ListWebhooks => Route::new(Get, "/webhooks", "List a tenant's webhooks (admin or service)")
        .query::<WebhookQuery>().json::<WebhookList>(200),
    GetWebhook => Route::new(Get, "/webhooks/{webhook}", "Read a webhook")
        .json::<Webhook>(200),
    ChangeWebhook => Route::new(Put, "/webhooks/{webhook}", "Change, enable or disable a webhook")
        .body::<WebhookChange>().json::<Webhook>(200),
    DeleteWebhook => Route::new(Delete, "/webhooks/{webhook}", "Remove a webhook, with its deliveries"),
    RotateWebhookSecret => Route::new(Post, "/webhooks/{webhook}/secret", "Replace its secret; the old one signs too for a day")
        .once().json::<Webhook>(200),
    ListDeliveries => Route::new(Get, "/webhooks/{webhook}/deliveries", "List its deliveries, with their attempts")
        .query::<DeliveryQuery>().json::<DeliveryPage>(200),
    ResendDelivery => Route::new(Post, "/webhooks/{webhook}/deliveries/{delivery}/resend", "Send one again, or try a pending one now"),
    Sweep => Route::new(Post, "/sweeps", "Run the sweeper now (admin)")
        .body::<Sweep>().json::<SweepReport>(200),
}
