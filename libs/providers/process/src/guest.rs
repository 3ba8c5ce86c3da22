//! A sandbox's own copy of the guest, and what that leaves when it ends.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use holdfast_guest_wire::{Failure, command_line, variables};
use holdfast_sandbox::{Result, SandboxExit};
use rustix::fs::OFlags;

use super::{Doing, if_present, session::Session};

const EXECUTABLE: &str = "guest";
const EXIT_FILE: &str = "exit.json";
const MAX_EXIT_BYTES: u64 = 512 << 10;
const LAST_OUTPUT_BYTES: u64 = 64 << 10;

/// Puts the guest in the sandbox's folder, and the command under it.
pub fn install(folder: &Path, command: &mut Vec<String>, env: &mut BTreeMap<String, String>) -> Result<()> {
    // From the workspace, so that they stay right when the folder is moved.
    *command = command_line(&format!("../{EXECUTABLE}"), command);
    env.insert(variables::EXIT_FILE.into(), format!("../{EXIT_FILE}"));
    let path = folder.join(EXECUTABLE);
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o700).open(&path)?;
        file.write_all(holdfast_guest_binary::EXECUTABLE)?;
        file.sync_all()?;
        // A process that another thread is starting has the file open too, and it cannot be run until that is
        // over. The lock lasts just as long.
        file.lock()?;
        drop(file);
        File::open(&path)?.lock()
    };
    write().doing("writing the guest")
}

pub fn forget_exit(folder: &Path) -> Result<()> {
    if_present(fs::remove_file(folder.join(EXIT_FILE))).map(drop).doing("removing the last exit")
}

/// Without a guest, or if that was killed, only the output is known.
pub fn last_exit(folder: &Path) -> SandboxExit {
    let written = read_end(&folder.join(EXIT_FILE), MAX_EXIT_BYTES).unwrap_or_default();
    if let Ok(Failure { code, output, .. }) = serde_json::from_slice(&written) {
        return SandboxExit { exit_code: Some(code), output, ..SandboxExit::default() };
    }
    let output = read_end(&Session::output(folder), LAST_OUTPUT_BYTES);
    SandboxExit {
        output: String::from_utf8_lossy(&output.unwrap_or_default()).into(),
        ..SandboxExit::default()
    }
}

fn read_end(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
    let (mut file, mut bytes) = (File::options().read(true).custom_flags(flags).open(path)?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(most)))?;
    file.take(most).read_to_end(&mut bytes).map(|_| bytes)
}
