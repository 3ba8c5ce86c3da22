//! Turns a stored stack back into the folder of a `holdfast up`.

use std::{
    env, fs,
    os::unix::fs::{MetadataExt, chown, symlink},
    path::{Path, PathBuf},
    process::Command,
};

use holdfast_tests::{Process, Stack, binary, peers::counter_program, program, servers::Postgres};

use super::{read, stdout_of};

/// The stored sandboxes run this, which is found on the `PATH`.
pub const COUNTER: &str = "holdfast-counter";

#[derive(Clone, Copy, PartialEq)]
pub enum Log {
    Kept,
    Lost,
}

/// Today's `holdfast up` on the stack that is stored in `stored`.
pub async fn start(stored: &Path, log: Log, more_settings: &str) -> Stack {
    let settings = format!("{more_settings}\n{}", read(stored.join("holdfast.toml")));
    let postgres = load_database(&stored.join("database.sql")).await;
    let (stored, database) = (stored.to_owned(), postgres.folder());
    Stack::start_with(1, &settings, move |root| {
        if !root.join("stack").exists() {
            unpack(&stored, &database, &root.join("stack"), log);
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

/// `up` would migrate a new database before a dump could be loaded, so the data folder is made elsewhere.
async fn load_database(dump: &Path) -> Postgres {
    let mut postgres = Postgres::start_unmigrated().await;
    let mut psql = Process::command(program("psql"));
    stdout_of(psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file"]).arg(dump).arg(postgres.url()));
    postgres.stop().await;
    postgres
}

fn unpack(stored: &Path, database: &Path, folder: &Path, log: Log) {
    let home = folder.join("postgres");
    fs::create_dir_all(&home).unwrap();
    // `up` runs Postgres as the owner of this folder.
    let owner = database.metadata().unwrap();
    chown(&home, Some(owner.uid()), Some(owner.gid())).unwrap();
    fs::rename(database, home.join("data")).unwrap();
    stdout_of(Command::new("tar").arg("-xzf").arg(stored.join("folder.tar.gz")).current_dir(folder));
    if log == Log::Lost {
        fs::remove_dir_all(folder.join("nats")).unwrap();
    }
}
