//! Someone who works in a sandbox now and then, and often comes back just as it falls asleep.

use std::time::Duration;

use anyhow::ensure;
use holdfast_client::protocol::{
    ErrorCode, SessionId,
    command::{Command, CommandState},
};
use holdfast_tests::Answer;
use reqwest::Method;
use serde_json::json;
use tokio::time::timeout;

use super::User;
use crate::{
    cluster::{IDLE_AFTER, retry},
    history::{self, Fact},
};

const VISITS_PER_SESSION: u32 = 12;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

pub async fn run(user: User, template: &'static str) -> anyhow::Result<()> {
    while user.goes_on() {
        let session = user.new_session(json!({ "sandbox": template })).await?;
        let mut visitor =
            Visitor { user: &user, session, keeps_memory: template == "frozen", files: Vec::new() };
        for visit in (0..VISITS_PER_SESSION).take_while(|_| user.goes_on()) {
            visitor.visit(visit).await?;
            let idle = IDLE_AFTER.as_millis() as u64;
            user.pause(if user.pick(0..2) == 0 { idle - 100..idle + 400 } else { idle..3 * idle }).await;
        }
        for &file in &visitor.files {
            visitor.read(file).await?;
        }
        visitor.read_commands().await?;
        user.client.delete_session(session).await?;
    }
    Ok(())
}

struct Visitor<'a> {
    user: &'a User,
    session: SessionId,
    keeps_memory: bool,
    /// Those whose writes were acknowledged.
    files: Vec<u32>,
}

impl Visitor<'_> {
    async fn visit(&mut self, number: u32) -> anyhow::Result<()> {
        let (user, session) = (self.user, self.session.to_string());
        if let Some(&file) = self.files.last() {
            self.read(file).await?;
        }
        let count = self.get("next").await?.body.as_u64();
        if let Some(count) = count.filter(|_| self.keeps_memory) {
            user.history.record(Fact::Counted { session: session.clone(), count });
        }
        let write = user.any_gateway().proxy(Method::PUT, &session, &format!("files/{number}"));
        if Answer::try_to(write.body(self.content(number)).timeout(REQUEST_TIMEOUT))
            .await
            .is_ok_and(|it| it.status == 200)
        {
            user.history.record(Fact::FileWritten { session, name: number.to_string() });
            self.files.push(number);
        }
        self.run_command(number).await?;
        match user.pick(0..8) {
            0..3 => self.stay().await,
            3 => self.ask("pause").await,
            4 => self.ask("snapshot").await,
            5 if !self.keeps_memory => self.ask("restart").await,
            _ => {}
        }
        Ok(())
    }

    /// It lasts long enough for a fault to strike, and its caller tries it until it has an answer.
    async fn run_command(&self, number: u32) -> anyhow::Result<()> {
        let request = json!({ "run": format!("echo {number} >>ran && sleep 0.{}", self.user.pick(0..10)) });
        let attempt = || async {
            let call = self
                .user
                .any_gateway()
                .request(Method::POST, &format!("/sessions/{}/commands", self.session));
            let answer = Answer::try_to(
                call.header("idempotency-key", number).json(&request).timeout(REQUEST_TIMEOUT),
            )
            .await?;
            ensure!(answer.status == 200, "{}", answer.body);
            Ok(serde_json::from_value::<Command>(answer.body)?.state)
        };
        let CommandState { id, exit_code, .. } =
            retry(&format!("a command in {}", self.session), attempt).await?;
        self.user.history.record(Fact::CommandEnded {
            session: self.session.to_string(),
            id: id.to_string(),
            number,
            exit_code,
        });
        Ok(())
    }

    async fn read_commands(&self) -> anyhow::Result<()> {
        let attempt = || async {
            match self.user.client.read_file(self.session, "ran").await {
                Err(error) if error.code() == Some(ErrorCode::NotFound) => Ok(String::new()),
                read => Ok(String::from_utf8_lossy(&read?).into_owned()),
            }
        };
        let ran = retry(&format!("the files of {}", self.session), attempt).await?;
        let numbers = ran.lines().map(str::parse).collect::<Result<_, _>>()?;
        self.user.history.record(Fact::CommandsRan { session: self.session.to_string(), numbers });
        Ok(())
    }

    fn content(&self, file: u32) -> String {
        format!("file {file} of {}", self.session)
    }

    /// Tries until the sandbox itself answers.
    async fn get(&self, path: &str) -> anyhow::Result<Answer> {
        let attempt = || async {
            let request = self.user.any_gateway().proxy(Method::GET, &self.session.to_string(), path);
            let answer = Answer::try_to(request.timeout(REQUEST_TIMEOUT)).await?;
            ensure!(answer.body["error"].is_null(), "{}", answer.body);
            Ok(answer)
        };
        retry(&format!("the sandbox of {}", self.session), attempt).await
    }

    async fn read(&self, file: u32) -> anyhow::Result<()> {
        let intact = self.get(&format!("files/{file}")).await?.body == self.content(file);
        self.user.history.record(Fact::FileRead {
            session: self.session.to_string(),
            name: file.to_string(),
            intact,
        });
        Ok(())
    }

    /// Keeps one answer open for longer than the idle grace, and often than the lease.
    async fn stay(&self) {
        let (session, gateway) = (self.session.to_string(), self.user.pick(0..2) as usize);
        let request = self.user.api.via(gateway).proxy(Method::GET, &session, "stay");
        let Ok(Ok(mut response)) = timeout(REQUEST_TIMEOUT, request.send()).await else { return };
        if response.status() == 200 {
            let from = history::now();
            tokio::select! {
                () = self.user.pause(3000..12_000) => {}
                () = async { while let Ok(Some(_)) = response.chunk().await {} } => {}
            }
            self.user.history.record(Fact::InUse { session, gateway: format!("ws-gateway-{gateway}"), from });
        }
    }

    /// It may fail, as on a full disk. Either way it must cost no file.
    async fn ask(&self, verb: &str) {
        let path = format!("/sessions/{}/sandbox/{verb}", self.session);
        let _ = self.user.any_gateway().request(Method::POST, &path).timeout(REQUEST_TIMEOUT).send().await;
    }
}
