//! The HTTP API as a table. The gateway's router and the OpenAPI document are both built from it.

use schemars::{JsonSchema, Schema, SchemaGenerator};

use crate::{api::*, frame::ServerFrame};

pub const BASE_PATH: &str = "/api/v1";

pub type SchemaOf = fn(&mut SchemaGenerator) -> Schema;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Post,
    Delete,
}

#[derive(Clone, Copy)]
pub enum Answer {
    Json(u16, SchemaOf),
    EventStream(SchemaOf),
    WebSocket,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Route {
    pub method: Method,
    /// Below [`BASE_PATH`].
    pub path: &'static str,
    pub summary: &'static str,
    pub query: Option<SchemaOf>,
    pub body: Option<SchemaOf>,
    pub answer: Answer,
    pub takes_idempotency_key: bool,
}

impl Route {
    const fn new(method: Method, path: &'static str, summary: &'static str) -> Self {
        let answer = Answer::Nothing;
        Self { method, path, summary, query: None, body: None, answer, takes_idempotency_key: false }
    }

    const fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    /// Takes a `T` and makes something of it, once for each `Idempotency-Key`.
    const fn creates<T: JsonSchema>(self) -> Self {
        Self { body: Some(SchemaGenerator::subschema_for::<T>), takes_idempotency_key: true, ..self }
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
    CreateToken => Route::new(Post, "/tokens", "Make a token (admin)")
        .creates::<NewToken>().json::<Token>(200),
    CreateSession => Route::new(Post, "/sessions", "Create a session")
        .creates::<NewSession>().json::<Session>(201),
    ListSessions => Route::new(Get, "/sessions", "List the sessions that the caller may reach")
        .query::<SessionQuery>().json::<SessionPage>(200),
    GetSession => Route::new(Get, "/sessions/{session}", "Read a session")
        .json::<Session>(200),
    DeleteSession => Route::new(Delete, "/sessions/{session}", "End a session and hide it"),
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
}
