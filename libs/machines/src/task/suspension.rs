//! A running task that waits for its user: for an answer, or for its sandbox to be resumed.
//!
//! Its clocks stand still from the start of the wait until it has a place in its lane again.

use std::collections::VecDeque;

use holdfast_protocol::{
    Change, ErrorCode, Name, Refusal, TaskId, Timestamp,
    task::{
        self, Answer, InputAnswered, InputKind, InputOption, InputRequired, MAX_ANSWER_BYTES, NewAnswer,
        OptionKind, SettledBy,
    },
};
use serde::{Deserialize, Serialize};

/// An agent gets the answers to one form's questions together, so a form may have this many.
pub const ANSWERS_KEPT: usize = 16;

/// What an agent waits on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ask {
    /// The agent's name for it, which is the same after a reconnect.
    pub key: String,
    pub kind: InputKind,
    pub title: String,
    pub detail: Option<String>,
    pub tool: Option<String>,
    pub call: Option<String>,
    pub options: Vec<InputOption>,
    pub takes_text: bool,
}

/// What a template does about a tool's permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    Ask,
    Allow,
    Refuse,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Suspension {
    pub since: Timestamp,
    /// Each stage of the wait has its time from here.
    pub changed_at: Timestamp,
    /// With the agent's key for it.
    pub input: Option<(String, task::Input)>,
    pub paused_at: Option<Timestamp>,
    pub claim: Claim,
}

/// Its claim on a place in its lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Claim {
    Held,
    GivenUp,
    Asked,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Inputs {
    pub count: u32,
    /// The latest, by the agent's keys. A runner hands them over at each connection, and the agent takes each once.
    pub answers: VecDeque<(String, Answer)>,
}

impl Suspension {
    pub fn new(since: Timestamp) -> Self {
        Self { since, changed_at: since, input: None, paused_at: None, claim: Claim::Held }
    }

    pub fn waits_for_user(&self) -> bool {
        self.input.is_some() || self.paused_at.is_some()
    }

    pub fn ask(&mut self, id: TaskId, inputs: &mut Inputs, ask: Ask, expires_at: Timestamp) -> Change {
        let Ask { key, kind, title, detail, tool, call, options, takes_text } = ask;
        inputs.count += 1;
        let input = task::Input {
            id: inputs.count.to_string(),
            kind,
            title,
            detail,
            tool,
            call,
            options,
            takes_text,
            expires_at,
        };
        self.input = Some((key, input.clone()));
        Change::InputRequired(InputRequired { id, input })
    }

    pub fn settle(&mut self, id: TaskId, inputs: &mut Inputs, mut answer: Answer) -> Option<Change> {
        let (key, input) = self.input.take()?;
        if answer.settled_by != SettledBy::Withdrawn {
            if answer.option.is_none() && answer.text.is_none() {
                answer.option = input.option_of_kind(OptionKind::RejectOnce).map(|option| option.id.clone());
            }
            inputs.answers.push_back((key, answer.clone()));
            inputs.answers.drain(..inputs.answers.len().saturating_sub(ANSWERS_KEPT));
        }
        Some(Change::InputAnswered(InputAnswered { id, input, answer }))
    }
}

impl Rule {
    /// `None` if a person has to be asked.
    pub(super) fn answer(self, ask: &Ask) -> Option<Answer> {
        let refusal = Answer::none(SettledBy::Template);
        match (self, ask.kind) {
            (Self::Refuse, _) => Some(refusal),
            (Self::Allow, InputKind::Permission) => {
                let allow = ask.options.iter().find(|option| option.kind == OptionKind::AllowOnce)?;
                Some(Answer { option: Some(allow.id.clone()), ..refusal })
            }
            _ => None,
        }
    }
}

pub fn check_answer(
    input: &task::Input,
    NewAnswer { option, text }: NewAnswer,
    by: &Name,
) -> Result<Answer, Refusal> {
    let ids = Vec::from_iter(input.options.iter().map(|option| &option.id));
    let problem = match (&option, &text) {
        (Some(id), None) if ids.contains(&id) => None,
        (None, Some(text)) if input.takes_text => {
            (text.trim().is_empty() || text.len() > MAX_ANSWER_BYTES || text.contains('\0'))
                .then(|| format!("`text` is 1 to {MAX_ANSWER_BYTES} bytes, with no NUL"))
        }
        _ if input.takes_text => Some(format!("give either `text`, or an `option` of {ids:?}")),
        _ => Some(format!("give an `option` of {ids:?}")),
    };
    match problem {
        Some(problem) => Err(Refusal::new(ErrorCode::InvalidRequest, problem)),
        None => Ok(Answer { option, text, settled_by: SettledBy::User, by: Some(by.clone()) }),
    }
}
