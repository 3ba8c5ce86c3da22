//! The HTTP API. The router is built from `holdfast_protocol::routes`, so it cannot differ from the
//! OpenAPI document.

mod apps;
mod commands;
mod events;
mod extract;
mod files;
mod links;
mod lobbies;
mod overview;
mod previews;
mod registry;
mod sandboxes;
mod sessions;
mod tasks;
mod tenants;
mod tokens;
mod unknown_input;
mod webhooks;

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    middleware,
    routing::{MethodFilter, MethodRouter, on},
};
use holdfast_machines::sandbox;
use holdfast_protocol::{
    ErrorCode,
    routes::{BASE_PATH, Method, Operation},
};

use crate::{Gateway, failure::Failure};

type App = State<Arc<Gateway>>;

pub fn routes(gateway: &Arc<Gateway>) -> Router<Arc<Gateway>> {
    let mut router = Router::new();
    for &operation in Operation::ALL {
        let route = operation.route();
        let accepted = unknown_input::Accepted::by(route, gateway);
        let strict = middleware::from_fn_with_state(accepted, unknown_input::refuse);
        let (path, handler) = (format!("{BASE_PATH}{}", route.path), handler(operation).route_layer(strict));
        if operation == Operation::ListFiles {
            router = router.route(&format!("{path}/"), handler.clone());
        }
        // A file's path has slashes.
        router = router.route(&path.replace("{path}", "{*path}"), handler);
    }
    router
        .method_not_allowed_fallback(async || {
            Failure::new(ErrorCode::MethodNotAllowed, "this route takes another method")
        })
        .fallback(async || {
            Failure::new(ErrorCode::NotFound, format!("no such route; the API is under {BASE_PATH}"))
        })
}

