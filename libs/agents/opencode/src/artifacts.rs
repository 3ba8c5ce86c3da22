//! Fetching the files of a turn.

use std::{collections::HashSet, path::Path};

use bytes::Bytes;
use holdfast_agent::{Artifact, Error, MAX_ARTIFACT_BYTES, MAX_ARTIFACTS, MAX_ARTIFACTS_BYTES, Turn};

use crate::conversation::{self, prompt_id};
use crate::http::{self, Server};
use crate::transcript::Transcript;

/// The expected files come first, and so have the first claim on the limits.
pub async fn collect(server: &Server, turn: &Turn, expected: &[String]) -> Result<Vec<Artifact>, Error> {
    let mut transcript = Transcript::new(prompt_id(turn));
    if conversation::has_prompt(server, turn).await? {
        conversation::read_turn(server, turn, &mut transcript).await?;
    }
    let work = transcript.work();
    let written = work.written().filter_map(|path| within(work.directory()?, path));

    let (mut artifacts, mut seen) = (Vec::new(), HashSet::new());
    let (mut files_left, mut bytes_left) = (MAX_ARTIFACTS, MAX_ARTIFACTS_BYTES);
    for path in expected.iter().map(String::as_str).chain(written) {
        let names: Vec<_> = path.split('/').filter(|name| !matches!(*name, "" | "." | "..")).collect();
        if !seen.insert(names.clone()) {
            continue;
        }
        let content = if !is_plain(path) {
            Err("the path is not inside the workspace".into())
        } else if files_left == 0 {
            Err(format!("a task keeps at most {MAX_ARTIFACTS} files"))
        } else {
            fetch(server, &names, bytes_left.min(MAX_ARTIFACT_BYTES)).await?
        };
        if let Ok(content) = &content {
            files_left -= 1;
            bytes_left -= content.len();
        }
        artifacts.push(Artifact { path: names.join("/"), content });
    }
    Ok(artifacts)
}

/// `/file/content` will not do: it trims text, and gives a missing file as an empty one.
async fn fetch(server: &Server, names: &[&str], limit: usize) -> Result<Result<Bytes, String>, Error> {
    let response = server.get(&[&["api", "fs", "read"], names].concat()).open().await?;
    if !response.status().is_success() {
        // All of these are a 500 that gives no reason.
        return Ok(Err("the workspace has no such file, or it is a folder or a link to outside".into()));
    }
    Ok(http::body(response, limit).await?.ok_or_else(|| format!("it is over the {limit} bytes allowed")))
}

fn within<'a>(directory: &str, path: &'a str) -> Option<&'a str> {
    let relative = Path::new(path).strip_prefix(directory).ok().and_then(Path::to_str).unwrap_or(path);
    is_plain(relative).then_some(relative)
}

fn is_plain(path: &str) -> bool {
    !path.starts_with('/') && path.split('/').all(|name| name != "..")
}
