//! Permissions and questions: finding what a turn waits on, and handing over the answers.

use holdfast_agent::{ANSWERS_KEPT, Ask, Error, Turn};
use holdfast_protocol::task::{Answer, InputKind, InputOption, OptionKind};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::http::Server;
use crate::wire::Session;

/// How deep subagents may have subagents of their own.
const MAX_ANCESTORS: usize = 8;
/// A bare refusal would end the turn. With these words the model goes on.
const REFUSED: &str = "This is not allowed.";
const UNANSWERED: &str = "(The user did not answer.)";

#[derive(Deserialize)]
struct Request {
    id: String,
    #[serde(rename = "sessionID")]
    session: String,
    tool: Option<Caller>,
    permission: Option<String>,
    #[serde(default)]
    patterns: Vec<String>,
    #[serde(default)]
    metadata: Value,
    #[serde(default)]
    questions: Vec<Question>,
}

#[derive(Deserialize)]
struct Caller {
    #[serde(rename = "callID")]
    call: String,
}

#[derive(Deserialize)]
struct Question {
    question: String,
    #[serde(default)]
    options: Vec<Choice>,
    custom: Option<bool>,
}

#[derive(Deserialize)]
struct Choice {
    label: String,
    description: Option<String>,
}

/// Answers all that `turn` has answers for. Returns what is left to ask, with the model's id of its call.
pub async fn answer_or_ask(server: &Server, turn: &Turn) -> Result<Option<Ask>, Error> {
    for kind in ["permission", "question"] {
        for request in server.get(&[kind]).json_if_found::<Vec<Request>>().await?.unwrap_or_default() {
            if !belongs_to(server, &request.session, turn).await? {
                continue;
            }
            match request.reply(turn)? {
                // It is 404 if someone has answered through the proxy meanwhile.
                Ok(reply) => {
                    drop(server.post(&[kind, &request.id, "reply"], &reply).json_if_found::<Value>().await?)
                }
                Err(ask) => return Ok(Some(*ask)),
            }
        }
    }
    Ok(None)
}

async fn belongs_to(server: &Server, session: &str, turn: &Turn) -> Result<bool, Error> {
    let mut session = Some(session.to_owned());
    for _ in 0..MAX_ANCESTORS {
        let Some(id) = session.as_ref().filter(|id| **id != turn.conversation) else { break };
        session = server.get(&["session", id]).json_if_found::<Session>().await?.and_then(|it| it.parent);
    }
    Ok(session.as_ref() == Some(&turn.conversation))
}

impl Request {
    fn reply(&self, turn: &Turn) -> Result<Result<Value, Box<Ask>>, Error> {
        // A longer key would be cut, and its answer never found.
        if self.questions.len() > ANSWERS_KEPT || self.id.len() > 128 {
            return Err(Error::Unusable(format!(
                "it asks more than {ANSWERS_KEPT} questions at once, or under too long an id"
            )));
        }
        if let Some(tool) = &self.permission {
            return Ok(match turn.answer(&self.id) {
                Some(Answer { option: Some(reply), .. }) if reply != "reject" => {
                    Ok(json!({ "reply": reply }))
                }
                Some(Answer { text, .. }) => {
                    Ok(json!({ "reply": "reject", "message": text.as_deref().unwrap_or(REFUSED) }))
                }
                None => Err(self.permission(tool).into()),
            });
        }
        let answers = self.questions.iter().enumerate().map(|(number, question)| {
            let key = format!("{}/{number}", self.id);
            let Some(Answer { option, text, .. }) = turn.answer(&key) else {
                return Err(self.question(key, question).into());
            };
            let chosen = option
                .as_ref()
                .and_then(|id| question.options.get(id.parse::<usize>().ok()?.checked_sub(1)?));
            Ok([chosen.map(|choice| &choice.label).or(text.as_ref()).map_or(UNANSWERED, String::as_str)])
        });
        Ok(answers.collect::<Result<Vec<_>, _>>().map(|answers| json!({ "answers": answers })))
    }

    fn permission(&self, tool: &str) -> Ask {
        let options = [
            ("once", "Allow once", OptionKind::AllowOnce),
            ("always", "Always allow", OptionKind::AllowAlways),
            ("reject", "Refuse", OptionKind::RejectOnce),
        ];
        Ask {
            key: self.id.clone(),
            kind: InputKind::Permission,
            title: format!("{tool}: {}", self.patterns.join(", ")),
            detail: ["command", "diff", "url"]
                .into_iter()
                .find_map(|field| self.metadata[field].as_str())
                .map(Into::into),
            tool: Some(tool.into()),
            call: self.tool.as_ref().map(|it| it.call.clone()),
            options: options
                .map(|(id, label, kind)| InputOption { id: id.into(), label: label.into(), kind })
                .into(),
            takes_text: true,
        }
    }

    fn question(&self, key: String, Question { question, options, custom }: &Question) -> Ask {
        let option = |(choice, number): (&Choice, usize)| InputOption {
            id: number.to_string(),
            label: choice.label.clone(),
            kind: OptionKind::Choice,
        };
        let meanings = options
            .iter()
            .filter_map(|choice| Some(format!("{}: {}", choice.label, choice.description.as_ref()?)));
        Ask {
            key,
            kind: InputKind::Question,
            title: question.clone(),
            detail: meanings.reduce(|all, meaning| format!("{all}\n{meaning}")),
            tool: None,
            call: self.tool.as_ref().map(|it| it.call.clone()),
            options: options.iter().zip(1..).map(option).collect(),
            takes_text: *custom != Some(false),
        }
    }
}
