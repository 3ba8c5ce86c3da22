//! Pseudo-terminals.

use std::{
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::process::CommandExt,
    },
    process,
};

use holdfast_guest_wire::Size;
use rustix::{
    fs::{Mode, OFlags},
    process::{Signal, ioctl_tiocsctty, kill_process_group, setsid},
    pty::{OpenptFlags, openpt, ptsname, unlockpt},
    termios::{LocalModes, Winsize, tcgetattr, tcgetpgrp, tcsetwinsize},
};

use crate::children;

/// The first argument of the guest when it stands between a fork and an exec, where only `unsafe` code could otherwise.
pub const ENTER_TERMINAL: &str = "enter-terminal";
const SHELLS: [&str; 8] = ["ash", "bash", "dash", "fish", "ksh", "mksh", "sh", "zsh"];

/// Our end, and the command's.
pub fn open(size: Size) -> io::Result<(OwnedFd, OwnedFd)> {
    let ours = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
    unlockpt(&ours)?;
    resize(ours.as_fd(), size);
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let theirs = rustix::fs::open(ptsname(&ours, Vec::new())?, flags, Mode::empty())?;
    Ok((ours, theirs))
}

/// Makes standard input the controlling terminal, and becomes `command`. Returns only if that fails.
pub fn enter_terminal(command: &[String]) -> i32 {
    let Some((program, args)) = command.split_first() else { return 2 };
    let error = match setsid().and_then(|_| ioctl_tiocsctty(rustix::stdio::stdin())) {
        Ok(()) => process::Command::new(program).args(args).exec(),
        Err(error) => error.into(),
    };
    let (code, message) = cannot_run(program, &error);
    eprint!("{message}");
    code
}

pub fn cannot_run(program: &str, error: &io::Error) -> (i32, String) {
    match error.kind() {
        io::ErrorKind::NotFound => (127, format!("holdfast: there is no program {program:?}\n")),
        _ => (126, format!("holdfast: cannot run {program:?}: {error}\n")),
    }
}

pub fn resize(terminal: BorrowedFd, Size { cols, rows }: Size) {
    let _ = tcsetwinsize(terminal, Winsize { ws_row: rows, ws_col: cols, ws_xpixel: 0, ws_ypixel: 0 });
}

pub fn signal_foreground(terminal: BorrowedFd, signal: Signal) {
    let _ = tcgetpgrp(terminal).and_then(|group| kill_process_group(group, signal));
}

/// Whether a job runs in the foreground. An editor or an interpreter that waits for keys turns line mode off.
pub fn is_busy(terminal: BorrowedFd) -> bool {
    let (Ok(group), Ok(modes)) = (tcgetpgrp(terminal), tcgetattr(terminal)) else { return false };
    let is_job =
        |it: &children::Process| it.group == group.as_raw_pid() && !SHELLS.contains(&it.name.as_str());
    modes.local_modes.contains(LocalModes::ICANON) && children::processes().iter().any(is_job)
}
