//! Images made of this machine's programs, since no registry need be in reach.

use std::{
    collections::BTreeSet,
    fs::File,
    io,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

/// Writes a root filesystem as a tar: each program in `/bin` with its libraries, and each folder at its name.
pub fn write<'a>(
    into: &File,
    programs: impl IntoIterator<Item = (&'a str, PathBuf)>,
    folders: &[(&str, PathBuf)],
) -> Result<()> {
    let mut archive = tar::Builder::new(into);
    // Podman cannot import such entries.
    archive.sparse(false);
    for folder in ["tmp", "workspace", "home/sandbox"] {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(tar::EntryType::Directory);
        header.set_mode(0o1777);
        header.set_size(0);
        archive.append_data(&mut header, folder, io::empty())?;
    }
    let mut libraries = BTreeSet::new();
    for (name, source) in programs {
        libraries.extend(libraries_of(&source)?);
        archive.append_path_with_name(&source, Path::new("bin").join(name))?;
    }
    for library in libraries {
        archive.append_path_with_name(&library, library.trim_start_matches('/'))?;
    }
    for (name, source) in folders {
        archive.append_dir_all(name, source)?;
    }
    Ok(archive.into_inner()?.sync_all()?)
}

fn libraries_of(program: &Path) -> Result<Vec<String>> {
    let listing = Command::new("ldd").arg(program).output().context("running ldd")?;
    ensure!(listing.status.success(), "ldd cannot read {}", program.display());
    let listing = String::from_utf8(listing.stdout)?;
    Ok(listing.split_whitespace().filter(|word| word.starts_with('/')).map(Into::into).collect())
}
