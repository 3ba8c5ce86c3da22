//! A preview's connection, whose bursts of traffic count as use of its sandbox.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use holdfast_fencing::Holds;
use holdfast_machines::{burst::Bursts, holds};
use holdfast_protocol::SessionId;
use reqwest::Upgraded;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const REPORT_EVERY: Duration = Duration::from_millis(250);

pub struct Watched {
    stream: Upgraded,
    holds: Holds,
    session: SessionId,
    opened: Instant,
    next_report: Duration,
    read: Bursts,
    written: Bursts,
}

impl Watched {
    pub fn new(stream: Upgraded, holds: Holds, session: SessionId) -> Self {
        let (read, written, next_report) = Default::default();
        Self { stream, holds, session, opened: Instant::now(), next_report, read, written }
    }

    fn note(&mut self, direction: fn(&mut Self) -> &mut Bursts) {
        let now = self.opened.elapsed();
        if direction(self).note(now) && now >= self.next_report {
            self.next_report = now + REPORT_EVERY;
            drop(self.holds.take(self.session, holds::PREVIEW));
        }
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.note(|it| &mut it.read);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(context, bytes))?;
        self.note(|it| &mut it.written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
