//! Everything that can be done with a session, as methods of [`Gateway`](crate::Gateway).
//!
//! The API, the proxy and the dialects only translate: they read a request, call an operation here, and write the
//! answer. An operation on behalf of a caller begins with an [`Access`].

mod access;
mod apps;
mod commands;
mod events;
mod files;
mod guest;
mod history;
mod holds;
mod idempotency;
mod inputs;
mod lifecycle;
mod link_limits;
mod links;
mod lobbies;
mod paging;
mod previews;
mod sandbox;
mod sandbox_logs;
mod sandbox_status;
mod setup;
mod tasks;
mod tools;
mod turns;

pub use self::{
    access::Access,
    apps::{no_such_app, to_apps},
    commands::Attached,
    files::Download,
    guest::Visitor,
    idempotency::Idempotency,
    link_limits::Place,
    links::Admission,
    paging::{cut_page, page_size},
    previews::{PreviewHost, TICKET_PARAMETER, Viewer},
    sandbox::{Waits, sandbox_owner},
    setup::check as check_variables,
};
