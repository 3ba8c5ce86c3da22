//! Files by their paths in the workspace. cap-std resolves every path beneath it, so no `..` or link leads out.

use std::{
    collections::BTreeSet,
    env, fs,
    io::{self, BufRead, Write},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt, Permissions, PermissionsExt};
use holdfast_guest_wire::{
    RefusalKind,
    files::{Entry, Kind, Query},
};
use rustix::fs::OFlags;

use crate::refusal::{About, Result, refuse};

/// Begins the name of a file that is still being written.
pub const DRAFT_PREFIX: &str = ".holdfast-upload-";
/// Without the bits that would run a file as its owner.
pub const PERMISSIONS: u32 = 0o777;

#[derive(Clone)]
pub struct Workspace {
    pub(super) root: Arc<Dir>,
    pub path: PathBuf,
}

impl Workspace {
    /// The folder that the guest was started in.
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            root: Dir::open_ambient_dir(".", cap_std::ambient_authority())?.into(),
            path: env::current_dir()?,
        })
    }

    /// It also takes an absolute path that begins with the workspace's.
    pub(super) fn relative(&self, text: &str) -> Result<PathBuf> {
        let path = Path::new(text);
        let parts = path.strip_prefix(&self.path).unwrap_or(path).components();
        if parts.clone().any(|part| !matches!(part, Component::Normal(_) | Component::CurDir)) {
            return refuse(RefusalKind::Forbidden, format!("{text:?} is not a plain path in the workspace"));
        }
        Ok([Component::CurDir].into_iter().chain(parts).collect())
    }

    /// As [`Self::relative`], for what cannot be done to the workspace itself.
    fn below(&self, text: &str) -> Result<PathBuf> {
        match self.relative(text)? {
            path if path.file_name().is_some() => Ok(path),
            _ => refuse(RefusalKind::Invalid, "the path must name something in the workspace"),
        }
    }

    pub fn stat(&self, text: &str) -> Result<Entry> {
        describe(&self.root, &self.relative(text)?).about(text)
    }

    /// In order of name. It keeps only one page in memory, however large the folder is.
    pub fn list(&self, Query { path, after, limit, .. }: &Query) -> Result<Vec<Entry>> {
        let (folder, mut page) = (self.open_folder(path)?, BTreeSet::new());
        for entry in folder.entries().about(path)? {
            let name = entry.about(path)?.file_name();
            let shown = name.to_string_lossy().into_owned();
            if Some(&shown) > after.as_ref() && !shown.starts_with(DRAFT_PREFIX) {
                page.insert((shown, name));
            }
            if limit.is_some_and(|limit| page.len() > limit) {
                page.pop_last();
            }
        }
        // One that has gone meanwhile is left out.
        Ok(page.iter().filter_map(|(_, name)| describe(&folder, name.as_ref()).ok()).collect())
    }

    pub fn open_folder(&self, text: &str) -> Result<Dir> {
        self.root.open_dir(self.relative(text)?).about(text)
    }

    /// With its size.
    pub fn open_file(&self, text: &str) -> Result<(fs::File, u64)> {
        let file = open_to_read(&self.root, &self.relative(text)?).about(text)?;
        match file.metadata().about(text)? {
            about if about.is_file() => Ok((file, about.len())),
            _ => refuse(RefusalKind::Conflict, format!("{text:?} is not a file")),
        }
    }

    pub fn write(&self, text: &str, mode: Option<u32>, content: &mut impl BufRead) -> Result<Entry> {
        let mut path = self.below(text)?;
        if self.root.symlink_metadata(&path).is_ok_and(|about| about.is_symlink()) {
            path = self.root.canonicalize(&path).about(text)?;
        }
        let existing = self.root.metadata(&path).ok();
        if existing.as_ref().is_some_and(Metadata::is_dir) {
            return refuse(RefusalKind::Conflict, format!("{text:?} is a folder"));
        }
        let mode = mode.or(existing.map(|about| about.mode()));
        write_whole(&self.root, &path, mode, |file| copy(content, file)).about(text)?;
        describe(&self.root, &path).about(text)
    }

    pub fn make_folder(&self, text: &str) -> Result<Entry> {
        let path = self.relative(text)?;
        make_folders(&self.root, &path).and_then(|folder| folder.dir_metadata()).about(text)?;
        self.stat(text)
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<Entry> {
        let (source, target) = (self.below(from)?, self.below(to)?);
        self.root.symlink_metadata(&source).about(from)?;
        let (folder, name) = make_parent(&self.root, &target).about(to)?;
        self.root.rename(source, &folder, name).about(to)?;
        self.stat(to)
    }

    /// A folder goes with all that is in it, and a link without what it leads to.
    pub fn remove(&self, text: &str) -> Result<()> {
        let path = self.below(text)?;
        let is_folder = self.root.symlink_metadata(&path).about(text)?.is_dir();
        if is_folder { self.root.remove_dir_all(path) } else { self.root.remove_file(path) }.about(text)
    }
}

