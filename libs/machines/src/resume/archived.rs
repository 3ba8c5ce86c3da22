//! What the archive has of a session: its events, and the places where it has none to give.

use std::ops::RangeInclusive;

use holdfast_protocol::frame::ResetReason;

/// Events with their sequences, oldest first.
type Run<T> = Vec<(u64, T)>;
type Loss = (RangeInclusive<u64>, ResetReason);

#[derive(Clone, Debug, PartialEq)]
pub enum Piece<T> {
    Events(Run<T>),
    /// The session had events in this stretch, or may have had.
    Lost(RangeInclusive<u64>, ResetReason),
}

/// The runs of events that come before any loss, in the order of `pieces`, and that loss if there is one.
pub fn until_a_loss<T>(pieces: Vec<Piece<T>>) -> (Vec<Run<T>>, Option<Loss>) {
    let mut runs = Vec::new();
    for piece in pieces {
        match piece {
            Piece::Events(events) => runs.push(events),
            Piece::Lost(stretch, reason) => return (runs, Some((stretch, reason))),
        }
    }
    (runs, None)
}
