//! The stack's own NATS, Redis and Postgres: on loopback, and each behind a password.

use std::path::PathBuf;

use anyhow::bail;

use super::{
    folder::{Folder, write_private},
    nats,
    port::Port,
    postgres,
    process::{Spec, Tier, find_program},
};

const HOW_TO_INSTALL: &str = "\
  Debian, Ubuntu:  sudo apt-get install nats-server redis-server postgresql
  macOS:           brew install nats-server redis postgresql
  Elsewhere:       put nats-server 2.9.10+, redis-server 6+ and PostgreSQL 14+ on PATH";

struct Server {
    spec: Spec,
    url: String,
    _port: Port,
}

pub struct Servers {
    nats: Server,
    redis: Server,
    postgres: Server,
}

impl Servers {
    /// Finds the programs, writes their settings, and makes the database if there is none.
    pub async fn prepare(folder: &Folder, nats_sync: &str) -> anyhow::Result<Self> {
        let found = (nats::Program::find(), find_program("redis-server"), postgres::find(folder));
        let (Some(nats), Some(redis), Some(postgres)) = found else {
            let wanted = [
                ("nats-server", found.0.is_some()),
                ("redis-server", found.1.is_some()),
                ("PostgreSQL", found.2.is_some()),
            ];
            let missing: Vec<_> =
                wanted.iter().filter(|(_, is_there)| !is_there).map(|(name, _)| *name).collect();
            bail!("cannot find {}. To install what `up` needs:\n  {HOW_TO_INSTALL}", missing.join(" or "));
        };
        let port = Port::any()?;
        let url = format!(
            "postgres://holdfast:{}@{}/postgres?sslmode=disable",
            folder.secrets.postgres_password,
            port.address()
        );
        let spec = postgres::prepare(folder, &postgres, &port).await?;
        Ok(Self {
            nats: nats_server(folder, &nats, nats_sync)?,
            redis: redis_server(folder, redis)?,
            postgres: Server { spec, url, _port: port },
        })
    }

    fn all(&self) -> [&Server; 3] {
        [&self.nats, &self.redis, &self.postgres]
    }

    pub fn specs(&self) -> [Spec; 3] {
        self.all().map(|server| server.spec.clone())
    }

    /// By the name of each server's section in the settings.
    pub fn urls(&self) -> [(&'static str, String); 3] {
        self.all().map(|server| (server.spec.name, server.url.clone()))
    }

    /// Each service has a user of its own name.
    pub fn nats_url(&self, user: &str) -> String {
        self.nats.url.replacen("holdfast", user, 1)
    }

    pub fn redis_url(&self) -> &str {
        &self.redis.url
    }

    pub fn postgres_url(&self) -> &str {
        &self.postgres.url
    }
}

// Passwords go in files, since any user can read a command line.

fn nats_server(folder: &Folder, program: &nats::Program, sync: &str) -> anyhow::Result<Server> {
    let port = Port::any()?;
    let url = format!("nats://holdfast:{}@{}", folder.secrets.nats_password, port.address());
    Ok(Server { spec: program.spec(folder, &port, sync)?, url, _port: port })
}

/// It saves nothing, because nothing in it is needed after a restart.
fn redis_server(folder: &Folder, program: PathBuf) -> anyhow::Result<Server> {
    let (port, password) = (Port::any()?, &folder.secrets.redis_password);
    let (address, config) = (port.address(), folder.run().join("redis.conf"));
    write_private(
        &config,
        &format!("bind {}\nport {}\nrequirepass {password}\nsave \"\"", address.ip(), address.port()),
    )?;
    let spec = Spec::new("redis", Tier::Server, program).args([config]).args(["--dir"]).args([folder.run()]);
    Ok(Server { spec, url: format!("redis://:{password}@{address}"), _port: port })
}
