//! Images made on this machine, so that no registry is needed.
//!
//! Holdfast's come from the shipped Containerfile. One more has Debian's builds of the four servers,
//! and stands in for their official images.

use std::{ffi::OsString, fs, path::Path, process::Command};

use holdfast_tests::{binary, peers::Podman, program};

use super::{SERVICES, installed, repository, run};

pub const SERVERS: &str = "localhost/servers";
const BASE: &str = "localhost/base";

/// What the official image's entry point does, as far as the Compose file relies on it.
const POSTGRES: &str = r#"#!/bin/sh -e
export PGDATA=/var/lib/postgresql/data
chown postgres "$PGDATA" && chmod 700 "$PGDATA"
if [ ! -e "$PGDATA/PG_VERSION" ]; then
  echo "$POSTGRES_PASSWORD" >/tmp/password
  su postgres -c "BIN/initdb --no-sync -E UTF8 -U $POSTGRES_USER --pwfile /tmp/password"
  echo "CREATE DATABASE $POSTGRES_USER" | su postgres -c "BIN/postgres --single postgres"
  echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
fi
exec su postgres -c "exec BIN/postgres -h '*' -k /tmp $*"
"#;

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to.parent().unwrap()).unwrap();
    run(Command::new("cp").args(["--recursive", "--dereference", "--no-target-directory"]).args([from, to]));
}

/// Where the unpacked packages have their libraries.
pub fn library_path() -> OsString {
    let unpacked = fs::read_dir(installed("debian/usr/lib")).unwrap().map(|entry| entry.unwrap().path());
    std::env::join_paths(unpacked).unwrap()
}

fn add_libraries(root: &Path, of: &Path) {
    let listed = run(Command::new("ldd").arg(of).env("LD_LIBRARY_PATH", library_path()));
    assert!(!listed.contains("not found"), "{listed}");
    for library in listed.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new) {
        let inside =
            library.strip_prefix(installed("debian")).or_else(|_| library.strip_prefix("/")).unwrap();
        copy(library, &root.join(inside));
    }
}

fn import(podman: &Podman, root: &Path, name: &str) {
    let archive = root.with_extension("tar");
    run(Command::new("tar").arg("-C").arg(root).arg("-cf").arg(&archive).arg("."));
    podman
        .run(&[
            "import",
            "--change=ENV PATH=/usr/local/bin:/bin",
            "--change=ENV PGHOST=/tmp",
            archive.to_str().unwrap(),
            name,
        ])
        .unwrap();
}

pub fn make(podman: &Podman, scratch: &Path) {
    let (root, context) = (scratch.join("root"), scratch.join("prebuilt"));
    add_libraries(&root, &binary("holdfast"));
    import(podman, &root, BASE);

    let file = repository().join("deploy/Containerfile");
    copy(Path::new("/etc/ssl/certs/ca-certificates.crt"), &context.join("ca-certificates.crt"));
    for name in SERVICES.into_iter().chain(["holdfast"]) {
        run(Command::new("strip").arg("-o").args([context.join(name), binary(name)]));
        let arguments = [
            format!("BASE_IMAGE={BASE}"),
            format!("BUILD_IMAGE={BASE}"),
            "BINARIES=prebuilt".into(),
            format!("BINARY={name}"),
        ];
        let arguments = arguments.map(|argument| format!("--build-arg={argument}"));
        let (tag, file) = (format!("--tag=localhost/holdfast/{name}"), format!("--file={}", file.display()));
        let mut line =
            vec!["build", "--pull-never", "--layers=false", &tag, &file, context.to_str().unwrap()];
        line.extend(arguments.iter().map(String::as_str));
        podman.run(&line).unwrap();
        fs::remove_file(context.join(name)).unwrap();
    }

    copy(&installed("debian/bin/busybox"), &root.join("bin/busybox"));
    run(Command::new("chroot").arg(&root).args(["/bin/busybox", "--install", "-s", "/bin"]));
    let bin = program("initdb").canonicalize().unwrap().parent().unwrap().to_owned();
    let programs = ["nats-server", "redis-server", "redis-cli"].map(program).into_iter();
    let clients = ["pg_dump", "pg_restore", "pg_isready"].map(|name| bin.join(name));
    for from in programs.chain(clients).chain([installed("debian/usr/sbin/haproxy")]) {
        copy(&from, &root.join("usr/local/bin").join(from.file_name().unwrap()));
        add_libraries(&root, &from);
    }
    let version = bin.parent().unwrap().file_name().unwrap();
    let own = ["initdb", "postgres", "../lib/plpgsql.so", "../lib/dict_snowball.so"]
        .map(|name| bin.join(name).canonicalize().unwrap());
    own.iter().for_each(|file| add_libraries(&root, file));
    for from in own
        .into_iter()
        .chain([Path::new("/usr/share/postgresql").join(version), "/usr/share/zoneinfo/UTC".into()])
    {
        copy(&from, &root.join(from.strip_prefix("/").unwrap()));
    }
    fs::write(root.join("usr/local/bin/postgres"), POSTGRES.replace("BIN", bin.to_str().unwrap())).unwrap();
    let finish = "mkdir -p etc data var/lib/postgresql/data && mkdir -m 1777 tmp && chmod +x usr/local/bin/* \
                  && printf 'root:x:0:0::/:/bin/sh\\npostgres:x:70:70::/:/bin/sh\\n' >etc/passwd && printf 'root:x:0:\\npostgres:x:70:\\n' >etc/group";
    run(Command::new("sh").args(["-c", finish]).current_dir(&root));
    import(podman, &root, SERVERS);
}