fn handler(operation: Operation) -> MethodRouter<Arc<Gateway>> {
    let method = match operation.route().method {
        Method::Get => MethodFilter::GET,
        Method::Post => MethodFilter::POST,
        Method::Put => MethodFilter::PUT,
        Method::Delete => MethodFilter::DELETE,
    };
    let ask = |request| on(method, move |app, access| sandboxes::ask(app, access, request));
    match operation {
        Operation::CreateToken => on(method, tokens::create),
        Operation::GetIdentity => on(method, tokens::identify),
        Operation::Revoke => on(method, tokens::revoke),
        Operation::GetOverview => on(method, overview::get),
        Operation::CreateTicket => on(method, tokens::create_ticket),
        Operation::CreateSession => on(method, sessions::create),
        Operation::ListSessions => on(method, sessions::list),
        Operation::GetSession => on(method, sessions::get),
        Operation::DeleteSession => on(method, sessions::delete),
        Operation::Publish => on(method, events::publish),
        Operation::ReadHistory => on(method, events::history),
        Operation::OpenEventStream => on(method, links::open_event_stream),
        Operation::OpenWebSocket => on(method, links::open_websocket),
        Operation::ListLinks => on(method, links::list),
        Operation::StopLink => on(method, links::stop),
        Operation::PauseSandbox => ask(sandbox::Request::Pause),
        Operation::ResumeSandbox => ask(sandbox::Request::Resume),
        Operation::SnapshotSandbox => ask(sandbox::Request::Snapshot),
        Operation::RestartSandbox => ask(sandbox::Request::Restart),
        Operation::DeleteSandbox => ask(sandbox::Request::Delete),
        Operation::CreateProxyTicket => on(method, sandboxes::create_proxy_ticket),
        Operation::PutMetadata => on(method, sessions::put_metadata),
        Operation::PutSecret => on(method, sessions::put_secret),
        Operation::DeleteSecret => on(method, sessions::delete_secret),
        Operation::ListTemplates => on(method, sessions::list_templates),
        Operation::ReadSandboxLogs => on(method, sandboxes::logs),
        Operation::CreateCommand => on(method, commands::create),
        Operation::ListCommands => on(method, commands::list),
        Operation::GetCommand => on(method, commands::get),
        Operation::AttachCommand => on(method, commands::attach),
        Operation::CreateCommandTicket => on(method, commands::create_ticket),
        Operation::SignalCommand => on(method, commands::signal),
        Operation::ListFiles => on(method, files::list),
        Operation::ReadFile => on(method, files::read),
        Operation::WriteFile => on(method, files::write),
        Operation::DeleteFile => on(method, files::delete),
        Operation::StatFile => on(method, files::stat),
        Operation::CreateFolder => on(method, files::make_folder),
        Operation::MoveFile => on(method, files::rename),
        Operation::ReadTar => on(method, files::read_tar),
        Operation::WriteTar => on(method, files::write_tar),
        Operation::WatchFiles => on(method, files::watch),
        Operation::CreatePreview => on(method, previews::create),
        Operation::ListPreviews => on(method, previews::list),
        Operation::RevokePreview => on(method, previews::revoke),
        Operation::Heartbeat => on(method, sandboxes::heartbeat),
        Operation::PutHold => on(method, sandboxes::put_hold),
        Operation::DeleteHold => on(method, sandboxes::delete_hold),
        Operation::CallTool => on(method, sandboxes::call_tool),
        Operation::CreateTask => on(method, tasks::create),
        Operation::ListTasks => on(method, tasks::list),
        Operation::GetTask => on(method, tasks::get),
        Operation::CancelTask => on(method, tasks::cancel),
        Operation::AnswerInput => on(method, tasks::answer),
        Operation::ListTurns => on(method, tasks::list_turns),
        Operation::ListArtifacts => on(method, tasks::list_artifacts),
        Operation::GetArtifact => on(method, tasks::get_artifact),
        Operation::RegisterApp => on(method, registry::register),
        Operation::ListRegistrations => on(method, registry::list),
        Operation::RotateAppKey => on(method, registry::rotate_key),
        Operation::RemoveApp => on(method, registry::remove),
        Operation::ListApps => on(method, apps::list),
        Operation::StartApp => on(method, apps::start),
        Operation::StopApp => on(method, apps::stop),
        Operation::MessageApp => on(method, apps::message),
        Operation::GetKeepalive => on(method, lobbies::get_keepalive),
        Operation::JoinViewer => on(method, lobbies::join_viewer),
        Operation::ReconcileKeepalives => on(method, lobbies::reconcile),
        Operation::ListLobbies => on(method, lobbies::list),
        Operation::SummariseLobbies => on(method, lobbies::summarise),
        Operation::ListAllTasks => on(method, tasks::list_all),
        Operation::ListTenants => on(method, tenants::list),
        Operation::GetTenant => on(method, tenants::get),
        Operation::PutTenant => on(method, tenants::put),
        Operation::EraseTenant => on(method, tenants::erase),
        Operation::EraseUser => on(method, tenants::erase_user),
        Operation::GetErasure => on(method, tenants::get_erasure),
        Operation::PutTenantSecret => on(method, tenants::put_secret),
        Operation::DeleteTenantSecret => on(method, tenants::delete_secret),
        Operation::CreateKey => on(method, tenants::create_key),
        Operation::ListKeys => on(method, tenants::list_keys),
        Operation::RevokeKey => on(method, tenants::revoke_key),
        Operation::GetTenantUsage => on(method, tenants::usage),
        Operation::GetUsage => on(method, tenants::usage_of_all),
        Operation::CreateWebhook => on(method, webhooks::create),
        Operation::ListWebhooks => on(method, webhooks::list),
        Operation::GetWebhook => on(method, webhooks::get),
        Operation::ChangeWebhook => on(method, webhooks::change),
        Operation::DeleteWebhook => on(method, webhooks::delete),
        Operation::RotateWebhookSecret => on(method, webhooks::rotate_secret),
        Operation::ListDeliveries => on(method, webhooks::list_deliveries),
        Operation::ResendDelivery => on(method, webhooks::resend),
        Operation::Sweep => on(method, sandboxes::sweep),
    }
}
