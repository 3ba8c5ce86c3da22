//! Fetches a turn's files from the agent's workspace.
//!
//! The gateway hands over UTF-8 text of up to 256 KiB and common images of up to 5 MiB.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use holdfast_agent::{
    Artifact, Error, MAX_ARTIFACT_BYTES, MAX_ARTIFACTS, MAX_ARTIFACTS_BYTES, ToolState, Turn,
};
use serde::Deserialize;
use serde_json::json;

use crate::{
    history::{self, Depth},
    link::{Link, garbled},
    message::ToolCall,
};

const GET_FILE: &str = "agents.workspace.get";
const LIST_FILES: &str = "sessions.files.list";

#[derive(Deserialize)]
struct Fetched {
    file: File,
}

#[derive(Deserialize)]
#[serde(tag = "encoding", content = "content", rename_all = "lowercase")]
enum File {
    Utf8(String),
    Base64(String),
}

#[derive(Deserialize)]
struct Listing {
    root: Option<String>,
}

pub async fn collect(
    mut link: Link<'_>,
    agent: &str,
    turn: &Turn,
    expected: &[String],
) -> Result<Vec<Artifact>, Error> {
    let mut paths = expected.to_vec();
    for path in written(&mut link, turn).await? {
        if paths.len() < MAX_ARTIFACTS && !paths.contains(&path) {
            paths.push(path);
        }
    }

    let (mut artifacts, mut room) = (Vec::new(), MAX_ARTIFACTS_BYTES);
    for path in paths {
        let content = if artifacts.len() >= MAX_ARTIFACTS {
            Err(format!("a turn has at most {MAX_ARTIFACTS} artifacts"))
        } else {
            fetch(&mut link, agent, &path, room.min(MAX_ARTIFACT_BYTES)).await?
        };
        room -= content.as_ref().map_or(0, Bytes::len);
        artifacts.push(Artifact { path, content });
    }
    Ok(artifacts)
}

/// The files in the workspace that the turn's own tool calls wrote.
async fn written(link: &mut Link<'_>, turn: &Turn) -> Result<Vec<String>, Error> {
    let record = history::read(link, turn, Depth::Everything).await?;
    let succeeded = record.tool_calls().filter(|(_, state, _)| *state == ToolState::Completed);
    let paths: Vec<_> = succeeded.flat_map(|(call, ..)| targets(call)).collect();

    let mut root = None;
    if paths.iter().any(|path| path.starts_with('/')) && link.offers(LIST_FILES) {
        let listing =
            link.try_call::<Listing>(LIST_FILES, json!({ "sessionKey": turn.conversation })).await?;
        root = listing.ok().and_then(|listing| listing.root).map(|root| root + "/");
    }
    let relative = paths.into_iter().map(|path| {
        root.as_ref().and_then(|root| path.strip_prefix(root)).unwrap_or(path).trim_start_matches("./")
    });
    Ok(relative.filter(|path| is_inside(path)).map(str::to_owned).collect())
}

fn targets(call: &ToolCall) -> Vec<&str> {
    let argument = |name| call.arguments.get(name)?.as_str();
    match call.name.as_str() {
        "write" | "edit" => argument("path").or_else(|| argument("file_path")).into_iter().collect(),
        "apply_patch" => {
            let headers = ["*** Add File: ", "*** Update File: ", "*** Move to: "];
            let lines = argument("input").unwrap_or_default().lines();
            lines.filter_map(|line| headers.iter().find_map(|header| line.strip_prefix(header))).collect()
        }
        _ => Vec::new(),
    }
}

fn is_inside(path: &str) -> bool {
    path.split('/').all(|part| !matches!(part, "" | ".."))
}

async fn fetch(
    link: &mut Link<'_>,
    agent: &str,
    path: &str,
    room: usize,
) -> Result<Result<Bytes, String>, Error> {
    if !is_inside(path) {
        return Ok(Err("the path is not inside the workspace".into()));
    }
    if !link.offers(GET_FILE) {
        return Ok(Err("this gateway does not hand over files".into()));
    }
    let content = match link.try_call(GET_FILE, json!({ "agentId": agent, "path": path })).await? {
        Ok(Fetched { file: File::Utf8(text) }) => text.into_bytes(),
        Ok(Fetched { file: File::Base64(data) }) => STANDARD.decode(data).map_err(|_| garbled("a file"))?,
        Err(refusal) if refusal.is_temporary() => return Err(Error::Unreachable(refusal.to_string())),
        Err(refusal) => return Ok(Err(refusal.message)),
    };
    Ok(if content.len() > room { Err("the file is over the size limit".into()) } else { Ok(content.into()) })
}
