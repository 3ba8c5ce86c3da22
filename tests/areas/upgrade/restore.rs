//! Turns a stored stack back into the folder of a `holdfast up`.

use std::{
    env, fs,
    os::unix::{
        fs::{chown, symlink},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use holdfast_sandbox::testing::counter_program;
use holdfast_tests::{Process, Stack, binary, program, text};

use super::{read, read_json, stdout_of};

/// The stored sandboxes run this, which is found on the `PATH`.
pub const COUNTER: &str = "holdfast-counter";
const NOBODY: u32 = 65534;

#[derive(Clone, Copy, PartialEq)]
pub enum Log {
    Kept,
    Lost,
}

/// Today's `holdfast up` on the stack that is stored in `stored`.
pub async fn start(stored: &Path, log: Log, more_settings: &str) -> Stack {
    let settings = format!("{more_settings}\n{}", read(stored.join("holdfast.toml")));
    let stored = stored.to_owned();
    Stack::start_with(1, &settings, move |root| {
        if !root.join("stack").exists() {
            unpack(&stored, &root.join("stack"), log);
        }
        with_counter(Process::command(binary("holdfast")), root)
    })
    .await
}

pub fn with_counter(command: Command, root: &Path) -> Command {
    if !root.join(COUNTER).exists() {
        symlink(counter_program().unwrap(), root.join(COUNTER)).unwrap();
    }
    first_on_path(command, root.to_owned())
}

pub fn first_on_path(mut command: Command, folder: PathBuf) -> Command {
    let path = command.get_envs().find(|(name, _)| *name == "PATH").and_then(|(_, path)| path).unwrap();
    let path = env::join_paths([folder].into_iter().chain(env::split_paths(path))).unwrap();
    command.env("PATH", path);
    command
}

fn unpack(stored: &Path, folder: &Path, log: Log) {
    fs::create_dir(folder).unwrap();
    stdout_of(Command::new("tar").arg("-xzf").arg(stored.join("folder.tar.gz")).current_dir(folder));
    if log == Log::Lost {
        fs::remove_dir_all(folder.join("nats")).unwrap();
    }
    let password = text(&read_json(folder.join("secrets.json"))["postgres_password"]);
    load_database(&stored.join("database.sql"), &password, &folder.join("postgres"));
}

/// `up` would migrate a new database before a dump could be loaded, so the cluster is made here.
fn load_database(dump: &Path, password: &str, destination: &Path) {
    // Elsewhere first, since Postgres does not run as root and nobody else can enter the stack's folder.
    let draft = tempfile::tempdir().unwrap();
    let (home, is_root) = (draft.path(), rustix::process::geteuid().is_root());
    fs::write(home.join("password"), password).unwrap();
    if is_root {
        chown(home, Some(NOBODY), Some(NOBODY)).unwrap();
        chown(home.join("password"), Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let postgres = |line: &str| {
        let (name, arguments) = line.split_once(' ').unwrap();
        let mut command = Process::command(program(name));
        command
            .args(arguments.split_whitespace())
            .current_dir(home)
            .env("PGDATA", "data")
            .env("PGHOST", home);
        if is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    };
    stdout_of(&mut postgres(
        "initdb --no-sync --username=holdfast --pwfile=password --auth-local=trust --auth-host=scram-sha-256 \
         --encoding=UTF8 --locale=C",
    ));
    let options = format!("--listen_addresses= --unix_socket_directories={} --fsync=off", home.display());
    stdout_of(postgres("pg_ctl start --log=log").args(["--options", &options]));
    let mut psql = postgres("psql --no-psqlrc --set=ON_ERROR_STOP=1 postgres holdfast");
    let loaded = psql.stdin(fs::File::open(dump).unwrap()).output();
    stdout_of(&mut postgres("pg_ctl stop"));
    assert!(loaded.as_ref().is_ok_and(|output| output.status.success()), "{loaded:?}");
    stdout_of(Command::new("mv").arg(home).arg(destination));
}