/// It does not wait for a FIFO's writer.
pub fn open_to_read(folder: &Dir, path: &Path) -> io::Result<fs::File> {
    let flags = (OFlags::NONBLOCK | OFlags::NOCTTY).bits().cast_signed();
    Ok(folder.open_with(path, OpenOptions::new().read(true).custom_flags(flags))?.into_std())
}

pub fn make_folders(root: &Dir, path: &Path) -> io::Result<Dir> {
    let path = Path::new(".").join(path);
    // Opening says best what is in the way.
    match root.open_dir(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            root.create_dir_all(&path).and_then(|()| root.open_dir(&path))
        }
        opened => opened,
    }
}

/// The folder that `path` is in, and its name there.
pub fn make_parent<'a>(root: &Dir, path: &'a Path) -> io::Result<(Dir, &'a Path)> {
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    Ok((make_folders(root, parent)?, name.as_ref()))
}

/// Readers see the old file or all of the new one.
pub fn write_whole(
    root: &Dir,
    path: &Path,
    mode: Option<u32>,
    fill: impl FnOnce(&mut fs::File) -> io::Result<()>,
) -> io::Result<()> {
    let (folder, name) = make_parent(root, path)?;
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    let draft = format!("{DRAFT_PREFIX}{:016x}", u64::from_ne_bytes(random));
    let file = folder.open_with(&draft, OpenOptions::new().write(true).create_new(true))?;
    let written = (mode
        .map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode & PERMISSIONS))))
    .and_then(|()| fill(&mut file.into_std()))
    .and_then(|()| folder.rename(&draft, &folder, name));
    written.inspect_err(|_| drop(folder.remove_file(&draft)))
}

/// In the pieces that arrive, which are far larger than those of `io::copy`.
fn copy(from: &mut impl BufRead, to: &mut fs::File) -> io::Result<()> {
    loop {
        let piece = from.fill_buf()?;
        if piece.is_empty() {
            return Ok(());
        }
        let length = piece.len();
        to.write_all(piece)?;
        from.consume(length);
    }
}

fn describe(folder: &Dir, path: &Path) -> io::Result<Entry> {
    let about = folder.symlink_metadata(path)?;
    let kinds =
        [(about.is_file(), Kind::File), (about.is_dir(), Kind::Folder), (about.is_symlink(), Kind::Link)];
    let target = about.is_symlink().then(|| folder.read_link_contents(path)).transpose()?;
    Ok(Entry {
        name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        kind: kinds.into_iter().find_map(|(is, kind)| is.then_some(kind)).unwrap_or(Kind::Other),
        size: about.len(),
        mode: about.mode() & 0o7777,
        modified_ms: about.mtime().saturating_mul(1000).saturating_add(about.mtime_nsec() / 1_000_000),
        target: target.map(|target| target.to_string_lossy().into_owned()),
    })
}
