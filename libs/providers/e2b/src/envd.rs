//! The command of a sandbox, run through E2B's daemon, which speaks Connect RPC in JSON.
//!
//! An E2B template can have a start command of its own, but that runs when the template is built, and so
//! could be given neither the session's token nor the agent's password.

use std::{collections::BTreeMap, time::Duration};

use holdfast_sandbox::{Error, Result, Spec, cloud::quote, owner::Owner};
use reqwest::{RequestBuilder, Response};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use super::{
    api::{Access, Api},
    http,
};

const PORT: u16 = 49983;
const TAG_PREFIX: &str = "holdfast:";
const NO_SUCH_PROGRAM: i32 = 127;
/// The flag of the last message in a stream.
const END_OF_STREAM: u8 = 2;
const EXIT_POLL: Duration = Duration::from_millis(20);

/// Makes the process lead a group, if it does not already, so that all its children can be ended.
const LEAD: &str = r#"kill -s 0 -- "-$$" 2>/dev/null || set -- setsid "$@"; exec "$@""#;
/// The daemon starts whatever it is told to, however often. The lock lets only one of those run.
const RUN: &str = r#"command -v flock >/dev/null && command -v "$1" >/dev/null || exit 127
echo started
at=${TMPDIR:-/tmp}/holdfast-$0
flock -n -o "$at.lock" "$@" >>"$at.log" 2>&1
kill -s KILL 0"#;
/// An upload has no mode, and cannot replace the guest that a snapshot has left running.
const RUN_GUEST: &str = r#"at=$HOME/.holdfast/guest
chmod +x "$at.new" 2>/dev/null && mv -f "$at.new" "$at"
exec "$at" run "$@""#;
/// From the user's home.
const GUEST_UPLOAD: &str = ".holdfast/guest.new";
/// The guest's commands have groups of their own. It waits a moment for the group to go, so that its ports are free.
const KILL: &str = r#"kill_below() {
  kill -s STOP "$1"
  for child in $(grep -ls "^PPid:.$1\$" /proc/[0-9]*/status | cut -d/ -f3); do kill_below "$child"; done
  [ "$1" = "$0" ] || kill -s KILL "$1"
}
kill_below "$0"
kill -s KILL -- "-$0" "$0"
n=0; while [ $((n += 1)) -le 100 ] && kill -s 0 -- "-$0"; do sleep 0.02; done"#;

pub struct Envd<'a> {
    pub api: &'a Api,
    pub access: &'a Access,
    pub owner: &'a Owner,
}

#[derive(Deserialize)]
struct Process {
    pid: u32,
    #[serde(default)]
    tag: String,
}

#[derive(Default, Deserialize)]
struct Event {
    data: Option<IgnoredAny>,
    end: Option<End>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct End {
    #[serde(default)]
    exit_code: i32,
}

impl Envd<'_> {
    pub async fn is_running(&self) -> Result<bool> {
        Ok(self.commands().await?.iter().any(|process| process.tag == self.tag()))
    }

    /// Starts the command unless it runs. A snapshot has memory too, so its source's command is ended first.
    /// `env` adds to the sandbox's own variables.
    pub async fn start(
        &self,
        command: &[String],
        has_guest: bool,
        env: &BTreeMap<String, String>,
    ) -> Result<()> {
        let tag = self.tag();
        if self.end_where(|process| process.tag != tag).await? {
            return Ok(());
        }
        if has_guest {
            self.upload(GUEST_UPLOAD, holdfast_guest_binary::EXECUTABLE).await?;
        }
        let wrapper = ["-c", LEAD, "sh", "/bin/sh", "-c", RUN, self.owner.name()];
        let arguments = Vec::from_iter(wrapper.into_iter().chain(command.iter().map(String::as_str)));
        match self.shell(&arguments, env, Some(&tag), |event| event.data.is_some()).await? {
            None => Ok(()),
            Some(NO_SUCH_PROGRAM) => Err(Error::Invalid(format!(
                "the E2B template lacks {:?}, flock or setsid",
                command.first().map_or("", String::as_str)
            ))),
            Some(code) => Err(Error::Failed(format!("the shell in {} exited with {code}", self.owner))),
        }
    }

