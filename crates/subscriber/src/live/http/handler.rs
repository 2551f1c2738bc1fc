//! What every route's handler is made of.

use std::sync::Arc;

use axum::Json;
use axum::http::StatusCode;

use super::refusal::Refusal;
use crate::live::engine::Engine;

pub(crate) type App = axum::extract::State<Arc<Engine>>;
pub(crate) type Answer<T> = Result<Json<T>, Refusal>;

/// Runs a handler's work off the async threads, since it waits for the lock, the disk or the node.
pub(crate) async fn blocking<T: Send + 'static>(
    app: App,
    work: impl FnOnce(&Engine) -> Result<T, Refusal> + Send + 'static,
) -> Answer<T> {
    match tokio::task::spawn_blocking(move || work(&app)).await {
        Ok(result) => result.map(Json),
        Err(_) => Err(Refusal(StatusCode::INTERNAL_SERVER_ERROR, "the request failed".into())),
    }
}
