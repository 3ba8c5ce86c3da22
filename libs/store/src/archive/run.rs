//! The format of a run.

use std::{
    collections::BTreeSet,
    io::{self, Write},
};

use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};
use holdfast_protocol::{Event, SessionId, Timestamp, to_json};

/// A run ends with the event that takes it past this. A page of history then costs one or two of them.
const RUN_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub struct NewRun {
    pub(super) session: SessionId,
    pub(super) first: u64,
    pub(super) last: u64,
    pub(super) last_without_links: u64,
    pub(super) events: usize,
    pub(super) bytes: usize,
    pub(super) kinds: BTreeSet<String>,
    pub(super) stored_at: Timestamp,
    pub(super) data: Vec<u8>,
}

impl NewRun {
    /// From a session's consecutive events, each with its sequence and when it was stored. It takes a while.
    pub fn pack(session: SessionId, events: Vec<(u64, Timestamp, Event)>) -> io::Result<Vec<Self>> {
        let (mut runs, mut events) = (Vec::new(), events.into_iter().peekable());
        while let Some(&(first, stored_at, _)) = events.peek() {
            let (last, last_without_links, bytes, kinds, data) = Default::default();
            let mut run =
                Self { session, first, last, last_without_links, events: 0, bytes, kinds, stored_at, data };
            let mut lines = String::new();
            while let Some((sequence, stored_at, event)) = events.next_if(|_| lines.len() < RUN_BYTES) {
                lines += &to_json(&(sequence, &event));
                lines.push('\n');
                (run.last, run.stored_at, run.events) = (sequence, stored_at, run.events + 1);
                if !event.is_about_a_link() {
                    run.last_without_links = sequence;
                }
                run.kinds.insert(event.kind);
            }
            let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
            gzip.write_all(lines.as_bytes())?;
            runs.push(Self { bytes: lines.len(), data: gzip.finish()?, ..run });
        }
        Ok(runs)
    }
}

pub(super) fn unpack(data: &[u8]) -> io::Result<Vec<(u64, Event)>> {
    let lines = io::read_to_string(GzDecoder::new(data))?;
    Ok(serde_json::Deserializer::from_str(&lines).into_iter().collect::<Result<_, _>>()?)
}
