//! A command's output, so far or as it comes.

use bytes::BytesMut;
use futures_util::{StreamExt, stream::SplitStream};
use holdfast_http::read_body;
use reqwest::{Method, Upgraded};
use tokio::sync::mpsc;
use tokio_util::{
    codec::{Decoder, Framed},
    task::AbortOnDropHandle,
};

use crate::{
    ANSWER_TIMEOUT, Guest, MAX_ANSWER_BYTES, Result, no_answer, send, upgrade,
    wire::{Attach, Codec, Frame, Stream},
};

/// What a guest has kept of a command's output.
#[derive(Default)]
pub struct Output {
    /// The offset of the first byte.
    pub from: u64,
    pub pieces: Vec<(Stream, bytes::Bytes)>,
}

impl Output {
    pub fn end(&self) -> u64 {
        self.from + self.pieces.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>()
    }

    /// Of one stream, or of both in their order.
    pub fn bytes(&self, only: Option<Stream>) -> Vec<u8> {
        let wanted = self.pieces.iter().filter(|(stream, _)| only.is_none_or(|only| only == *stream));
        Vec::from_iter(wanted.map(|(_, bytes)| &bytes[..])).concat()
    }
}

pub struct Attachment {
    /// The offset of the first byte to come.
    pub from: u64,
    frames: SplitStream<Framed<Upgraded, Codec>>,
    outgoing: mpsc::UnboundedSender<Frame>,
    _sending: AbortOnDropHandle<std::io::Result<()>>,
}

impl Attachment {
    /// `None` once the connection is lost. Safe to cancel.
    pub async fn next(&mut self) -> Option<Frame> {
        self.frames.next().await?.ok()
    }

    /// It never waits, or a command that reads only once its output is read would stop both. The caller bounds it.
    pub fn send(&self, frame: Frame) {
        let _ = self.outgoing.send(frame);
    }
}

impl Guest {
    pub async fn output(&self, id: &str, offset: u64) -> Result<Output> {
        let request =
            self.request(Method::GET, &format!("commands/{id}/output")).query(&[("offset", offset)]);
        let body = read_body(send(request.timeout(ANSWER_TIMEOUT)).await?, MAX_ANSWER_BYTES)
            .await
            .map_err(no_answer)?;
        let (mut body, mut codec, mut output) =
            (BytesMut::from(&body[..]), Codec::default(), Output::default());
        while let Some(frame) = codec.decode_eof(&mut body).map_err(no_answer)? {
            match frame {
                Frame::Position(from) => output.from = from,
                Frame::Output { stream, bytes, .. } => output.pieces.push((stream, bytes)),
                _ => return Err(no_answer("its output is malformed")),
            }
        }
        Ok(output)
    }

    pub async fn attach(&self, id: &str, attach: &Attach) -> Result<Attachment> {
        let socket =
            upgrade(self.request(Method::GET, &format!("commands/{id}/attach")).query(attach)).await?;
        let (sink, mut frames) = Framed::new(socket, Codec::default()).split();
        let Ok(Some(Ok(Frame::Position(from)))) = tokio::time::timeout(ANSWER_TIMEOUT, frames.next()).await
        else {
            return Err(no_answer("it broke off"));
        };
        let (outgoing, mut queued) = mpsc::unbounded_channel();
        let queued = futures_util::stream::poll_fn(move |context| queued.poll_recv(context));
        Ok(Attachment {
            from,
            frames,
            outgoing,
            _sending: AbortOnDropHandle::new(tokio::spawn(queued.map(Ok).forward(sink))),
        })
    }
}