    /// As a form, which every version of the daemon takes.
    async fn upload(&self, path: &str, content: &[u8]) -> Result<()> {
        let boundary = format!("{:032x}", rand::random::<u128>());
        let head = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"{path}\"\r\n\r\n"
        );
        let form = [head.as_bytes(), content, format!("\r\n--{boundary}--\r\n").as_bytes()].concat();
        let request = self.request("files").query(&[("path", path)]).body(form);
        let request = request.header("content-type", format!("multipart/form-data; boundary={boundary}"));
        self.send("upload the guest", request).await.map(drop)
    }

    pub async fn stop(&self) -> Result<()> {
        self.end_where(|_| true).await.map(drop)
    }

    /// True if any command of ours is left.
    async fn end_where(&self, doomed: impl Fn(&Process) -> bool) -> Result<bool> {
        loop {
            let commands = self.commands().await?;
            let Some(process) = commands.iter().find(|process| doomed(process)) else {
                return Ok(!commands.is_empty());
            };
            self.shell(&["-c", KILL, &process.pid.to_string()], &BTreeMap::new(), None, |_| false).await?;
            tokio::time::sleep(EXIT_POLL).await;
        }
    }

    fn tag(&self) -> String {
        format!("{TAG_PREFIX}{}", self.owner.name())
    }

    async fn commands(&self) -> Result<Vec<Process>> {
        #[derive(Deserialize)]
        struct Listing {
            #[serde(default)]
            processes: Vec<Process>,
        }

        let response =
            self.send("list processes", self.request("process.Process/List").json(&json!({}))).await?;
        let Listing { mut processes } = http::json("list processes", response).await?;
        processes.retain(|process| process.tag.starts_with(TAG_PREFIX) && process.pid > 1);
        Ok(processes)
    }

    /// Follows a shell until it exits, which gives its code, or until `enough`. It runs on without us.
    async fn shell(
        &self,
        arguments: &[&str],
        env: &BTreeMap<String, String>,
        tag: Option<&str>,
        enough: fn(&Event) -> bool,
    ) -> Result<Option<i32>> {
        #[derive(Deserialize)]
        struct Message {
            #[serde(default)]
            event: Event,
        }

        const WHAT: &str = "start process";
        let process = json!({ "cmd": "/bin/sh", "args": arguments, "envs": env });
        let message = json!({ "process": process, "tag": tag, "stdin": false }).to_string().into_bytes();
        let length =
            u32::try_from(message.len()).map_err(|_| Error::Invalid("the command is too long".into()))?;
        let request =
            self.request("process.Process/Start").header("content-type", "application/connect+json");
        let mut response =
            self.send(WHAT, request.body([&[0], &length.to_be_bytes()[..], &message].concat())).await?;

        let mut stream = Vec::new();
        while http::read_more(WHAT, &mut response, &mut stream).await? {
            while let Some((flags, message)) = take_message(&mut stream) {
                if flags & END_OF_STREAM != 0 {
                    let said = quote(&String::from_utf8_lossy(&message), env.values().map(String::as_str));
                    return Err(Error::Unavailable(format!("E2B's daemon did not start a shell: {said}")));
                }
                match http::parse::<Message>(WHAT, &message)?.event {
                    Event { end: Some(end), .. } => return Ok(Some(end.exit_code)),
                    event if enough(&event) => return Ok(None),
                    _ => {}
                }
            }
        }
        Err(Error::Unavailable("E2B's daemon broke off".into()))
    }

    fn request(&self, path: &str) -> RequestBuilder {
        let request =
            self.api.endpoint(self.access, PORT).request(&self.api.http.client, reqwest::Method::POST, path);
        let token = self.access.envd_access_token.as_deref().unwrap_or_default();
        request.header("x-access-token", token).header("connect-protocol-version", "1")
    }

    async fn send(&self, what: &'static str, request: RequestBuilder) -> Result<Response> {
        let response = self.api.http.send(what, request).await?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(Error::Unavailable(format!(
                "E2B's daemon in {} answered {what} with {status}",
                self.owner
            ))),
        }
    }
}

/// What the daemon is to run for `spec`.
pub fn command_line(spec: &Spec) -> Vec<String> {
    let guest = ["/bin/sh", "-c", RUN_GUEST, "sh"].into_iter().filter(|_| spec.guest);
    guest.map(String::from).chain(spec.command.clone()).collect()
}

/// Each message is a byte of flags, a length, and that much JSON.
fn take_message(stream: &mut Vec<u8>) -> Option<(u8, Vec<u8>)> {
    let (&[flags, length @ ..], rest) = stream.split_first_chunk::<5>()?;
    let message = rest.get(..usize::try_from(u32::from_be_bytes(length)).ok()?)?.to_vec();
    stream.drain(..5 + message.len());
    Some((flags, message))
}
