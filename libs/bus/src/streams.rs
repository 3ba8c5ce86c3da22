//! Finding streams, and making them once.
//!
//! nats-server 2.9 lets two creates of one stream both succeed, and each then acknowledges writes. So a
//! stream is made only here, under a lock in Postgres.

use async_nats::jetstream::{ErrorCode, response::Response, stream};
use serde_json::json;

use crate::{Bus, Error};

impl Bus {
    pub(crate) async fn find_stream(&self, name: &str) -> Result<Option<stream::Info>, Error> {
        self.stream_info(name, false).await
    }

    /// `with_deleted` lists each sequence that is missing between the first and the last.
    pub(crate) async fn stream_info(
        &self,
        name: &str,
        with_deleted: bool,
    ) -> Result<Option<stream::Info>, Error> {
        let request = json!({ "deleted_details": with_deleted });
        match self.bounded(self.jetstream.request(format!("STREAM.INFO.{name}"), &request)).await? {
            Response::Ok(info) => Ok(Some(info)),
            Response::Err { error } if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Response::Err { error } => Err(Error::unavailable(error)),
        }
    }

    /// Needs Postgres only if the stream is missing.
    pub(crate) async fn ensure_stream(&self, config: stream::Config) -> Result<stream::Info, Error> {
        if let Some(found) = self.find_stream(&config.name).await? {
            return Ok(found);
        }
        let _lock = self.store.stream_lock().await?;
        if let Some(found) = self.find_stream(&config.name).await? {
            return Ok(found);
        }
        let made = self.bounded(self.jetstream.create_stream(config)).await?.cached_info().clone();
        tracing::info!("made the stream {}", made.config.name);
        Ok(made)
    }
}
