//! An input: a permission or a question that an agent waits on.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Name, TaskId, Timestamp, named_enum};

pub const MAX_ANSWER_BYTES: usize = 8 << 10;

named_enum! {
    InputKind {
        Permission = "permission",
        Question = "question",
    }
}

named_enum! {
    OptionKind {
        AllowOnce = "allow_once",
        /// The agent remembers it, for as long as it chooses.
        AllowAlways = "allow_always",
        RejectOnce = "reject_once",
        RejectAlways = "reject_always",
        /// One of a question's answers.
        Choice = "choice",
    }
}

named_enum! {
    /// What settled an input.
    SettledBy {
        User = "user",
        /// The template's `permissions`.
        Template = "template",
        /// Nobody answered in time, so it was refused.
        Deadline = "deadline",
        /// The task or its agent ended first.
        Withdrawn = "withdrawn",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Input {
    pub id: String,
    pub kind: InputKind,
    pub title: String,
    /// What exactly it wants to do, such as the command or the diff.
    pub detail: Option<String>,
    /// For a permission, the name that a template's `permissions` go by.
    pub tool: Option<String>,
    /// The tool call that waits for it.
    pub call: Option<String>,
    /// Ids differ between agents, so a program should choose by kind.
    pub options: Vec<InputOption>,
    /// Whether `text` will do as the answer. For a permission, that refuses it and tells the agent why.
    pub takes_text: bool,
    pub expires_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct InputOption {
    pub id: String,
    pub label: String,
    pub kind: OptionKind,
}

/// One of the two.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAnswer {
    /// An option's id.
    pub option: Option<String>,
    pub text: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Answer {
    pub option: Option<String>,
    pub text: Option<String>,
    pub settled_by: SettledBy,
    /// The user who answered.
    pub by: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct InputRecord {
    #[serde(flatten)]
    pub input: Input,
    pub answer: Option<Answer>,
}

/// The `data` of `task.input_required`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct InputRequired {
    pub id: TaskId,
    pub input: Input,
}

/// The `data` of `task.input_answered`. Every input gets one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct InputAnswered {
    pub id: TaskId,
    pub input: Input,
    #[serde(flatten)]
    pub answer: Answer,
}

impl Input {
    pub fn option_of_kind(&self, kind: OptionKind) -> Option<&InputOption> {
        self.options.iter().find(|option| option.kind == kind)
    }
}

impl Answer {
    /// With neither an option nor text, which refuses.
    pub fn none(settled_by: SettledBy) -> Self {
        Self { option: None, text: None, settled_by, by: None }
    }
}
