//! The files of a sandbox's workspace.

use std::future::ready;

use bytes::{Bytes, BytesMut};
use holdfast_protocol::{
    SessionId,
    file::{FileChange, FileEntry, FileMode, FileMove, FilePage, FolderQuery, NewFolder, WriteQuery},
};
use reqwest::{Body, Method, RequestBuilder, Response};

use crate::{
    Client, Error,
    api::{SANDBOX_TIMEOUT, WORK_TIMEOUT, parse, segment},
};

/// A file or a tar on its way.
pub struct Download(Response);

impl Download {
    /// Unknown for a tar.
    pub fn size(&self) -> Option<u64> {
        self.0.content_length()
    }

    /// `None` at its end. One that is cut short is an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.0.chunk().await.map_err(|error| Error::unreachable(self.0.url(), &error))
    }
}

/// The changes below a folder. It reconnects by itself, and then gives [`FileChange::Ready`] again.
pub struct Watch {
    client: Client,
    session: SessionId,
    path: String,
    stream: Option<Download>,
    unread: BytesMut,
}

impl Watch {
    pub async fn next(&mut self) -> Result<FileChange, Error> {
        loop {
            while let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let line = self.unread.split_to(end + 1);
                if let Some(Ok(change)) = line.strip_prefix(b"data: ").map(serde_json::from_slice) {
                    return Ok(change);
                }
            }
            let stream = match &mut self.stream {
                Some(stream) => stream,
                None => self
                    .stream
                    .insert(self.client.open(&workspace(self.session, "watch"), Some(&self.path)).await?),
            };
            match stream.chunk().await {
                Ok(Some(chunk)) => self.unread.extend_from_slice(&chunk),
                Ok(None) | Err(_) => (self.stream, self.unread) = Default::default(),
            }
        }
    }
}

impl Client {
    pub async fn read_file(&self, session: SessionId, path: &str) -> Result<Bytes, Error> {
        self.call(Method::GET, &file(session, path)?, |call| call.timeout(WORK_TIMEOUT)).await
    }

    pub async fn write_file(
        &self,
        session: SessionId,
        path: &str,
        content: impl Into<Bytes>,
    ) -> Result<FileEntry, Error> {
        let content = content.into();
        self.upload_file(session, path, None, || content.clone().into()).await
    }

    pub async fn download_file(&self, session: SessionId, path: &str) -> Result<Download, Error> {
        self.open(&file(session, path)?, None).await
    }

    /// `content` is called for each try.
    pub async fn upload_file(
        &self,
        session: SessionId,
        path: &str,
        mode: Option<FileMode>,
        content: impl Fn() -> Body,
    ) -> Result<FileEntry, Error> {
        let build =
            |call: RequestBuilder| call.query(&WriteQuery { mode }).body(content()).timeout(WORK_TIMEOUT);
        parse(self.call(Method::PUT, &file(session, path)?, build).await?)
    }

    /// What is in a folder.
    pub async fn download_tar(&self, session: SessionId, path: &str) -> Result<Download, Error> {
        self.open(&workspace(session, "tar"), Some(path)).await
    }

    /// Unpacks it into a folder. `tar` is called for each try.
    pub async fn upload_tar(
        &self,
        session: SessionId,
        path: &str,
        tar: impl Fn() -> Body,
    ) -> Result<(), Error> {
        let build = |call: RequestBuilder| call.query(&[("path", path)]).body(tar()).timeout(WORK_TIMEOUT);
        self.call(Method::PUT, &workspace(session, "tar"), build).await.map(drop)
    }

    pub async fn delete_file(&self, session: SessionId, path: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &file(session, path)?, |call| call.timeout(SANDBOX_TIMEOUT)).await.map(drop)
    }

    pub async fn files(&self, session: SessionId, query: &FolderQuery) -> Result<FilePage, Error> {
        let build = |call: RequestBuilder| call.query(query).timeout(SANDBOX_TIMEOUT);
        parse(self.call(Method::GET, &format!("/sessions/{session}/files"), build).await?)
    }

    pub async fn stat_file(&self, session: SessionId, path: &str) -> Result<FileEntry, Error> {
        let build = |call: RequestBuilder| call.query(&[("path", path)]).timeout(SANDBOX_TIMEOUT);
        parse(self.call(Method::GET, &workspace(session, "stat"), build).await?)
    }

    pub async fn create_folder(&self, session: SessionId, path: &str) -> Result<FileEntry, Error> {
        let request = NewFolder { path: path.parse()? };
        parse(
            self.call(Method::POST, &workspace(session, "folders"), |call| {
                call.json(&request).timeout(SANDBOX_TIMEOUT)
            })
            .await?,
        )
    }

    pub async fn move_file(&self, session: SessionId, from: &str, to: &str) -> Result<FileEntry, Error> {
        let request = FileMove { from: from.parse()?, to: to.parse()? };
        parse(
            self.call(Method::POST, &workspace(session, "move"), |call| {
                call.json(&request).timeout(SANDBOX_TIMEOUT)
            })
            .await?,
        )
    }

    pub fn watch_files(&self, session: SessionId, path: &str) -> Watch {
        Watch { client: self.clone(), session, path: path.into(), stream: None, unread: BytesMut::new() }
    }

    async fn open(&self, route: &str, path: Option<&str>) -> Result<Download, Error> {
        let build = |call: RequestBuilder| call.query(&[("path", path)]).timeout(WORK_TIMEOUT);
        self.call_then(Method::GET, route, build, |answer| ready(Ok(Download(answer)))).await
    }
}

fn workspace(session: SessionId, call: &str) -> String {
    format!("/sessions/{session}/workspace/{call}")
}

fn file(session: SessionId, path: &str) -> Result<String, Error> {
    let names = path.split('/').filter(|name| !matches!(*name, "" | ".")).map(segment);
    let names = names.collect::<Result<Vec<_>, _>>()?.join("/");
    segment(&names)?;
    Ok(format!("/sessions/{session}/files/{}{names}", if path.starts_with('/') { "%2F" } else { "" }))
}
