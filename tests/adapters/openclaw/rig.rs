//! One way to steer a turn on either gateway.

use std::time::Duration;

use holdfast_agent::{Agent, Delivery, Ending, Error, Turn, Update, Verdict};
use holdfast_doubles::{
    model::{Model, Script},
    openclaw::Double,
};
use holdfast_openclaw::{Config, OpenClaw};
use tokio::{sync::watch, task::JoinHandle, time::timeout};
use uuid::Uuid;

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Rig<'a> {
    pub config: Config,
    backend: Backend<'a>,
}

pub enum Backend<'a> {
    Model(&'a Model),
    Double(&'a Double),
}

pub struct ScriptedTurn<'a> {
    pub turn: Turn,
    config: Config,
    responder: Responder<'a>,
}

enum Responder<'a> {
    Script(Script),
    Double(&'a Double),
}

/// A call of `follow`, which is dropped with this.
pub struct Following {
    updates: watch::Receiver<Vec<Update>>,
    call: JoinHandle<Result<Ending, Error>>,
}

impl<'a> Rig<'a> {
    pub fn new(url: String, token: String, backend: Backend<'a>) -> Self {
        Self {
            config: Config { url, token: Some(token), agent: "main".into(), device_seed: [7; 32] },
            backend,
        }
    }

    /// A turn in a conversation of its own.
    pub async fn turn(&self) -> ScriptedTurn<'a> {
        let session = Uuid::new_v4().simple().to_string();
        self.turn_in(&OpenClaw::new(self.config.clone()).conversation(&session, None).await.unwrap())
    }

    pub fn turn_in(&self, conversation: &str) -> ScriptedTurn<'a> {
        let (key, prompt) = (Uuid::now_v7().simple().to_string(), format!("Answer {}", Uuid::new_v4()));
        let responder = match self.backend {
            Backend::Model(model) => Responder::Script(model.script(&prompt)),
            Backend::Double(double) => Responder::Double(double),
        };
        let (conversation, budget) = (conversation.into(), Duration::from_secs(600));
        let turn =
            Turn { key, conversation, prompt, budget, delivery: Delivery::NeverSent, ..Turn::default() };
        ScriptedTurn { turn, config: self.config.clone(), responder }
    }
}

impl ScriptedTurn<'_> {
    pub fn agent(&self) -> OpenClaw {
        OpenClaw::new(self.config.clone())
    }

    pub fn follow(&self, delivery: Delivery) -> Following {
        let (agent, turn) = (self.agent(), Turn { delivery, ..self.turn.clone() });
        let (seen, updates) = watch::channel(Vec::new());
        let report = move |update| seen.send_modify(|seen| seen.push(update));
        Following { updates, call: tokio::spawn(async move { agent.follow(&turn, &report).await }) }
    }

    /// Sends the prompt, and waits until the answer has begun with `text`.
    pub async fn begin(&self, text: &str) -> Following {
        let mut following = self.follow(Delivery::NeverSent);
        self.say(text);
        following.hears(text).await;
        following
    }

    pub fn say(&self, text: &str) -> &Self {
        match &self.responder {
            Responder::Script(script) => _ = script.say(text),
            Responder::Double(double) => double.say(&self.turn.prompt, text),
        }
        self
    }

    pub fn finish(&self) {
        match &self.responder {
            Responder::Script(script) => _ = script.finish(),
            Responder::Double(double) => double.finish(&self.turn.prompt),
        }
    }

    pub fn refuse(&self) {
        match &self.responder {
            Responder::Script(script) => _ = script.refuse(400, "no such parameter"),
            Responder::Double(double) => double.fail(&self.turn.prompt, "LLM request failed"),
        }
    }

    pub fn times_asked(&self) -> usize {
        match &self.responder {
            Responder::Script(script) => script.requests().len(),
            Responder::Double(double) => {
                double.prompts().iter().filter(|it| **it == self.turn.prompt).count()
            }
        }
    }

    pub fn script(&self) -> &Script {
        let Responder::Script(script) = &self.responder else { panic!("the double has no model") };
        script
    }
}

impl Following {
    pub async fn until(&mut self, reached: impl Fn(&[Update]) -> bool) {
        let waited =
            timeout(PATIENCE, self.updates.wait_for(|seen| reached(seen))).await.map(|it| it.is_ok());
        match waited {
            Ok(true) => {}
            Ok(false) => panic!("follow returned early: {:?}", self.result().await),
            Err(_) => panic!("waited in vain after {:?}", self.updates()),
        }
    }

    pub async fn hears(&mut self, text: &str) {
        self.until(|seen| seen.contains(&Update::Text(text.into()))).await;
    }

    pub async fn result(&mut self) -> Result<Ending, Error> {
        timeout(PATIENCE, &mut self.call).await.unwrap().unwrap()
    }

    pub async fn ending(&mut self) -> Ending {
        self.result().await.unwrap()
    }

    /// All but `Contact`.
    pub fn updates(&self) -> Vec<Update> {
        self.updates.borrow().iter().filter(|update| **update != Update::Contact).cloned().collect()
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        self.call.abort();
    }
}

pub fn completed(text: &str) -> Ending {
    Ending { verdict: Verdict::Completed, text: text.into() }
}
