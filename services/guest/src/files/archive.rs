//! A folder's contents as a tar. Links are stored as links, and nothing is unpacked through one that leads out.

use std::{
    io::{self, BufRead, Read, Write},
    path::{Component, Path},
    time::{Duration, SystemTime},
};

use cap_std::fs::{Dir, MetadataExt, Permissions, PermissionsExt};
use holdfast_guest_wire::RefusalKind;
use tar::{Archive, Builder, EntryType, Header};

use super::workspace::{
    DRAFT_PREFIX, PERMISSIONS, Workspace, make_folders, make_parent, open_to_read, write_whole,
};
use crate::refusal::{About, Result, refuse};

const MAX_DEPTH: usize = 200;

pub fn pack(folder: &Dir, into: impl Write) -> io::Result<()> {
    let mut tar = Builder::new(into);
    add_contents(&mut tar, folder, Path::new(""))?;
    tar.finish()
}

fn add_contents(tar: &mut Builder<impl Write>, folder: &Dir, prefix: &Path) -> io::Result<()> {
    if prefix.components().count() > MAX_DEPTH {
        return Err(io::Error::other(format!("folders are nested more than {MAX_DEPTH} deep")));
    }
    for entry in folder.entries()? {
        let name = entry?.file_name();
        match add(tar, folder, name.as_ref(), &prefix.join(&name)) {
            // It has gone since it was listed.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            added => added?,
        }
    }
    Ok(())
}

/// Sockets, FIFOs and devices are left out.
fn add(tar: &mut Builder<impl Write>, folder: &Dir, name: &Path, path: &Path) -> io::Result<()> {
    let (about, mut header) = (folder.symlink_metadata(name)?, Header::new_gnu());
    header.set_mode(about.mode() & PERMISSIONS);
    header.set_mtime(about.mtime().try_into().unwrap_or_default());
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(0);
    if about.is_dir() {
        header.set_entry_type(EntryType::Directory);
        tar.append_data(&mut header, path, io::empty())?;
        add_contents(tar, &folder.open_dir(name)?, path)
    } else if about.is_symlink() {
        header.set_entry_type(EntryType::Symlink);
        tar.append_link(&mut header, path, folder.read_link_contents(name)?)
    } else if about.is_file() && !name.to_string_lossy().starts_with(DRAFT_PREFIX) {
        let file = open_to_read(folder, name)?;
        let size = file.metadata()?.len();
        header.set_size(size);
        // Exactly as much as the header says, even if it grows or shrinks meanwhile.
        tar.append_data(&mut header, path, file.chain(io::repeat(0)).take(size))
    } else {
        Ok(())
    }
}

/// Each file is written whole or not at all. Those before a failure stay.
pub fn unpack(workspace: &Workspace, into: &str, mut tar: impl BufRead) -> Result<()> {
    const SUBJECT: &str = "the archive";

    let folder = make_folders(&workspace.root, &workspace.relative(into)?).about(into)?;
    for entry in Archive::new(&mut tar).entries().about(SUBJECT)? {
        let mut entry = entry.about(SUBJECT)?;
        let path = entry.path().about(SUBJECT)?.into_owned();
        if path.components().any(|part| !matches!(part, Component::Normal(_) | Component::CurDir)) {
            return refuse(
                RefusalKind::Forbidden,
                format!("{path:?} in the archive is not a plain relative path"),
            );
        }
        place(&folder, &path, &mut entry).about(&path)?;
    }
    // The padding, so that the sender is not cut off.
    io::copy(&mut tar, &mut io::sink()).map(drop).about(SUBJECT)
}

fn place(root: &Dir, path: &Path, entry: &mut tar::Entry<impl Read>) -> io::Result<()> {
    let (kind, mode) = (entry.header().entry_type(), entry.header().mode()? & PERMISSIONS);
    match kind {
        EntryType::Directory => {
            make_folders(root, path)?;
            // Its owner must be able to unpack the rest into it.
            root.set_permissions(path, Permissions::from_mode(mode | 0o700))
        }
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
            let modified = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(entry.header().mtime()?));
            write_whole(root, path, Some(mode), |file| {
                if io::copy(entry, file)? != entry.size() {
                    return Err(io::Error::other("the archive ends in the middle of it"));
                }
                modified.map_or(Ok(()), |time| file.set_modified(time))
            })
        }
        EntryType::Symlink | EntryType::Link => {
            let target = entry.link_name()?.ok_or(io::ErrorKind::InvalidData)?;
            let (folder, name) = make_parent(root, path)?;
            let _ = folder.remove_file(name);
            if kind == EntryType::Link {
                root.hard_link(target, &folder, name)
            } else {
                folder.symlink_contents(target, name)
            }
        }
        EntryType::XGlobalHeader => Ok(()),
        _ => Err(io::Error::other("only files, folders and links can be unpacked")),
    }
}
