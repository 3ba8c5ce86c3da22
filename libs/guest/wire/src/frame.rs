//! The frames of an attachment to a command. Each is a length, a tag, a number, and perhaps bytes.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder, LengthDelimitedCodec};

use crate::Size;

/// The most bytes of input or output in one frame.
pub const MAX_CHUNK: usize = 64 << 10;
const HEAD: usize = 1 + 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Stdout,
    Stderr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// The guest's first: output goes on from here.
    Position(u64),
    /// What lies between the last one and this has fallen out of the buffer.
    Output {
        offset: u64,
        stream: Stream,
        bytes: Bytes,
    },
    /// The writer's input up to here will reach the command.
    InputTaken(u64),
    /// The guest's last, after all output.
    Ended,
    /// The guest drops what it has of this writer already.
    Input {
        offset: u64,
        bytes: Bytes,
    },
    CloseInput,
    Resize(Size),
}

pub struct Codec(LengthDelimitedCodec);

impl Default for Codec {
    fn default() -> Self {
        Self(LengthDelimitedCodec::builder().max_frame_length(HEAD + MAX_CHUNK).new_codec())
    }
}

impl Encoder<Frame> for Codec {
    type Error = io::Error;

    fn encode(&mut self, frame: Frame, into: &mut BytesMut) -> io::Result<()> {
        let (tag, number, bytes) = match frame {
            Frame::Position(offset) => (0, offset, Bytes::new()),
            Frame::Output { offset, stream: Stream::Stdout, bytes } => (1, offset, bytes),
            Frame::Output { offset, stream: Stream::Stderr, bytes } => (2, offset, bytes),
            Frame::InputTaken(offset) => (3, offset, Bytes::new()),
            Frame::Ended => (4, 0, Bytes::new()),
            Frame::Input { offset, bytes } => (5, offset, bytes),
            Frame::CloseInput => (6, 0, Bytes::new()),
            Frame::Resize(Size { cols, rows }) => (7, u64::from(cols) << 16 | u64::from(rows), Bytes::new()),
        };
        let mut whole = BytesMut::with_capacity(HEAD + bytes.len());
        whole.put_u8(tag);
        whole.put_u64(number);
        whole.put(bytes);
        self.0.encode(whole.freeze(), into)
    }
}

impl Decoder for Codec {
    type Item = Frame;
    type Error = io::Error;

    fn decode(&mut self, from: &mut BytesMut) -> io::Result<Option<Frame>> {
        let Some(mut bytes) = self.0.decode(from)?.map(BytesMut::freeze) else { return Ok(None) };
        let (tag, number) = (bytes.try_get_u8()?, bytes.try_get_u64()?);
        Ok(Some(match tag {
            // No offset is this large, so callers can add a length to one.
            _ if number > u64::MAX / 2 => return Err(io::ErrorKind::InvalidData.into()),
            0 => Frame::Position(number),
            1 => Frame::Output { offset: number, stream: Stream::Stdout, bytes },
            2 => Frame::Output { offset: number, stream: Stream::Stderr, bytes },
            3 => Frame::InputTaken(number),
            4 => Frame::Ended,
            5 => Frame::Input { offset: number, bytes },
            6 => Frame::CloseInput,
            7 => Frame::Resize(Size { cols: (number >> 16) as u16, rows: number as u16 }),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_frame_comes_back_as_it_was_however_it_is_cut() {
        let frames = [
            Frame::Position(7),
            Frame::Output { offset: 1 << 40, stream: Stream::Stderr, bytes: vec![0xff; MAX_CHUNK].into() },
            Frame::Output { offset: 0, stream: Stream::Stdout, bytes: "a".into() },
            Frame::InputTaken(3),
            Frame::Ended,
            Frame::Input { offset: 9, bytes: "\0".into() },
            Frame::CloseInput,
            Frame::Resize(Size { cols: 300, rows: 7 }),
        ];
        let (mut codec, mut sent, mut arrived, mut read) =
            (Codec::default(), BytesMut::new(), BytesMut::new(), Vec::new());
        frames.iter().for_each(|frame| codec.encode(frame.clone(), &mut sent).unwrap());
        for byte in sent {
            arrived.put_u8(byte);
            read.extend(codec.decode(&mut arrived).unwrap());
        }
        assert_eq!(read, frames);
    }

    #[test]
    fn a_frame_that_is_too_long_too_short_or_unknown_is_an_error() {
        let unknown = [&[0, 0, 0, 9, 99][..], &[0; 8]].concat();
        let huge_offset = [&[0, 0, 0, 9, 1][..], &[0xff; 8]].concat();
        for bad in [&[0xff; 4][..], &[0, 0, 0, 1, 1], &unknown, &huge_offset] {
            assert!(Codec::default().decode(&mut bad.into()).is_err(), "{bad:?}");
        }
    }
}
