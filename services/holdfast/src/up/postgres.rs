//! A private Postgres cluster.

use std::{
    fs,
    os::unix::fs::{MetadataExt, chown},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::ensure;
use aws_lc_rs::{digest, hmac};
use base64::{Engine, prelude::BASE64_STANDARD};

use super::{
    folder::{Folder, make_private_dir, remove_if_there, write_private},
    port::Port,
    process::{OtherUser, Slot, Spec, Tier, find_program},
};

const NAME: &str = "postgres";
const NOBODY: u32 = 65534;

/// The folder with the programs: of the version that made the data, or else of the newest.
pub fn find(folder: &Folder) -> Option<PathBuf> {
    let debian = |version: u32| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin"));
    let made_by = fs::read_to_string(folder.path.join("postgres/data/PG_VERSION")).ok();
    let made_by = made_by.and_then(|version| version.trim().parse().ok());
    let on_path =
        find_program("initdb").and_then(|initdb| Some(initdb.canonicalize().ok()?.parent()?.to_owned()));
    let candidates = made_by.map(debian).into_iter().chain(on_path).chain((14..100).rev().map(debian));
    candidates.into_iter().find(|programs| programs.join("initdb").is_file())
}

pub async fn prepare(folder: &Folder, programs: &Path, port: &Port) -> anyhow::Result<Spec> {
    let home = folder.path.join(NAME);
    make_private_dir(&home)?;
    let other_user = rustix::process::geteuid().is_root().then(|| unprivileged_owner(&home)).transpose()?;
    let seen_as = if other_user.is_some() { Path::new(OtherUser::HOME) } else { &home };
    let spec = |program: &str, data: &str| {
        let mut spec =
            Spec::new(NAME, Tier::Server, programs.join(program)).args(["-D"]).args([seen_as.join(data)]);
        spec.other_user = other_user.clone();
        spec
    };

    // Made under another name, so that a cluster is there whole or not at all.
    if !home.join("data").exists() {
        let password = home.join("password");
        remove_if_there(&home.join("draft"))?;
        write_private(&password, &unstretched_verifier(&folder.secrets.postgres_password))?;
        chown(&password, other_user.as_ref().map(|user| user.uid), None)?;
        let options =
            ["--username=holdfast", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--pwfile"];
        let initdb = spec("initdb", "draft").args(options).args([seen_as.join("password")]);

        let slot = Slot::new(&folder.run(), &folder.logs(), NAME.into());
        let made = slot.spawn(&initdb).await?.wait().await?;
        ensure!(made.success(), "cannot make the database. {}", slot.last_words());
        fs::remove_file(password)?;
        fs::rename(home.join("draft"), home.join("data"))?;
    }

    let address = port.address();
    let listen = [format!("--listen_addresses={}", address.ip()), format!("--port={}", address.port())];
    let mut server =
        spec("postgres", "data").args(listen).args(["--unix_socket_directories=", "--max_connections=400"]);
    server.leftover = Some(home.join("data/postmaster.pid"));
    Ok(server)
}

/// What Postgres stores for a password (RFC 5803), with one round of hashing instead of its 4,096.
///
/// Rounds slow a guesser, and 256 random bits cannot be guessed. They also slow each of the thirty
/// logins at a start, which on a busy machine then outlast the pool's timeout.
fn unstretched_verifier(password: &str) -> String {
    let sign = |key: &[u8], text: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text);
    let salt: [u8; 16] = rand::random();
    let salted = sign(password.as_bytes(), &[&salt[..], &1u32.to_be_bytes()].concat());
    let stored_key = digest::digest(&digest::SHA256, sign(salted.as_ref(), b"Client Key").as_ref());
    let server_key = sign(salted.as_ref(), b"Server Key");
    let [salt, stored_key, server_key] =
        [&salt, stored_key.as_ref(), server_key.as_ref()].map(|bytes| BASE64_STANDARD.encode(bytes));
    format!("SCRAM-SHA-256$1:{salt}${stored_key}:{server_key}")
}

/// Postgres refuses to run as root. It runs as the owner of its folder, else as `postgres`, else as `nobody`.
fn unprivileged_owner(home: &Path) -> anyhow::Result<OtherUser> {
    let id = |which| -> Option<u32> {
        String::from_utf8(Command::new("id").args([which, NAME]).output().ok()?.stdout)
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    let owner = fs::metadata(home)?;
    let (uid, gid) = match owner.uid() {
        0 => id("-u").zip(id("-g")).unwrap_or((NOBODY, NOBODY)),
        uid => (uid, owner.gid()),
    };
    chown(home, Some(uid), Some(gid))?;
    Ok(OtherUser { uid, gid, home: home.to_owned() })
}
