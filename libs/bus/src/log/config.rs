//! The settings of a partition's stream.

use async_nats::jetstream::stream::{Config, DiscardPolicy, Republish};
use holdfast_protocol::{LogEpoch, messages::EVENT_PREFIX};

use super::{Log, id_of, subject};
use crate::{Error, streams::Found};

/// Enough for the marker of an epoch.
const ROOM_TO_OPEN: u64 = 1024;

impl Log {
    pub(super) fn config(&self, id: LogEpoch) -> Config {
        let republish = Republish {
            source: subject(id, "*"),
            destination: format!("{EVENT_PREFIX}.$1"),
            headers_only: false,
        };
        // It never drops an entry by itself, by age or by size: only log-keeper knows what is archived.
        Config {
            name: self.stream_name(),
            subjects: vec![subject(id, "*")],
            max_bytes: self.options.max_bytes.try_into().unwrap_or(i64::MAX),
            discard: DiscardPolicy::New,
            duplicate_window: self.options.dedupe_window,
            num_replicas: self.bus.options.replicas,
            deny_delete: true,
            // An older server could never change it again.
            republish: self.bus.client.is_server_compatible(2, 10, 0).then_some(republish),
            ..Default::default()
        }
    }

    /// Brings an existing stream in line with the settings. The log need not be open.
    pub async fn apply_options(&self) -> Result<(), Error> {
        let Some(Found { info, takes_atomic_batches }) =
            self.bus.stream_info(&self.stream_name(), false).await?
        else {
            return Ok(());
        };
        let (mut wanted, bytes) = (self.config(id_of(&info)?), info.state.bytes);
        // A lower limit would drop the oldest entries, so it waits for the archive.
        if (wanted.max_bytes..i64::MAX).contains(&info.config.max_bytes) && bytes > self.options.max_bytes / 2
        {
            wanted.max_bytes = info.config.max_bytes;
        }
        if self.current().is_none() {
            wanted.max_bytes = wanted.max_bytes.max((bytes + ROOM_TO_OPEN).cast_signed());
        }
        let wants_atomic_batches = wanted.num_replicas > 1 && self.bus.client.is_server_compatible(2, 12, 1);
        let shape = |it: &Config| {
            (it.max_bytes, it.discard, it.duplicate_window, it.num_replicas, it.republish.is_some())
        };
        if (shape(&wanted), wants_atomic_batches) == (shape(&info.config), takes_atomic_batches) {
            return Ok(());
        }
        self.bus.update_stream(wanted, wants_atomic_batches).await
    }
}
