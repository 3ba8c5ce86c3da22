//! A refusal, as a page for whoever has followed a preview's link.

use axum::{
    http::{StatusCode, header},
    response::{Html, IntoResponse, Response},
};
use holdfast_protocol::{ErrorCode, Refusal};

pub fn about(Refusal { code, message }: &Refusal) -> Response {
    let (title, advice) = match code {
        ErrorCode::Unauthorized => ("This preview needs a link", "Ask whoever shared it for a new one."),
        ErrorCode::TokenExpired => ("This link has expired", "Ask whoever shared it for a new one."),
        ErrorCode::SessionEnded | ErrorCode::NotFound => ("This preview is gone", "Its session has ended."),
        ErrorCode::BadGateway => {
            ("The app is not answering", "Start its server in the sandbox, and reload this page.")
        }
        ErrorCode::SandboxStopped | ErrorCode::SandboxFailed => {
            ("The sandbox is not running", "Its owner can start it.")
        }
        code if code.is_retryable() => ("Not available just now", "Reload this page in a moment."),
        _ => ("This preview cannot be shown", ""),
    };
    // A sandbox's own words may be in it.
    let message = message.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta name=color-scheme content='light dark'><title>{title}</title>\
         <body style='font:16px/1.5 system-ui;max-width:36em;margin:15vh auto;padding:0 1em'>\
         <h1>{title}</h1><p>{advice}<p style='opacity:.7'>Holdfast: {message} (<code>{code}</code>)"
    );
    let headers = [
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'"),
    ];
    (StatusCode::from_u16(code.http_status()).unwrap_or(StatusCode::BAD_GATEWAY), headers, Html(page))
        .into_response()
}
