//! A log, one gateway's tail of a session in it, and a client that checks each event that its feed sends.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use holdfast_protocol::{LogEpoch, Position, SessionId, frame::ResetReason};

use crate::{
    epochs::{Epoch, Epochs},
    resume::{
        Arrival, Entry, Extent, Feed, Gap, Interruption, Reader, Start, Step, Tail, Trimmed, Verdict, judge,
        judge_trimmed,
    },
};

const EVENT_BYTES: usize = 312;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Own,
    /// The session's own, and about a link.
    OwnLink,
    Others,
    Marker,
}

#[derive(Debug, PartialEq)]
pub struct Event {
    position: Position,
    kind: Kind,
    /// The event that the client must have had just before this one.
    follows: Option<Position>,
    /// The session's event before this one, if the stream still had that.
    previous: Option<u64>,
}

impl Event {
    fn is_own(&self) -> bool {
        matches!(self.kind, Kind::Own | Kind::OwnLink)
    }
}

impl Entry for Event {
    fn position(&self) -> Position {
        self.position
    }

    fn bytes(&self) -> usize {
        EVENT_BYTES
    }
}

/// Sizes are in events.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub buffer: usize,
    pub page: usize,
    pub with_links: bool,
}

pub struct World {
    shape: Shape,
    reader: Reader,
    /// Sequence 1 first, with those that are trimmed.
    log: Vec<Arc<Event>>,
    extent: Extent,
    /// For each place that has ever been in the log: the newest event up to there that the client wants.
    newest_wanted: HashMap<Position, Option<Position>>,
    /// As the gateway knows them.
    epochs: Epochs,
    tail: Tail,
    /// The session's events that are on their way to the gateway.
    sent: VecDeque<Arc<Event>>,
    feed: Option<Feed<Event>>,
    /// Begun, and not yet carried out, so that anything may happen in between.
    step: Option<Step<Event>>,
    /// The client's last event, or the last that a reset has excused.
    has: Option<Position>,
    pub resets: Vec<ResetReason>,
    pub reads: usize,
}

impl World {
    pub fn new(shape: Shape) -> Self {
        let extent =
            Extent { epochs: Epochs::new(LogEpoch(1), []), dropped_through: 0, last: 0, holes: [].into() };
        let mut world = Self {
            shape,
            reader: Reader { session: SessionId::from_u128(1), with_links: shape.with_links },
            log: Vec::new(),
            newest_wanted: HashMap::from([(extent.end(), None)]),
            epochs: extent.epochs.clone(),
            tail: Tail::new(extent.end()),
            sent: VecDeque::new(),
            extent,
            feed: None,
            step: None,
            has: None,
            resets: Vec::new(),
            reads: 0,
        };
        world.align(false);
        world
    }

    pub fn end(&self) -> Position {
        self.extent.end()
    }

    pub fn append(&mut self, kind: Kind) {
        let follows = self.newest_wanted[&self.end()];
        self.extent.last += 1;
        let previous = self.log[self.extent.dropped_through as usize..].iter().rfind(|it| it.is_own());
        let event = Arc::new(Event {
            position: self.end(),
            kind,
            follows,
            previous: previous.map(|it| it.position.sequence),
        });
        let newest = if self.wants(&event) { Some(event.position) } else { follows };
        self.newest_wanted.insert(event.position, newest);
        self.sent.extend(event.is_own().then(|| event.clone()));
        self.log.push(event);
    }

    pub fn trim(&mut self, entries: u64) {
        self.extent.dropped_through = (self.extent.dropped_through + entries).min(self.extent.last);
    }

    /// NATS loses its newest entries, and begins a new epoch.
    pub fn cut_power(&mut self, entries: u64) {
        let last = self.extent.last.saturating_sub(entries).max(self.extent.dropped_through);
        let earlier = self.extent.epochs.later();
        let new = Epoch { id: LogEpoch(earlier.len() as u64 + 2), first: last + 1, lost: false };
        let earlier = earlier.iter().map(|&epoch| Epoch { lost: epoch.lost || epoch.first > last, ..epoch });
        self.extent.epochs = Epochs::new(LogEpoch(1), earlier.chain([new]));
        self.extent.last = last;
        self.log.truncate(last as usize);
        self.sent.clear();
        self.append(Kind::Marker);
    }

    pub fn align(&mut self, was_rewound: bool) {
        self.epochs = self.extent.epochs.clone();
        let interruption = self.tail.align(&self.extent, was_rewound);
        self.interrupt(Some(interruption));
    }

    /// The next event on its way never arrives.
    pub fn lose(&mut self) {
        self.sent.pop_front();
    }

