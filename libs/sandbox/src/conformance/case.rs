//! The moves that the cases are made of.

use std::fmt::Debug;

use anyhow::{Result, ensure};
use reqwest::Client;

use super::{Counter, eventually};
use crate::{Endpoints, Error, Method, Observed, Provider, SandboxName, SnapshotName, Spec};

pub struct Case<'a> {
    pub provider: &'a dyn Provider,
    pub spec: &'a Spec,
    pub http: &'a Client,
    pub prefix: String,
}

impl Case<'_> {
    /// This case's sandboxes and snapshots.
    pub async fn listed(&self) -> Result<(Vec<SandboxName>, Vec<SnapshotName>)> {
        super::listed(self.provider, &self.prefix).await
    }

    pub fn sandbox(&self, name: &str) -> Result<SandboxName> {
        Ok(SandboxName::new(format!("{}{name}", self.prefix))?)
    }

    pub fn snapshot(&self, name: &str) -> Result<SnapshotName> {
        Ok(SnapshotName::new(format!("{}{name}", self.prefix))?)
    }

    pub async fn connect(&self, endpoints: &Endpoints) -> Result<Counter> {
        Counter::connect_with(self.http, endpoints).await
    }

    pub async fn start(&self, name: &str, from: Option<&SnapshotName>) -> Result<(SandboxName, Counter)> {
        let name = self.sandbox(name)?;
        let counter = self.connect(&self.provider.create(&name, self.spec, from).await?).await?;
        Ok((name, counter))
    }

    pub async fn expect_state(&self, name: &SandboxName, expected: Observed) -> Result<()> {
        expect("the state", self.provider.inspect(name).await?, expected)
    }

    /// Leaves the sandbox exited. Where a command is started again, it must find its files, and is then halted.
    pub async fn exit(&self, name: &SandboxName, counter: &Counter) -> Result<()> {
        let note = counter.get("files/note").await?;
        counter.exit().await?;
        if self.provider.capabilities().revives {
            eventually("the command to be started again", || async { Ok(counter.next().await? == 1) })
                .await?;
            expect_answer(counter, "files/note", note.as_deref()).await?;
            self.provider.halt(name).await?;
        }
        eventually("the exit", || async { Ok(self.provider.inspect(name).await? == Observed::Exited) }).await
    }

    /// Freezes it if the provider can, and holds the provider to its word on that.
    pub async fn freeze_if_offered(&self, name: &SandboxName) -> crate::Result<()> {
        match (self.provider.freeze(name).await, self.provider.capabilities().offers(Method::Pause)) {
            (Err(Error::Unsupported(_)), false) => Ok(()),
            (Err(Error::Unsupported(_)), true) | (_, false) => Err(Error::Failed(
                "freeze and the capabilities disagree on whether a pause is offered".into(),
            )),
            (outcome, true) => outcome,
        }
    }

    /// Checkpoints, and holds the provider to its word on whether it can.
    pub async fn checkpoint(&self, name: &SandboxName) -> Result<()> {
        let outcome = self.provider.checkpoint(name).await;
        let is_supported = !matches!(outcome, Err(Error::Unsupported(_)));
        expect(
            "whether memory is offered",
            self.provider.capabilities().offers(Method::Memory),
            is_supported,
        )?;
        Ok(outcome?)
    }
}

pub fn expect<T: PartialEq + Debug>(what: &str, actual: T, expected: T) -> Result<()> {
    ensure!(actual == expected, "{what} is {actual:?}, not {expected:?}");
    Ok(())
}

pub fn expect_not_found<T: Debug>(call: &str, outcome: crate::Result<T>) -> Result<()> {
    ensure!(matches!(outcome, Err(Error::NotFound(_))), "{call} gave {outcome:?}, not NotFound");
    Ok(())
}

pub async fn expect_answer(counter: &Counter, path: &str, expected: Option<&str>) -> Result<()> {
    expect(path, counter.get(path).await?.as_deref(), expected)
}
