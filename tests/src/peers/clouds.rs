use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use holdfast_sandbox::{Provider, cloud::Ledger};
use holdfast_sandbox_driver::ConfiguredProvider;
use holdfast_settings::{ProviderKind, Settings};
use parking_lot::Mutex;
use reqwest::Client;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::run;

/// The doubles of E2B and Modal in `doubles/`, on loopback, with real processes as their sandboxes.
///
/// Dropping it ends them all.
pub struct Clouds {
    child: Child,
    control: Mutex<Option<(ChildStdin, BufReader<ChildStdout>)>>,
    addresses: Value,
    folder: TempDir,
}

impl Clouds {
    /// The E2B template, and the Modal image, that the doubles have.
    pub const IMAGE: &str = "im-base";
    /// In every credential. The doubles take `SECRET-TEAM-N` as the team's key number N.
    pub const SECRET: &str = "hunter2";

    pub fn start() -> Result<Self> {
        let folder = TempDir::new()?;
        run(Command::new("openssl")
            .current_dir(&folder)
            .args([
                "req",
                "-x509",
                "-newkey",
                "ec",
                "-pkeyopt",
                "ec_paramgen_curve:P-256",
                "-nodes",
                "-days",
                "2",
            ])
            .args(["-keyout", "key.pem", "-out", "cert.pem", "-subj", "/CN=doubles"])
            .args(["-addext", "basicConstraints=critical,CA:FALSE"])
            .args(["-addext", "subjectAltName=DNS:*.e2b.localhost,DNS:*.modal.localhost,IP:127.0.0.1"]))?;
        let mut child = Command::new(python()?)
            .args(["-B", "-m", "clouds"])
            .arg(folder.path())
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/doubles"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let control = Mutex::new(child.stdin.take().zip(child.stdout.take().map(BufReader::new)));
        let mut clouds = Self { child, control, addresses: Value::Null, folder };
        clouds.addresses = clouds.order("addresses", json!({}))?;
        Ok(clouds)
    }

    /// Calls the method `name` of `Control`, in `tests/doubles/clouds/control.py`.
    pub fn order(&self, name: &str, arguments: Value) -> Result<Value> {
        let (mut control, mut line) = (self.control.lock(), String::new());
        let (orders, answers) = control.as_mut().context("the doubles have no pipes")?;
        writeln!(orders, "{}", json!([name, arguments]))?;
        ensure!(answers.read_line(&mut line)? > 0, "the doubles have ended");
        Ok(serde_json::from_str(&line)?)
    }

    /// The settings that lead to the doubles with the credentials `SECRET-key`, for the top of a file.
    pub fn settings(&self, key: &str) -> String {
        let (Self { addresses, .. }, secret) = (self, Self::SECRET);
        [
            format!("tls.ca_file = {}", json!(self.folder.path().join("cert.pem"))),
            format!("e2b.url = {}", addresses["e2b"]),
            format!("e2b.api_key = '{secret}-{key}'"),
            format!("modal.url = {}", addresses["modal"]),
            format!("modal.token_id = 'id-{key}'"),
            format!("modal.token_secret = '{secret}-{key}'"),
        ]
        .map(|line| format!("sandboxes.{line}\n"))
        .concat()
    }

    /// The provider named `kind` that these settings describe, and a client for its sandboxes' ports.
    pub fn provider(
        &self,
        kind: &str,
        settings: &str,
        deployment: &str,
        ledger: &Arc<dyn Ledger>,
    ) -> Result<(Box<dyn Provider>, Client)> {
        let file = tempfile::NamedTempFile::new_in(&self.folder)?;
        fs::write(&file, settings)?;
        let all = Settings::load(Some(file.path()))?.sandboxes;
        // Variables override the file, and those of whoever runs the tests could name a real cloud.
        let urls = [(&all.e2b.url, "e2b"), (&all.modal.url, "modal")];
        let is_double = |(url, name): &(&Option<reqwest::Url>, &str)| {
            url.as_ref().is_some_and(|url| self.addresses[name] == url.as_str().trim_end_matches('/'))
        };
        ensure!(urls.iter().all(is_double), "unset the HOLDFAST_SANDBOXES__ variables");
        let kind =
            ProviderKind::ALL.into_iter().find(|known| known.as_str() == kind).context("no such provider")?;
        let site =
            ConfiguredProvider::all_of(&all, kind, &deployment.parse()?, ledger)?.pop().context("no site")?;
        Ok((site.provider, all.tls.client()?.clone()))
    }
}

impl Drop for Clouds {
    fn drop(&mut self) {
        // The end of their input tells them to clean up and go.
        *self.control.get_mut() = None;
        let _ = self.child.wait();
    }
}

/// The folder of a package in `tests/doubles/clouds/requirements.txt`.
pub fn python_package(name: &str) -> Result<PathBuf> {
    Ok(run(Command::new(python()?).args(["-c", &format!("import {name}; print({name}.__path__[0])")]))?
        .into())
}

fn python() -> Result<PathBuf> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/install-doubles");
    let python = PathBuf::from(run(Command::new(script).arg("--where"))?);
    ensure!(python.is_file(), "{} is missing: run scripts/install-doubles", python.display());
    Ok(python)
}
