//! Fetching the files of a turn.

use bytes::Bytes;
use holdfast_agent::{Artifact, Error, Turn, collect_artifacts, relative_to};

use crate::conversation::{self, prompt_id};
use crate::http::{self, Server};
use crate::transcript::Transcript;

pub async fn collect(server: &Server, turn: &Turn, expected: &[String]) -> Result<Vec<Artifact>, Error> {
    let mut transcript = Transcript::new(prompt_id(turn));
    if conversation::has_prompt(server, turn).await? {
        conversation::read_turn(server, turn, &mut transcript).await?;
    }
    let work = transcript.work();
    let written = work
        .tools()
        .flat_map(|(tool, _)| &tool.written)
        .filter_map(|path| relative_to(work.directory()?, path));
    let paths = expected.iter().cloned().chain(written.map(String::from)).collect();
    collect_artifacts(paths, |path, limit| fetch(server, path, limit)).await
}

/// `/file/content` will not do: it trims text, and gives a missing file as an empty one.
async fn fetch(server: &Server, path: String, limit: usize) -> Result<Result<Bytes, String>, Error> {
    let route = Vec::from_iter(["api", "fs", "read"].into_iter().chain(path.split('/')));
    let response = server.get(&route).open().await?;
    if !response.status().is_success() {
        // All of these are a 500 that gives no reason.
        return Ok(Err("the workspace has no such file, or it is a folder or a link to outside".into()));
    }
    Ok(http::body(response, limit).await?.ok_or_else(|| format!("it is over the {limit} bytes allowed")))
}
