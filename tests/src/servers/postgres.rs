//! A Postgres server for each test, on a copy of a data folder that is migrated already.

use std::{
    env, fs,
    hash::{DefaultHasher, Hash, Hasher},
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use holdfast_store::Store;
use sqlx::{AssertSqlSafe, PgPool, migrate::Migrator, postgres::PgPoolOptions};

use super::server::Server;
use crate::{PATIENCE, Process, Signal, program, until};

const NOBODY: u32 = 65534;
const INITDB: [&str; 6] =
    ["--no-sync", "--username=holdfast", "--auth=trust", "--encoding=UTF8", "--locale=C", "--wal-segsize=1"];

pub struct Postgres {
    /// Plain connections, to stage rows and to look behind Holdfast's back.
    pub pool: PgPool,
    server: Server,
}

impl Postgres {
    /// With the current schema, and no rows.
    pub async fn start() -> Self {
        let mut postgres = Self::new();
        copy_folder(&template().await, &postgres.folder(), other_user());
        postgres.start_again().await;
        postgres
    }

    /// Makes `home`, with the same database in `home/data`, for a server that someone else starts.
    pub(crate) async fn copy_template(home: &Path) {
        fs::create_dir_all(home).unwrap();
        chown(home, other_user(), other_user()).unwrap();
        copy_folder(&template().await, &home.join("data"), other_user());
    }

    /// Without Holdfast's schema. This runs `initdb`, and takes several times as long.
    pub async fn start_unmigrated() -> Self {
        let mut postgres = Self::new();
        fs::create_dir(postgres.folder()).unwrap();
        chown(postgres.folder(), other_user(), other_user()).unwrap();
        let made = postgres.command("initdb").args(INITDB).current_dir("/").output().unwrap();
        assert!(made.status.success(), "initdb: {}", String::from_utf8_lossy(&made.stderr));
        postgres.start_again().await;
        postgres
    }

    fn new() -> Self {
        let server = Server::new("postgres");
        let pool = PgPoolOptions::new().acquire_timeout(PATIENCE).connect_lazy(&url(&server)).unwrap();
        Self { pool, server }
    }

    pub fn url(&self) -> String {
        url(&self.server)
    }

    /// On connections of its own, as another process would have.
    pub fn store(&self) -> Store {
        Store::new(&self.url(), "tests", 8).unwrap()
    }

    /// The data folder.
    pub fn folder(&self) -> PathBuf {
        self.server.folder.path().join("data")
    }

    /// Runs statements that a test has written, and returns how many rows they changed.
    pub async fn execute(&self, statements: &str) -> u64 {
        let done = sqlx::raw_sql(AssertSqlSafe(statements)).execute(&self.pool).await;
        done.unwrap_or_else(|error| panic!("{statements}: {error}")).rows_affected()
    }

    /// The first column of each row.
    pub async fn column<T>(&self, query: &str) -> Vec<T>
    where
        T: for<'row> sqlx::Decode<'row, sqlx::Postgres> + sqlx::Type<sqlx::Postgres> + Send + Unpin,
    {
        let rows = sqlx::query_scalar(AssertSqlSafe(query)).fetch_all(&self.pool).await;
        rows.unwrap_or_else(|error| panic!("{query}: {error}"))
    }

    /// Returns once `count` statements are waiting for a lock. This is how a test knows that a rival is in place.
    pub async fn until_blocked(&self, count: usize) {
        let waiting = "SELECT DISTINCT pid FROM pg_locks WHERE NOT granted";
        until("a statement to wait for a lock", async || self.column::<i32>(waiting).await.len() >= count)
            .await;
    }

    /// Ends every backend with no checkpoint, so that the next start is a recovery from a crash.
    pub async fn kill(&mut self) {
        self.server.end(Signal::QUIT).await;
    }

    /// Lets it write a checkpoint first.
    pub async fn stop(&mut self) {
        self.server.end(Signal::INT).await;
    }

    /// On the same port and folder.
    pub async fn start_again(&mut self) {
        let mut command = self.command("postgres");
        command.args(["-h", "127.0.0.1", "-p", &self.server.port.to_string(), "--unix_socket_directories="]);
        // Processes die here and the kernel does not, so a flush to disk would only cost time.
        command.args(["--fsync=off", "--shared_buffers=16MB"]);
        self.server.start(&mut command, "ready to accept connections").await;
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Process::command(program(name));
        command.arg("-D").arg(self.folder());
        if let Some(user) = other_user() {
            command.uid(user).gid(user);
        }
        command
    }
}

fn url(server: &Server) -> String {
    format!("postgres://holdfast@127.0.0.1:{}/postgres?sslmode=disable", server.port)
}

/// Postgres refuses to run as root.
fn other_user() -> Option<u32> {
    rustix::process::geteuid().is_root().then_some(NOBODY)
}

/// A stopped server's data folder, made once for each Postgres and set of migrations. It lies beside the
/// test's own program, so `cargo clean` removes it.
async fn template() -> PathBuf {
    let migrations = Path::new(env!("CARGO_MANIFEST_DIR")).join("../libs/store/migrations");
    let migrator = Migrator::new(migrations).await.unwrap();
    let mut key = DefaultHasher::new();
    (INITDB, program("postgres").canonicalize().unwrap()).hash(&mut key);
    migrator.iter().for_each(|migration| (migration.version, &migration.checksum).hash(&mut key));
    let name = format!("postgres-template-{:016x}", key.finish());
    let template = env::current_exe().unwrap().with_file_name(name);

    let lock = fs::File::create(template.with_extension("lock")).unwrap();
    // Not a blocking wait, since the holder may be another future of this very thread.
    until("the template database", async || template.exists() || lock.try_lock().is_ok()).await;
    if !template.exists() {
        let mut postgres = Postgres::start_unmigrated().await;
        migrator.run(&postgres.pool).await.unwrap();
        // They would be two thirds of every copy.
        postgres.execute("UPDATE pg_database SET datistemplate = false").await;
        postgres.execute("DROP DATABASE template0").await;
        postgres.execute("DROP DATABASE template1").await;
        postgres.stop().await;

        // Made under another name, so that a template is there whole or not at all.
        let draft = template.with_extension("draft");
        let _ = fs::remove_dir_all(&draft);
        copy_folder(&postgres.folder(), &draft, None);
        fs::rename(draft, &template).unwrap();
    }
    template
}

/// Copies a stopped server's data. The copy belongs to `owner`, or else to the caller.
fn copy_folder(from: &Path, to: &Path, owner: Option<u32>) {
    if from.is_dir() {
        fs::create_dir(to).unwrap();
        fs::set_permissions(to, from.metadata().unwrap().permissions()).unwrap();
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            copy_folder(&entry.path(), &to.join(entry.file_name()), owner);
        }
    } else {
        fs::copy(from, to).unwrap();
    }
    chown(to, owner, owner).unwrap();
}
