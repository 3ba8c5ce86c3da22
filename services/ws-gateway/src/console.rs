//! The console's files, from the binary itself.

use axum::{
    Router,
    http::{HeaderName, header},
    response::Redirect,
    routing::get,
};

/// Each file's path and text.
macro_rules! embed {
    ($folder:literal: $($path:literal,)+) => {
        &[$(($path, include_str!(concat!($folder, $path))),)+]
    };
}

const CONSOLE: &[(&str, &str)] = embed!["../console/":
    "account.js",
    "icon.svg",
    "index.html",
    "lobbies.js",
    "main.js",
    "overview/charts.js",
    "overview/services.js",
    "overview/tile.js",
    "overview/view.js",
    "overview/wolf.js",
    "poll.js",
    "session/apps.js",
    "session/keepalive.js",
    "session/lanes.js",
    "session/links.js",
    "session/output.js",
    "session/sandbox.js",
    "session/story.js",
    "session/tasks.js",
    "session/timeline.js",
    "session/view.js",
    "session/watch.js",
    "sessions.js",
    "sign-in.js",
    "styles/base.css",
    "styles/overview.css",
    "styles/parts.css",
    "styles/session.css",
    "ui/actions.js",
    "ui/chart.js",
    "ui/dialog.js",
    "ui/dom.js",
    "ui/format.js",
    "ui/keys.js",
    "ui/theme.js",
    "ui/widgets.js",
];

const CLIENT: &[(&str, &str)] = embed!["../../../libs/client-js/src/":
    "answer.js",
    "attachment.js",
    "backoff.js",
    "client.js",
    "connection.js",
    "error.js",
    "files.js",
    "follower.js",
    "http.js",
    "id.js",
    "index.js",
    "journal.js",
    "link.js",
    "pending.js",
    "renewal.js",
    "sse.js",
];

/// With Trusted Types and no policy for them, the browser refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

pub fn routes() -> Router {
    // Relative, so that it also works behind a proxy that adds a prefix.
    let mut router = Router::new().route("/console", get(Redirect::permanent("console/")));
    for (folder, files) in [("/console/", CONSOLE), ("/console/client-js/src/", CLIENT)] {
        for &(path, text) in files {
            let headers = [
                (header::CONTENT_TYPE, content_type(path)),
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::REFERRER_POLICY, "no-referrer"),
                // So that an upgrade never leaves a page with modules of two versions from its cache.
                (header::CACHE_CONTROL, "no-cache"),
                // A sandbox's page that opens the console gets no handle on its window.
                (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
            ];
            let path = format!("{folder}{}", path.trim_end_matches("index.html"));
            router = router.route(&path, get((headers, text)));
        }
    }
    router
}

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    }
}
