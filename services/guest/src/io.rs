//! Reads and writes on a pipe, a terminal or an inotify descriptor, none of which block the thread.
//!
//! tokio's pipes take any such descriptor, and unlike its `AsyncFd` they need no `unsafe`.

use std::{
    io::{self, ErrorKind},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use tokio::{io::Interest, net::unix::pipe};

pub struct Reader(pipe::Receiver);
pub struct Writer(pipe::Sender);

fn without_blocking(descriptor: impl Into<OwnedFd>) -> io::Result<OwnedFd> {
    let descriptor = descriptor.into();
    rustix::io::ioctl_fionbio(&descriptor, true)?;
    Ok(descriptor)
}

impl Reader {
    pub fn new(descriptor: impl Into<OwnedFd>) -> io::Result<Self> {
        pipe::Receiver::from_owned_fd_unchecked(without_blocking(descriptor)?).map(Self)
    }

    pub fn raw(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// Repeats `read` for as long as it would block.
    pub async fn when_readable<T>(&self, mut read: impl FnMut(BorrowedFd) -> io::Result<T>) -> io::Result<T> {
        loop {
            // A command that writes without end must not starve the guest's other work.
            tokio::task::consume_budget().await;
            let has_hung_up = self.0.ready(Interest::READABLE).await?.is_read_closed();
            match self.0.try_io(|| read(self.raw())) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !has_hung_up => {}
                outcome => return outcome,
            }
        }
    }

    /// `None` at the end, which a terminal reports as an error.
    pub async fn read(&self, most: usize) -> Option<Vec<u8>> {
        // Allocated only once there is something, so that a quiet command costs no buffer.
        let read = |descriptor: BorrowedFd| {
            let mut bytes = Vec::with_capacity(most);
            rustix::io::read(descriptor, rustix::buffer::spare_capacity(&mut bytes))?;
            Ok(bytes)
        };
        self.when_readable(read).await.ok().filter(|bytes| !bytes.is_empty())
    }
}

impl Writer {
    pub fn new(descriptor: impl Into<OwnedFd>) -> io::Result<Self> {
        pipe::Sender::from_owned_fd_unchecked(without_blocking(descriptor)?).map(Self)
    }

    pub async fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            // A terminal that has hung up stays ready, and still says that it would block.
            if self.0.ready(Interest::WRITABLE).await?.is_write_closed() {
                return Err(ErrorKind::BrokenPipe.into());
            }
            match self.0.try_write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => bytes = &bytes[written?..],
            }
        }
        Ok(())
    }
}
