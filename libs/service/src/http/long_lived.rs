//! Sends a response that lasts, without the two buffers that hyper would keep for it all that time.

use std::io::{self, Write};

use axum::{body::BodyDataStream, response::Response};
use futures_util::StreamExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// An extension of a response of unknown length. Its connection is closed after it.
#[derive(Clone, Copy)]
pub struct LongLived;

pub(super) fn send(stream: TcpStream, response: Response) -> impl Future<Output = io::Result<()>> {
    let mut head =
        format!("HTTP/1.1 {}\r\ntransfer-encoding: chunked\r\nconnection: close\r\n", response.status())
            .into_bytes();
    for (name, value) in response.headers() {
        head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    send_chunks(stream, head, response.into_body().into_data_stream())
}

async fn send_chunks(mut stream: TcpStream, mut unsent: Vec<u8>, mut body: BodyDataStream) -> io::Result<()> {
    loop {
        stream.write_all(&std::mem::take(&mut unsent)).await?;
        tokio::select! {
            chunk = body.next() => match chunk.transpose().map_err(io::Error::other)? {
                Some(chunk) if chunk.is_empty() => {}
                Some(chunk) => {
                    write!(unsent, "{:x}\r\n", chunk.len())?;
                    unsent.extend([&chunk[..], b"\r\n"].concat());
                }
                None => break,
            },
            // The client has nothing more to say, so this is its hanging up.
            _ = stream.read_u8() => return Ok(()),
        }
    }
    stream.write_all(b"0\r\n\r\n").await
}