    /// The gateway looks for a last event that was lost.
    pub fn check(&mut self) {
        let from = self.tail.position();
        if self.epochs != self.extent.epochs {
            self.align(false);
        } else if self.log[from.sequence as usize..].iter().any(|it| it.is_own()) {
            let interruption = self.tail.skip_to(self.end());
            self.interrupt(interruption);
        } else {
            self.tail.pass_to(self.end());
        }
    }

    /// The tail takes one more event. False if none is on its way.
    pub fn deliver(&mut self) -> bool {
        // A subscription does not outlive its epoch.
        if self.epochs != self.extent.epochs {
            self.align(false);
        }
        let Some(event) = self.sent.pop_front() else { return false };
        let max_bytes = self.shape.buffer * EVENT_BYTES;
        match self.tail.append(event.position, event.previous) {
            Arrival::AfterAGap(interruption) => self.interrupt(Some(interruption)),
            Arrival::Next
                if self.wants(&event)
                    && self.feed.as_mut().is_some_and(|feed| feed.offer(&event, max_bytes)) =>
            {
                self.send([event]);
            }
            Arrival::Next | Arrival::Late => {}
        }
        true
    }

    pub fn deliver_all(&mut self) {
        while self.deliver() {}
    }

    pub fn connect(&mut self, start: Start) {
        (self.feed, self.step) = (Some(Feed::new(start)), None);
        self.has = self.newest_wanted[&start.position()];
    }

    /// Begins the feed's next step, or carries out the one that was begun.
    pub fn step(&mut self) {
        let Some(mut feed) = self.feed.take() else { return };
        match self.step.take() {
            None => self.step = Some(feed.next_step(&self.epochs, &self.tail)),
            Some(Step::Send(events)) => self.send(events),
            Some(Step::ReadLog { after, through }) => {
                if let Some(reached) = self.read(after, through) {
                    feed.handle_read(reached);
                }
            }
            Some(Step::Verify(cursor)) => feed.handle_verdict(self.gap_after(cursor)),
            Some(Step::Reset(gap)) => {
                self.resets.push(gap.reason);
                self.has = self.newest_wanted[&gap.continue_from];
                feed.handle_reset_sent();
            }
            Some(Step::Wait | Step::Live) => {}
        }
        self.feed = Some(feed);
    }

    /// A server is away, so a step that needs one is not carried out.
    pub fn fail_step(&mut self) {
        self.step.take_if(|step| !matches!(step, Step::Send(_)));
    }

    pub fn is_reading(&self) -> bool {
        matches!(self.step, Some(Step::ReadLog { .. }))
    }

    pub fn is_live(&self) -> bool {
        self.feed.as_ref().is_some_and(Feed::is_live)
    }

    /// With no more faults or events, the client comes to be live and to have all.
    pub fn settle(&mut self) {
        self.deliver_all();
        self.check();
        for _ in 0..4 * self.log.len() + 20 {
            self.step();
        }
        assert!(self.is_live(), "the feed never went live");
        assert_eq!(self.has, self.newest_wanted[&self.end()], "the client lacks the last events");
    }

    fn interrupt(&mut self, interruption: Option<Interruption>) {
        if let Some((feed, interruption)) = self.feed.as_mut().zip(interruption) {
            let was_live = feed.is_live();
            assert_eq!(feed.handle_interruption(interruption), was_live);
        }
    }

    /// `None` if the log has changed under the read.
    fn read(&mut self, after: Position, through: Position) -> Option<Result<Position, Gap>> {
        self.reads += 1;
        if let Some(gap) = self.gap_after(after) {
            return Some(Err(gap));
        }
        let stretch = self.log.iter().take(through.sequence as usize);
        let kept = stretch.skip(after.sequence.max(self.extent.dropped_through) as usize);
        let own = kept.filter(|event| event.is_own());
        let page = Vec::from_iter(own.take(self.shape.page).cloned());
        let reached = page.last().map_or(through, |last| last.position);
        self.extent.epochs.contains(reached).then(|| {
            self.send(page);
            Ok(reached)
        })
    }

    fn gap_after(&self, cursor: Position) -> Option<Gap> {
        match judge(cursor, &self.extent) {
            Verdict::Whole => None,
            Verdict::Gap(gap) => Some(gap),
            Verdict::BeforeTheTrim => {
                let readers_last = self.newest_wanted[&self.extent.start()].map_or(0, |last| last.sequence);
                let trimmed =
                    Trimmed { through: self.extent.dropped_through, unseen_through: 0, readers_last };
                judge_trimmed(cursor, &self.extent, trimmed)
            }
        }
    }

    fn send(&mut self, events: impl IntoIterator<Item = Arc<Event>>) {
        for event in events {
            if self.wants(&event) {
                assert_eq!(event.follows, self.has, "an event was skipped or repeated before {event:?}");
                self.has = Some(event.position);
            }
        }
    }

    fn wants(&self, event: &Event) -> bool {
        event.is_own() && self.reader.wants(event.kind == Kind::OwnLink)
    }
}
