//! The changes below a folder, from inotify.

use std::{
    collections::HashMap,
    ffi::OsStr,
    io,
    mem::MaybeUninit,
    os::{fd::BorrowedFd, unix::ffi::OsStrExt},
    path::{Path, PathBuf},
    time::Duration,
};

use axum::body::Body;
use futures_util::{StreamExt, stream};
use holdfast_guest_wire::files::Change;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::workspace::{DRAFT_PREFIX, Workspace};
use crate::{
    io::Reader,
    refusal::{About, Result},
};

const MAX_FOLDERS: usize = 8192;
const QUIET_LINE_AFTER: Duration = Duration::from_secs(15);
const EVENTS_AT_ONCE: usize = 256;

pub struct Watch {
    workspace: Workspace,
    inotify: Reader,
    /// By the number of its watch.
    folders: HashMap<i32, PathBuf>,
}

struct Event {
    watch: i32,
    flags: ReadFlags,
    name: PathBuf,
}

impl Watch {
    pub fn start(workspace: Workspace, text: &str) -> Result<Self> {
        workspace.open_folder(text)?;
        let folder = workspace.root.canonicalize(workspace.relative(text)?).about(text)?;
        let inotify =
            inotify::init(CreateFlags::CLOEXEC).map_err(Into::into).and_then(Reader::new).about(text)?;
        let mut watch = Self { workspace, inotify, folders: HashMap::new() };
        watch.add_tree(folder, &mut |_| {}).about(text)?;
        Ok(watch)
    }

    pub fn into_body(self) -> Body {
        let changes = stream::try_unfold(self, async |mut watch| {
            let events =
                tokio::time::timeout(QUIET_LINE_AFTER, watch.inotify.when_readable(read_events)).await;
            let mut changes = Vec::new();
            for event in events.unwrap_or(Ok(Vec::new()))? {
                watch.interpret(event, &mut changes);
            }
            changes.dedup();
            io::Result::Ok(Some((lines(&changes), watch)))
        });
        Body::from_stream(stream::iter([Ok(lines(&[Change::Ready]))]).chain(changes))
    }

    /// It lists each folder after it has begun to watch it, so that nothing falls between the two.
    fn add_tree(&mut self, top: PathBuf, found: &mut impl FnMut(&Path)) -> io::Result<()> {
        let flags = WatchFlags::CREATE
            | WatchFlags::MODIFY
            | WatchFlags::ATTRIB
            | WatchFlags::DELETE
            | WatchFlags::MOVE;
        let mut waiting = vec![top];
        while let Some(folder) = waiting.pop() {
            if self.folders.len() >= MAX_FOLDERS {
                return Err(io::Error::other(format!("a watch covers at most {MAX_FOLDERS} folders")));
            }
            let flags = flags | WatchFlags::ONLYDIR | WatchFlags::DONT_FOLLOW;
            let watch = match inotify::add_watch(self.inotify.raw(), self.workspace.path.join(&folder), flags)
            {
                Err(rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR | rustix::io::Errno::ACCESS) => {
                    continue;
                }
                watch => watch?,
            };
            for entry in self.workspace.root.read_dir(&folder).into_iter().flatten().flatten() {
                let path = folder.join(entry.file_name());
                found(&path);
                waiting.extend(entry.file_type().is_ok_and(|kind| kind.is_dir()).then_some(path));
            }
            self.folders.insert(watch, folder);
        }
        Ok(())
    }

    fn interpret(&mut self, Event { watch, flags, name }: Event, changes: &mut Vec<Change>) {
        if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
            return changes.push(Change::Overflow);
        }
        if flags.contains(ReadFlags::IGNORED) {
            return drop(self.folders.remove(&watch));
        }
        let Some(path) = self.folders.get(&watch).filter(|_| name != Path::new("")).map(|it| it.join(name))
        else {
            return;
        };
        if flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO) {
            changes.extend(shown(&path).map(Change::Created));
            if flags.contains(ReadFlags::ISDIR)
                && self
                    .add_tree(path, &mut |found| changes.extend(shown(found).map(Change::Created)))
                    .is_err()
            {
                changes.push(Change::Overflow);
            }
        } else if flags.intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM) {
            changes.extend(shown(&path).map(Change::Deleted));
            // A watch follows its folder, even out of the workspace.
            for (watch, _) in
                self.folders.extract_if(|_, it| flags.contains(ReadFlags::ISDIR) && it.starts_with(&path))
            {
                let _ = inotify::remove_watch(self.inotify.raw(), watch);
            }
        } else {
            changes.extend(shown(&path).map(Change::Modified));
        }
    }
}

/// `None` for an upload that is under way.
fn shown(path: &Path) -> Option<String> {
    let is_draft = path.file_name()?.as_bytes().starts_with(DRAFT_PREFIX.as_bytes());
    (!is_draft).then(|| path.strip_prefix(".").unwrap_or(path).to_string_lossy().into_owned())
}

fn read_events(descriptor: BorrowedFd) -> io::Result<Vec<Event>> {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (mut reader, mut events) = (inotify::Reader::new(descriptor, &mut buffer), Vec::new());
    while events.len() < EVENTS_AT_ONCE || !reader.is_buffer_empty() {
        match reader.next() {
            Ok(event) => {
                let name = OsStr::from_bytes(event.file_name().unwrap_or_default().to_bytes()).into();
                events.push(Event { watch: event.wd(), flags: event.events(), name });
            }
            Err(error) if events.is_empty() => return Err(error.into()),
            Err(_) => break,
        }
    }
    Ok(events)
}

fn lines(changes: &[Change]) -> String {
    changes.iter().flat_map(serde_json::to_string).collect::<Vec<_>>().join("\n") + "\n"
}
