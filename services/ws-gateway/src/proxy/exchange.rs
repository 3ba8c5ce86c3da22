use axum::response::Response;
use futures_util::future::BoxFuture;

/// A request under way. It makes progress only while `connection` is polled.
pub struct Exchange {
    pub answer: BoxFuture<'static, anyhow::Result<Response>>,
    pub connection: BoxFuture<'static, ()>,
}
