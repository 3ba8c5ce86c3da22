//! The recent output of a command. Both of its streams share one count of bytes, so one offset resumes both.

use std::collections::VecDeque;

use bytes::Bytes;
use holdfast_guest_wire::{Frame, MAX_CHUNK, OUTPUT_BYTES, Stream};

/// Counted for each chunk, so that streams which take turns at every byte use no more memory than others.
const CHUNK_COST: usize = 64;

pub struct Output {
    pub capacity: usize,
    chunks: VecDeque<Chunk>,
    end: u64,
    cost: usize,
}

impl Default for Output {
    fn default() -> Self {
        Self { capacity: OUTPUT_BYTES, chunks: VecDeque::new(), end: 0, cost: 0 }
    }
}

struct Chunk {
    offset: u64,
    stream: Stream,
    bytes: Vec<u8>,
}

impl Chunk {
    fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

impl Output {
    pub fn start(&self) -> u64 {
        self.chunks.front().map_or(self.end, |chunk| chunk.offset)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// Takes at most [`MAX_CHUNK`] bytes.
    pub fn push(&mut self, stream: Stream, bytes: &[u8]) {
        match self.chunks.back_mut() {
            Some(last) if last.stream == stream && last.bytes.len() + bytes.len() <= MAX_CHUNK => {
                last.bytes.extend_from_slice(bytes);
            }
            _ => {
                self.chunks.push_back(Chunk { offset: self.end, stream, bytes: bytes.into() });
                self.cost += CHUNK_COST;
            }
        }
        self.end += bytes.len() as u64;
        self.cost += bytes.len();
    }

    pub fn is_overfull(&self) -> bool {
        self.cost > self.capacity
    }

    /// Offsets go on from where they were.
    pub fn clear(&mut self) {
        (self.chunks, self.cost) = (VecDeque::new(), 0);
    }

    /// Drops the oldest until the rest fits, but nothing from `needed` on.
    pub fn trim(&mut self, needed: u64) {
        while self.is_overfull()
            && let Some(dropped) = self.chunks.pop_front_if(|chunk| chunk.end() <= needed)
        {
            self.cost -= dropped.bytes.len() + CHUNK_COST;
        }
    }

    /// What is kept from `offset` on.
    pub fn frames_from(&self, offset: u64) -> impl Iterator<Item = Frame> {
        let first = self.chunks.partition_point(|chunk| chunk.end() <= offset);
        self.chunks.range(first..).map(move |chunk| {
            let offset = offset.max(chunk.offset);
            let bytes = Bytes::copy_from_slice(&chunk.bytes[(offset - chunk.offset) as usize..]);
            Frame::Output { offset, stream: chunk.stream, bytes }
        })
    }

    /// The last `most` bytes.
    pub fn last(&self, most: u64) -> Vec<u8> {
        let bytes = |frame| if let Frame::Output { bytes, .. } = frame { bytes } else { Bytes::new() };
        self.frames_from(self.end.saturating_sub(most)).flat_map(bytes).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_gives_exactly_what_follows_it_with_its_stream() {
        let mut output = Output::default();
        for (stream, text) in [(Stream::Stdout, "ab"), (Stream::Stdout, "c"), (Stream::Stderr, "de")] {
            output.push(stream, text.as_bytes());
        }
        let frame = |offset, stream, text: &'static str| Frame::Output { offset, stream, bytes: text.into() };
        let from = |offset| Vec::from_iter(output.frames_from(offset));
        assert_eq!(from(1), [frame(1, Stream::Stdout, "bc"), frame(3, Stream::Stderr, "de")]);
        assert_eq!(from(4), [frame(4, Stream::Stderr, "e")]);
        assert_eq!((from(5), output.last(3)), (vec![], b"cde".to_vec()));
    }

    #[test]
    fn it_is_bounded_even_if_the_streams_take_turns_and_keeps_what_a_reader_needs() {
        let mut output = Output::default();
        for stream in [Stream::Stdout, Stream::Stderr].into_iter().cycle().take(100_000) {
            output.push(stream, b"x");
        }
        output.trim(10);
        assert!(output.start() == 10 && output.is_overfull());
        output.trim(u64::MAX);
        assert_eq!((output.chunks.len(), output.end()), (OUTPUT_BYTES / (CHUNK_COST + 1), 100_000));
    }
}
