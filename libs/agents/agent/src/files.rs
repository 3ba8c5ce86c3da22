//! The files that a turn has written.

use std::{collections::HashSet, path::Path, time::Duration};

use bytes::Bytes;
use holdfast_protocol::task::FileDiff;
use similar::TextDiff;

use crate::{Artifact, Error, MAX_ARTIFACT_BYTES, MAX_ARTIFACTS, MAX_ARTIFACTS_BYTES};

/// After that a diff is right, but longer than it need be.
const DIFF_TIMEOUT: Duration = Duration::from_millis(20);

pub fn file_diff(path: &str, old: &str, new: &str) -> FileDiff {
    let diff = TextDiff::configure().timeout(DIFF_TIMEOUT).diff_lines(old, new);
    FileDiff { path: path.into(), diff: diff.unified_diff().header(path, path).to_string() }
}

/// `None` if it is outside `folder`.
pub fn relative_to<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    let relative = Path::new(path).strip_prefix(folder).ok().and_then(Path::to_str).unwrap_or(path);
    is_plain(relative).then_some(relative)
}

/// Fetches each of `paths` once, within the limits, on which the first have the first claim. `fetch` gets a path and
/// the most bytes that it may have.
pub async fn collect_artifacts<F: Future<Output = Result<Result<Bytes, String>, Error>>>(
    paths: Vec<String>,
    fetch: impl Fn(String, usize) -> F,
) -> Result<Vec<Artifact>, Error> {
    let (mut artifacts, mut seen) = (Vec::new(), HashSet::new());
    let (mut files_left, mut bytes_left) = (MAX_ARTIFACTS, MAX_ARTIFACTS_BYTES);
    for given in paths {
        let path =
            Vec::from_iter(given.split('/').filter(|name| !matches!(*name, "" | "." | ".."))).join("/");
        if !seen.insert(path.clone()) {
            continue;
        }
        let content = if !is_plain(&given) {
            Err("the path is not inside the workspace".into())
        } else if files_left == 0 {
            Err(format!("a task keeps at most {MAX_ARTIFACTS} files"))
        } else {
            fetch(path.clone(), bytes_left.min(MAX_ARTIFACT_BYTES)).await?
        };
        if let Ok(content) = &content {
            files_left -= 1;
            bytes_left -= content.len();
        }
        artifacts.push(Artifact { path, content });
    }
    Ok(artifacts)
}

fn is_plain(path: &str) -> bool {
    !path.starts_with('/') && path.split('/').all(|name| name != "..")
}
