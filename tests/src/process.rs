use std::{
    env,
    ffi::OsString,
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::LazyLock,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use socket2::{Domain, Type};

use crate::{PATIENCE, cached, eventually};

/// One of the workspace's binaries, in this program's own profile. A debug build is brought up to date first.
pub fn binary(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let exe = env::current_exe().unwrap();
        let folder = exe.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).unwrap().to_owned();
        if !folder.ends_with("release") {
            build_once_per_run(&folder);
        }
        folder
    });
    FOLDER.join(name)
}

/// To run tests, cargo builds no other package's binaries. Under nextest each test is a process, so the first
/// to come here builds them, and leaves the id of the run for the others to find.
fn build_once_per_run(folder: &Path) {
    let lock = fs::File::create(folder.join("built-for.lock")).unwrap();
    lock.lock().unwrap();
    let (run, note) = (env::var("NEXTEST_RUN_ID").ok(), folder.join("built-for"));
    if run.is_some() && run == fs::read_to_string(&note).ok() {
        return;
    }
    let mut build = Command::new(env!("CARGO"));
    build.args(["build", "--quiet", "--workspace"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    // Build scripts watch the variables that cargo sets for us, and would all run again.
    for (name, _) in
        env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        build.env_remove(name);
    }
    assert!(build.status().unwrap().success(), "the build failed");
    fs::write(note, run.unwrap_or_default()).unwrap();
}

/// The caller's `PATH`, after the folder of the current nats-server.
fn search_path() -> OsString {
    let own = env::var_os("PATH").unwrap_or_default();
    env::join_paths([cached("nats")].into_iter().chain(env::split_paths(&own))).unwrap()
}

/// A third-party program, which must be installed.
pub fn program(name: &str) -> PathBuf {
    let postgres = (14..30).rev().map(|version| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin")));
    let path = search_path();
    let mut candidates =
        env::split_paths(&path).chain(["/usr/sbin".into()]).chain(postgres).map(|folder| folder.join(name));
    candidates
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("{name} is not installed; `./dev test` installs it"))
}

/// The port stays reserved while the socket lives, and a server can still listen on it.
pub fn free_port() -> (socket2::Socket, u16) {
    let socket = socket2::Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    socket.set_reuse_address(true).unwrap();
    let port = socket.local_addr().unwrap().as_socket().unwrap().port();
    (socket, port)
}

/// For `STOP`, it waits until that has taken effect: the other threads run on until one has had a core to take it.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
    let began = Instant::now();
    while signal == Signal::STOP && !is_stopped(pid) {
        assert!(began.elapsed() < PATIENCE, "process {pid} does not stop");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Also true of one that has ended.
fn is_stopped(pid: u32) -> bool {
    let threads = procfs::process::Process::new(pid.cast_signed()).and_then(|process| process.tasks());
    let mut stats = threads.into_iter().flatten().filter_map(|thread| thread.ok()?.stat().ok());
    stats.all(|stat| "TtZX".contains(stat.state))
}

/// A process that has ended and only waits to be reaped is not alive.
pub fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat"))
        .is_ok_and(|stat| !stat.rsplit(") ").next().unwrap().starts_with('Z'))
}

pub(crate) fn children_of(parent: u32) -> Vec<u32> {
    let line = format!("\nPPid:\t{parent}\n");
    let is_child =
        |pid: &u32| fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|it| it.contains(&line));
    all_pids().filter(is_child).collect()
}

fn all_pids() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// The processes of a session's sandbox on this machine, in a container or not.
pub fn processes_of(session: &str) -> Vec<u32> {
    let marker = format!("HOLDFAST_SESSION={session}");
    let is_marked = |pid: &u32| {
        fs::read(format!("/proc/{pid}/environ"))
            .is_ok_and(|all| all.split(|&byte| byte == 0).any(|it| it == marker.as_bytes()))
    };
    all_pids().filter(is_marked).collect()
}

pub fn resident_bytes(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB"))?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

/// A child that is stopped when dropped, with its output in a file.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    /// A command that inherits none of the settings of whoever runs the tests.
    pub fn command(program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.env_clear().env("PATH", search_path()).stdin(Stdio::null());
        command
    }

    pub fn start(command: &mut Command, log: PathBuf) -> Self {
        let file = fs::File::create(&log).unwrap();
        Self { child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(), log }
    }

    pub fn signal(&self, which: Signal) {
        signal(self.child.id(), which);
    }

    pub fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Waits until the output has `needle` in it, and returns all of it.
    pub async fn says(&self, needle: &str) -> String {
        eventually(needle, async || Some(self.output()).filter(|output| output.contains(needle))).await
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("a process to end", async || self.child.try_wait().unwrap()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal(Signal::INT);
            self.signal(Signal::CONT);
            let deadline = Instant::now() + PATIENCE;
            while self.child.try_wait().unwrap().is_none() && Instant::now() < deadline {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
            let _ = (self.child.kill(), self.child.wait());
        }
        if std::thread::panicking() {
            print_end(&self.log);
        }
    }
}

pub(crate) fn print_end(log: &Path) {
    let text = fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<&str> = text.lines().collect();
    eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(15)..].join("\n"));
}
