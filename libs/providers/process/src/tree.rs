//! Copies and removes trees whose contents are not to be trusted.
//!
//! Every step is relative to an open folder and refuses symlinks, so a link is only ever copied as a link.

use std::ffi::{CStr, CString};
use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use holdfast_sandbox::{Error, Result};
use rustix::fs::{
    AtFlags, Dir, FileType, Mode, OFlags, mkdirat, openat, readlinkat, statat, symlinkat, syncfs,
};

use super::{Deadline, Doing, if_present};

/// Each level holds two descriptors, of a usual allowance of 1,024.
const MAX_DEPTH: usize = 200;
const BYTES_BETWEEN_DEADLINE_CHECKS: u64 = 64 << 20;
/// Without `NONBLOCK`, a file swapped for a FIFO would hang the open.
const READ: OFlags = OFlags::RDONLY.union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

/// Copies the entries `names` of one folder into another, and flushes them to disk.
pub fn copy(from: &Path, to: &Path, names: &[&str], deadline: Deadline) -> Result<()> {
    let open = |path: &Path| File::open(path).doing(format_args!("opening {}", path.display()));
    let (source, target) = (open(from)?, open(to)?);
    for name in names {
        copy_entry(&source, &target, &CString::new(*name).doing("naming a folder")?, 0, deadline)?;
    }
    // One flush of the filesystem costs far less than one for each of many small files.
    syncfs(&target).doing("flushing the copy")
}

fn copy_entry(from: &File, to: &File, name: &CStr, depth: usize, deadline: Deadline) -> Result<()> {
    deadline.check()?;
    if depth > MAX_DEPTH {
        return Err(Error::Failed(format!("folders are nested more than {MAX_DEPTH} deep")));
    }
    let step = format!("copying {name:?}");
    let open =
        |folder, flags| openat(folder, name, flags, Mode::RUSR | Mode::WUSR).map(File::from).doing(&step);

    match FileType::from_raw_mode(statat(from, name, AtFlags::SYMLINK_NOFOLLOW).doing(&step)?.st_mode) {
        FileType::Directory => {
            mkdirat(to, name, Mode::RWXU).doing(&step)?;
            let (source, target) =
                (open(from, READ | OFlags::DIRECTORY)?, open(to, READ | OFlags::DIRECTORY)?);
            for child in children(&source).doing(&step)? {
                copy_entry(&source, &target, &child, depth + 1, deadline)?;
            }
            copy_attributes(&source, &target).doing(&step)
        }
        FileType::RegularFile => {
            let source = open(from, READ)?;
            let mut target = open(to, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC)?;
            while io::copy(&mut (&source).take(BYTES_BETWEEN_DEADLINE_CHECKS), &mut target).doing(&step)? > 0
            {
                deadline.check()?;
            }
            copy_attributes(&source, &target).doing(&step)
        }
        FileType::Symlink => {
            readlinkat(from, name, Vec::new()).and_then(|text| symlinkat(&text, to, name)).doing(&step)
        }
        // Sockets, FIFOs and devices hold no data.
        _ => Ok(()),
    }
}

fn children(folder: &File) -> io::Result<Vec<CString>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        names.push(entry?.file_name().to_owned());
    }
    names.retain(|name| !matches!(name.to_bytes(), b"." | b".."));
    Ok(names)
}

/// Build tools go by modification times, so those are kept along with the mode.
fn copy_attributes(source: &File, target: &File) -> io::Result<()> {
    let metadata = source.metadata()?;
    target.set_times(FileTimes::new().set_modified(metadata.modified()?))?;
    target.set_permissions(metadata.permissions())
}

/// Removes a tree, if it is there.
pub fn remove(path: &Path, deadline: Deadline) -> Result<()> {
    let step = format!("removing {}", path.display());
    let mut is_unlocked = false;
    loop {
        match if_present(fs::remove_dir_all(path)) {
            // Read-only folders, such as Go's module cache, stop anyone but root.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !is_unlocked => {
                if_present(File::open(path).and_then(|folder| unlock(&folder, 0))).doing(&step)?;
                is_unlocked = true;
            }
            // A rival that has lost the race may still be writing its draft.
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => deadline.pause()?,
            other => return other.map(drop).doing(&step),
        }
    }
}

/// Gives the owner full access to every folder below `folder`.
fn unlock(folder: &File, depth: usize) -> io::Result<()> {
    for name in children(folder)? {
        // `PATH` opens even a folder of mode 000, though its mode can then be set only through /proc.
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let Ok(child) = openat(folder, &name, flags, Mode::empty()) else { continue };
        let path = format!("/proc/self/fd/{}", child.as_raw_fd());
        fs::set_permissions(&path, Permissions::from_mode(0o700))?;
        if depth < MAX_DEPTH {
            unlock(&File::open(&path)?, depth + 1)?;
        }
    }
    Ok(())
}
