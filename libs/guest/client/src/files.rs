//! The files of a sandbox's workspace. Callers bound the time of those calls that move any.

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use reqwest::{Body, Method, RequestBuilder, Response, header};
use tokio_util::{
    codec::{FramedRead, LinesCodec},
    io::StreamReader,
};

use crate::{
    Guest, Result, json, no_answer, send,
    wire::files::{Change, Entry, Query},
};

/// A path of which every byte is escaped.
const MAX_LINE_BYTES: usize = 32 << 10;

pub type Changes = BoxStream<'static, Result<Change>>;

impl Guest {
    pub async fn stat(&self, path: &str) -> Result<Entry> {
        json(self.about(Method::GET, "stat", path)).await
    }

    pub async fn list(&self, query: &Query) -> Result<Vec<Entry>> {
        json(self.request(Method::GET, "files/list").query(query)).await
    }

    pub async fn read(&self, path: &str, range: Option<&header::HeaderValue>) -> Result<Response> {
        let range = range.map(|range| (header::RANGE, range.clone())).into_iter().collect();
        send(self.about(Method::GET, "content", path).headers(range)).await
    }

    pub async fn write(&self, path: &str, mode: Option<u32>, content: Body) -> Result<Entry> {
        json(self.about(Method::PUT, "content", path).query(&[("mode", mode)]).body(content)).await
    }

    pub async fn remove(&self, path: &str) -> Result<()> {
        send(self.about(Method::DELETE, "content", path)).await.map(drop)
    }

    pub async fn make_folder(&self, path: &str) -> Result<Entry> {
        json(self.about(Method::POST, "folder", path)).await
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<Entry> {
        json(self.about(Method::POST, "move", from).query(&[("to", to)])).await
    }

    pub async fn pack(&self, path: &str) -> Result<Response> {
        send(self.about(Method::GET, "tar", path)).await
    }

    pub async fn unpack(&self, path: &str, tar: Body) -> Result<()> {
        send(self.about(Method::PUT, "tar", path).body(tar)).await.map(drop)
    }

    pub async fn watch(&self, path: &str) -> Result<Changes> {
        let body =
            send(self.about(Method::GET, "watch", path)).await?.bytes_stream().map_err(std::io::Error::other);
        let lines = FramedRead::new(StreamReader::new(body), LinesCodec::new_with_max_length(MAX_LINE_BYTES));
        let parse = async |line: String| {
            (!line.is_empty()).then(|| serde_json::from_str(&line)).transpose().map_err(no_answer)
        };
        Ok(lines.map_err(no_answer).try_filter_map(parse).boxed())
    }

    fn about(&self, method: Method, call: &str, path: &str) -> RequestBuilder {
        self.request(method, &format!("files/{call}")).query(&[("path", path)])
    }
}
