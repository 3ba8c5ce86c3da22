//! The tasks that a program has submitted and not yet dealt with, kept on its disk.

use std::{
    io,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use holdfast_protocol::{
    ErrorCode, EventId, SessionId, TaskId,
    task::{NewTask, Task},
    to_json,
};
use serde::{Deserialize, Serialize};
use tokio::{fs, io::AsyncWriteExt};

use crate::{Client, Error};

/// A little less than Holdfast remembers an `Idempotency-Key` for.
const SAFE_TO_REPEAT: Duration = Duration::from_hours(23);

/// A folder with one file for each task. The file is written before the task is sent, so after a crash
/// at any moment [`Journal::recover`] finds the task, and it has been submitted exactly once.
pub struct Journal {
    client: Client,
    folder: PathBuf,
}

#[derive(Debug)]
pub enum Recovered {
    /// As it is now. It comes back at every recovery until [`Journal::forget`].
    Task(Box<Task>),
    /// It was refused, its session is gone, or too long has passed to tell whether it was sent.
    Lost { session: SessionId, request: NewTask, why: String },
}

#[derive(Serialize, Deserialize)]
struct Entry {
    key: EventId,
    written_at: SystemTime,
    session: SessionId,
    request: NewTask,
    task: Option<TaskId>,
}

impl Client {
    /// For one program at a time.
    pub fn journal(&self, folder: impl Into<PathBuf>) -> Journal {
        Journal { client: self.clone(), folder: folder.into() }
    }
}

impl Journal {
    /// If Holdfast cannot be reached, the task stays in the journal, and [`Journal::recover`] sends it.
    pub async fn create_task(&self, session: SessionId, request: NewTask) -> Result<Task, Error> {
        let mut entry =
            Entry { key: EventId::generate(), written_at: SystemTime::now(), session, request, task: None };
        self.write(&entry).await?;
        let sent = self.send(&mut entry).await;
        if sent.as_ref().is_err_and(is_refusal) {
            fs::remove_file(self.path(&entry)).await?;
        }
        sent
    }

    /// Every task in the journal, oldest first. An error leaves the journal as it was.
    pub async fn recover(&self) -> Result<Vec<Recovered>, Error> {
        let (mut recovered, mut lost) = (Vec::new(), Vec::new());
        for mut entry in self.entries().await? {
            let found = match entry.task {
                Some(id) => Some(self.client.task(id).await),
                None if entry.written_at.elapsed().unwrap_or_default() < SAFE_TO_REPEAT => {
                    Some(self.send(&mut entry).await)
                }
                None => None,
            };
            let why = match found {
                Some(Ok(task)) => {
                    recovered.push(Recovered::Task(Box::new(task)));
                    continue;
                }
                Some(Err(error)) if !is_refusal(&error) => return Err(error),
                Some(Err(refusal)) => refusal.to_string(),
                None => "it may or may not have been sent; list the session's tasks".into(),
            };
            lost.push(self.path(&entry));
            recovered.push(Recovered::Lost { session: entry.session, request: entry.request, why });
        }
        for path in lost {
            fs::remove_file(path).await?;
        }
        Ok(recovered)
    }

    /// Call it once the task's outcome is dealt with.
    pub async fn forget(&self, task: TaskId) -> Result<(), Error> {
        for entry in self.entries().await?.iter().filter(|entry| entry.task == Some(task)) {
            fs::remove_file(self.path(entry)).await?;
        }
        Ok(())
    }

    async fn send(&self, entry: &mut Entry) -> Result<Task, Error> {
        let task = self.client.create_task_once(entry.session, &entry.request, &entry.key).await?;
        entry.task = Some(task.state.id);
        self.write(entry).await?;
        Ok(task)
    }

    fn path(&self, entry: &Entry) -> PathBuf {
        self.folder.join(format!("{}.json", entry.key))
    }

    async fn write(&self, entry: &Entry) -> io::Result<()> {
        fs::create_dir_all(&self.folder).await?;
        let draft = self.path(entry).with_extension("draft");
        let mut file = fs::File::create(&draft).await?;
        file.write_all(to_json(entry).as_bytes()).await?;
        file.sync_all().await?;
        fs::rename(draft, self.path(entry)).await
    }

    async fn entries(&self) -> io::Result<Vec<Entry>> {
        fs::create_dir_all(&self.folder).await?;
        let (mut files, mut entries) = (fs::read_dir(&self.folder).await?, Vec::<Entry>::new());
        while let Some(file) = files.next_entry().await? {
            if file.path().extension().is_some_and(|extension| extension == "json") {
                entries.push(serde_json::from_slice(&fs::read(file.path()).await?)?);
            }
        }
        entries.sort_by_key(|entry| entry.written_at);
        Ok(entries)
    }
}

/// Holdfast has said no to this task, as opposed to not having said anything about it.
fn is_refusal(error: &Error) -> bool {
    use ErrorCode::*;
    error.code().is_some_and(|code| {
        !code.is_retryable() && !matches!(code, Unauthorized | TokenExpired | Internal | Other)
    })
}
