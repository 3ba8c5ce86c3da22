//! All that a task has changed in the workspace, by whatever means, as a diff.
//!
//! The sandbox's own git does the work, in a repository apart from any that the workspace has. Without git there is no diff.

use std::time::Duration;

use holdfast_agent::{Artifact, MAX_ARTIFACT_BYTES};
use holdfast_guest_client::{
    Guest,
    wire::{Attach, Frame, Question, Start, Stream},
};
use holdfast_protocol::TaskId;

const PATH: &str = "changes.diff";
const TIMEOUT: Duration = Duration::from_secs(20);

const PREPARE: &str = r#"command -v git >/dev/null || exit 0
export GIT_DIR="$HOME/.holdfast-changes" GIT_WORK_TREE=. GIT_CONFIG_GLOBAL=/dev/null
add() { rm -f "$GIT_DIR/index.lock"; git add --all --ignore-errors -- . ':!.holdfast-*'; }
"#;
const BEFORE: &str = r#"git init --quiet --template= && rm -f "$GIT_DIR"/before-* && git prune
add; tree=$(git write-tree) && echo "$tree" >"$GIT_DIR/before-$0""#;
const AFTER: &str = r#"read -r tree <"$GIT_DIR/before-$0" || exit 0
add; git diff --cached --binary --no-color --no-ext-diff "$tree""#;

/// Call it before the prompt is sent. If it fails, the task only has no diff.
pub async fn note_start(guest: &Guest, task: TaskId) {
    let _ = run(guest, &format!("before-{task}"), BEFORE, task).await;
}

/// `None` if nothing has changed, or nobody can tell.
pub async fn diff(guest: &Guest, task: TaskId, attempt: &str) -> Option<Artifact> {
    let content = run(guest, &format!("after-{task}-{attempt}"), AFTER, task).await?;
    (content.as_ref() != Ok(&Vec::new()))
        .then(|| Artifact { path: PATH.into(), content: content.map(Into::into) })
}

/// What the script prints.
async fn run(guest: &Guest, id: &str, script: &str, task: TaskId) -> Option<Result<Vec<u8>, String>> {
    let run = async {
        let start = Start {
            boot: guest.status(&Question::default()).await.ok()?.boot,
            args: vec!["/bin/sh".into(), "-c".into(), format!("{PREPARE}{script}"), task.to_string()],
            stdin: Some(String::new()),
            timeout_ms: Some(TIMEOUT.as_millis() as u64),
            wait_for_reader: true,
            ..Start::default()
        };
        guest.start(id, &start).await.ok()?;
        let (mut attachment, mut printed) = (guest.attach(id, &Attach::default()).await.ok()?, Vec::new());
        loop {
            match attachment.next().await? {
                _ if printed.len() > MAX_ARTIFACT_BYTES => {
                    return Some(Err(format!("it is over the {MAX_ARTIFACT_BYTES} bytes allowed")));
                }
                Frame::Output { stream: Stream::Stdout, bytes, .. } => printed.extend(bytes),
                Frame::Ended => return Some(Ok(printed)),
                _ => {}
            }
        }
    };
    // This began first, so a script that is killed at its own timeout is never taken for whole.
    tokio::time::timeout(TIMEOUT, run)
        .await
        .unwrap_or_else(|_| Some(Err(format!("git took over {TIMEOUT:?}"))))
}
