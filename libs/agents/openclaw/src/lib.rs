//! Runs tasks on an OpenClaw gateway, over version 4 of its WebSocket protocol.
//!
//! The gateway replays no events, and forgets runs and their idempotency keys after some minutes or a
//! restart. Only a conversation's history lasts. So every decision is made from the history, and events
//! serve to learn sooner what it is going to say.

mod abort;
mod artifacts;
mod device;
mod event;
mod follow;
mod history;
mod link;
mod message;
mod progress;
mod turn_state;

use async_trait::async_trait;
use holdfast_agent::{Agent, Artifact, Ending, Error, Turn, Update};

use crate::{device::Device, link::Link};

type Report<'a> = &'a (dyn Fn(Update) + Send + Sync);

#[derive(Clone)]
pub struct Config {
    /// `ws://` or `wss://`.
    pub url: String,
    pub token: Option<String>,
    /// Which of the gateway's agents to talk to. Its default one is `main`.
    pub agent: String,
    /// The private key of the device identity. Only the device that started a run may abort it, so every
    /// replica needs the same one.
    pub device_seed: [u8; 32],
}

pub struct OpenClaw {
    config: Config,
    device: Device,
}

impl OpenClaw {
    /// Does not connect: each call makes a connection of its own.
    pub fn new(config: Config) -> Self {
        Self { device: Device::from_seed(&config.device_seed), config }
    }

    /// What the gateway's operator sees in the pairing request.
    pub fn device_id(&self) -> String {
        self.device.id()
    }

    /// Fails unless the gateway is there and accepts this device.
    pub async fn check_connection(&self) -> Result<(), Error> {
        self.connect("", &drop).await.map(drop)
    }

    async fn connect<'a>(&'a self, conversation: &'a str, report: Report<'a>) -> Result<Link<'a>, Error> {
        Link::open(&self.config, &self.device, conversation, report).await
    }
}

#[async_trait]
impl Agent for OpenClaw {
    async fn conversation(&self, session: &str, known: Option<&str>) -> Result<String, Error> {
        // The gateway makes a conversation on first use, and names it in lower case in its events.
        let fresh = || format!("agent:{}:holdfast-{session}", self.config.agent).to_lowercase();
        Ok(known.map_or_else(fresh, str::to_owned))
    }

    async fn follow(&self, turn: &Turn, report: &(dyn Fn(Update) + Send + Sync)) -> Result<Ending, Error> {
        follow::follow(self.connect(&turn.conversation, report).await?, turn, report).await
    }

    async fn abort(&self, turn: &Turn) -> Result<(), Error> {
        abort::abort(self.connect(&turn.conversation, &drop).await?, turn).await
    }

    async fn artifacts(&self, turn: &Turn, expected: &[String]) -> Result<Vec<Artifact>, Error> {
        let link = self.connect(&turn.conversation, &drop).await?;
        artifacts::collect(link, &self.config.agent, turn, expected).await
    }
}
