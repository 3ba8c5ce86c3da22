//! The console's files, from the binary itself.

pub fn routes() -> axum::Router {
    axum::Router::new()
}
