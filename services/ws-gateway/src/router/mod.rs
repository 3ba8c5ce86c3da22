//! Joins the edges into one router, and puts around them what applies to every request.

mod calls;
mod event_source;
mod observe;
mod slow_calls;

use std::sync::Arc;

use axum::{Router, extract::State, middleware::from_fn_with_state, routing::any};
use holdfast_protocol::routes::{PROXY_PATH, UPSTREAMS_PATH};
use holdfast_service::health;
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::{
    Gateway, api, console,
    dialects::{mentraos, xworkmate},
    proxy,
};

type App = State<Arc<Gateway>>;

/// A layer applies to the routes above it.
pub fn router(gateway: &Arc<Gateway>) -> Router {
    api::routes(gateway)
        .merge(mentraos::routes())
        .layer(from_fn_with_state(gateway.clone(), slow_calls::end_with_token))
        .merge(xworkmate::routes())
        .layer(from_fn_with_state(gateway.clone(), calls::charge_answer))
        .layer(cors(&gateway.settings().gateway.allowed_origins))
        .route(&format!("{PROXY_PATH}/{{*target}}"), any(proxy::handle))
        .route(&format!("{UPSTREAMS_PATH}/{{*target}}"), any(proxy::outbound::handle))
        .layer(from_fn_with_state(gateway.clone(), observe::observe))
        .layer(from_fn_with_state(gateway.clone(), event_source::keep_trying))
        .with_state(gateway.clone())
        .merge(console::routes())
        .merge(health::routes(gateway.backends.clone()))
        .layer(from_fn_with_state(gateway.clone(), proxy::preview::intercept))
        .layer(from_fn_with_state(gateway.clone(), calls::run))
}

/// There are no cookies, so a page can do only what its own token allows.
fn cors(origins: &[String]) -> CorsLayer {
    let allowed = if origins.iter().any(|origin| origin == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().filter_map(|origin| origin.parse().ok()))
    };
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
}
