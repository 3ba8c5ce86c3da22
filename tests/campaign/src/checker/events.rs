//! No acknowledged event is lost, doubled or reordered, and a reader skips nothing without a reset.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Logs, Verdict};
use crate::history::{Entry, Fact};

#[derive(Default)]
struct Reader {
    /// The place in the log of the event that it should get next.
    next: usize,
    was_reset: bool,
}

pub fn judge(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let mut places = HashMap::new();
    for (&session, log) in logs {
        let mut newest = HashMap::new();
        for (place, event) in log.iter().enumerate() {
            if places.insert((session, event.id), (place, event.cursor)).is_some() {
                verdict.violation("event doubled", format!("{} is twice in the log of {session}", event.id));
            } else if event.kind == "message"
                && let Some((writer, number)) = event.id.rsplit_once('-')
                && let Ok(number) = number.parse::<u64>()
                && newest.insert(writer, number).is_some_and(|before| before > number)
            {
                verdict
                    .violation("event reordered", format!("{} follows a later one in {session}", event.id));
            }
        }
    }

    let (mut readers, mut acked, mut reads, mut resets) =
        (BTreeMap::<_, Reader>::new(), HashSet::new(), 0, 0);
    for entry in history {
        match &entry.fact {
            Fact::Acked { session, id, cursor } => {
                acked.insert((session, id));
                match places.get(&(session.as_str(), id.as_str())) {
                    None => verdict.violation("event lost", format!("{id} is not in the log of {session}")),
                    Some((_, logged)) if logged != cursor => {
                        verdict
                            .violation("event moved", format!("{id} of {session} is not where its ack said"));
                    }
                    Some(_) => {}
                }
            }
            Fact::Reset { session, reader } => {
                readers.entry((session, reader)).or_default().was_reset = true;
                resets += 1;
            }
            Fact::Read { session, reader: name, id } => {
                let reader = readers.entry((session, name)).or_default();
                let place = places.get(&(session.as_str(), id.as_str())).map(|(place, _)| *place);
                if !std::mem::take(&mut reader.was_reset) && place != Some(reader.next) {
                    let detail =
                        format!("{name} of {session} got {id}, at {place:?}, and not {}", reader.next);
                    verdict.violation("silent gap or repeat", detail);
                }
                reader.next = place.map_or(reader.next, |place| place + 1);
                reads += 1;
            }
            _ => {}
        }
    }
    for ((session, name), reader) in readers {
        let unread = logs.get(session.as_str()).and_then(|log| log.get(reader.next..)).unwrap_or_default();
        if unread.iter().any(|event| event.kind == "message") {
            verdict
                .violation("reader left behind", format!("{name} of {session} stopped at {}", reader.next));
        }
    }
    verdict.evidence("acknowledged events", acked.len());
    verdict.evidence("events delivered to readers", reads);
    verdict.figure("resets", resets);
}
