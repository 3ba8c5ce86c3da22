//! Just enough of an HTTP server, since the doubles must write replies that no library would.

use std::collections::HashMap;

use tokio::io::{AsyncRead, AsyncReadExt};

pub struct Request {
    pub method: String,
    pub path: String,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

pub async fn read_request(stream: &mut (impl AsyncRead + Unpin)) -> Option<Request> {
    let mut bytes = Vec::with_capacity(4096);
    loop {
        stream.read_buf(&mut bytes).await.ok().filter(|read| *read > 0)?;
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(start) = head.parse(&bytes).ok()? else { continue };
        let header =
            |it: &httparse::Header| (it.name.to_lowercase(), String::from_utf8_lossy(it.value).into_owned());
        let headers: HashMap<_, _> = head.headers.iter().map(header).collect();
        let length = headers.get("content-length").map_or(Some(0), |length| length.parse().ok())?;
        if let Some(body) = bytes[start..].get(..length) {
            return Some(Request {
                method: head.method?.into(),
                path: head.path?.into(),
                headers,
                body: body.into(),
            });
        }
    }
}
