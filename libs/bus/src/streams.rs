//! Finding streams, and making them once.
//!
//! nats-server 2.9 lets two creates of one stream both succeed, and each then acknowledges writes. So a
//! stream is made only here, under a lock in Postgres.

use async_nats::jetstream::{ErrorCode, response::Response, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Bus, Error};

pub(crate) struct Found {
    pub info: stream::Info,
    /// The client library knows of this only with features that an old server cannot take.
    pub takes_atomic_batches: bool,
}

impl Bus {
    pub(crate) async fn find_stream(&self, name: &str) -> Result<Option<stream::Info>, Error> {
        Ok(self.stream_info(name, false).await?.map(|found| found.info))
    }

    /// `with_deleted` lists each sequence that is missing between the first and the last.
    pub(crate) async fn stream_info(&self, name: &str, with_deleted: bool) -> Result<Option<Found>, Error> {
        let request = json!({ "deleted_details": with_deleted });
        match self.bounded(self.jetstream.request(format!("STREAM.INFO.{name}"), &request)).await? {
            Response::<Value>::Ok(info) => Ok(Some(Found {
                takes_atomic_batches: info["config"]["allow_atomic"] == true,
                info: stream::Info::deserialize(&info).map_err(Error::unavailable)?,
            })),
            Response::Err { error } if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Response::Err { error } => Err(Error::unavailable(error)),
        }
    }

    pub(crate) async fn update_stream(
        &self,
        config: stream::Config,
        takes_atomic_batches: bool,
    ) -> Result<(), Error> {
        let mut request = json!(config);
        if takes_atomic_batches {
            request["allow_atomic"] = true.into();
        }
        match self.bounded(self.jetstream.request(format!("STREAM.UPDATE.{}", config.name), &request)).await?
        {
            Response::<Value>::Ok(_) => Ok(()),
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
