//! The end of a conversation, merged from stored messages and events, and one turn's share of it.
//!
//! An event can be older than a stored message that was read before it, so nothing that has ended is ever
//! replaced by something that has not.

use std::collections::{BTreeMap, HashMap};

use holdfast_agent::{Error, MAX_TEXT_BYTES, ToolState, Verdict};
use holdfast_protocol::{
    json::PieceDecoder,
    task::{PlanEntry, Usage},
    to_json,
};

use crate::http::unexpected;
use crate::tool::Tool;
use crate::wire::{Content, Delta, Info, Message, Part};

const TEXT_SEPARATOR: &str = "\n\n";
/// Text counts twice, as deltas and then whole. The rest is room for a thousand of the largest tool calls.
const MAX_WEIGHT: usize = 32 * MAX_TEXT_BYTES;
const ENTRY_WEIGHT: usize = 512;

pub struct Transcript {
    prompt: String,
    /// In the server's order, which is by time first. That is why a prompt's id need not sort like its own.
    messages: BTreeMap<(u64, String), Info>,
    /// By message, then by an id that ascends.
    parts: HashMap<String, BTreeMap<String, Entry>>,
    /// Roughly the bytes taken in.
    weight: usize,
}

struct Entry {
    content: Content,
    /// Deltas are of use only if none was missed.
    heard_from_start: bool,
    deltas: PieceDecoder,
}

/// What the agent has done about the prompt.
pub struct Work<'a> {
    transcript: &'a Transcript,
    /// The first, and those that went on with it.
    prompts: Vec<&'a String>,
    steps: Vec<&'a Info>,
    /// A later prompt has a turn of its own, which may not have begun.
    pub has_successor: bool,
    /// The agent has gone on to that turn.
    pub is_overtaken: bool,
}

impl Transcript {
    pub fn new(prompt: String) -> Self {
        Self { prompt, messages: BTreeMap::new(), parts: HashMap::new(), weight: 0 }
    }

    pub fn prompt(&self) -> &str {
        &self.prompt
    }

    /// A prompt is stored in two writes, of which its text is the second.
    pub fn has_prompt(&self) -> bool {
        self.parts.contains_key(&self.prompt)
    }

    pub fn add_stored(&mut self, message: Message) -> Result<(), Error> {
        self.add_message(message.info)?;
        message.parts.into_iter().try_for_each(|part| self.merge(part, false))
    }

    pub fn add_message(&mut self, info: Info) -> Result<(), Error> {
        let key = (info.time.created, info.id.clone());
        match self.messages.get(&key) {
            Some(known) if known.time.completed.is_some() && info.time.completed.is_none() => return Ok(()),
            Some(_) => {}
            None => self.weigh(ENTRY_WEIGHT + info.id.len())?,
        }
        self.messages.insert(key, info);
        Ok(())
    }

    /// The event for a text that has not ended is its start.
    pub fn add_part(&mut self, part: Part) -> Result<(), Error> {
        self.merge(part, true)
    }

    pub fn add_delta(&mut self, delta: &Delta) -> Result<(), Error> {
        let entry = self.parts.get_mut(&delta.message).and_then(|parts| parts.get_mut(&delta.part));
        if let Some(Entry {
            content: Content::Text { text, ended: false, .. },
            heard_from_start: true,
            deltas,
        }) = entry
            && delta.field == "text"
        {
            let piece = deltas.decode(&delta.delta).map_err(|error| unexpected("a delta", &error))?;
            text.push_str(&piece);
            self.weigh(piece.len())?;
        }
        Ok(())
    }

    pub fn work(&self) -> Work<'_> {
        self.work_on(&self.prompt)
    }

    /// Each prompt that began a turn of its own, with its text and that turn.
    pub fn turns(&self) -> Vec<(&Info, String, Work<'_>)> {
        let mut turns: Vec<(&Info, String, Work)> = Vec::new();
        for prompt in self.messages.values().filter(|info| info.parent.is_none()) {
            if !turns.last().is_some_and(|(.., work)| work.prompts.contains(&&prompt.id)) {
                let texts = self.parts_of(prompt).filter_map(|it| {
                    if let Content::Text { text, .. } = it { Some(text.as_str()) } else { None }
                });
                turns.push((prompt, Vec::from_iter(texts).join(TEXT_SEPARATOR), self.work_on(&prompt.id)));
            }
        }
        turns
    }

    fn work_on<'a>(&'a self, prompt: &'a String) -> Work<'a> {
        let mut work = Work {
            transcript: self,
            prompts: vec![prompt],
            steps: Vec::new(),
            has_successor: false,
            is_overtaken: false,
        };
        let is_earlier = |info: &&Info| info.id != *prompt && info.parent.as_ref() != Some(prompt);
        for info in self.messages.values().skip_while(is_earlier).filter(|info| info.id != *prompt) {
            match &info.parent {
                Some(parent) if work.prompts.contains(&parent) => work.steps.push(info),
                Some(_) => work.is_overtaken |= work.has_successor,
                None if !work.has_successor && work.goes_on_with(info) => work.prompts.push(&info.id),
                None => work.has_successor = true,
            }
        }
        work
    }

    fn merge(&mut self, part: Part, is_event: bool) -> Result<(), Error> {
        let known = self.parts.get(&part.message).and_then(|parts| parts.get(&part.id));
        let is_news = known.is_none_or(|known| {
            let has_input = |content: &Content| matches!(content, Content::Tool(tool) if tool.call.detail.input.is_some());
            let tells_more = match &part.content {
                Content::Tool(_) => has_input(&part.content) && !has_input(&known.content),
                _ => is_event && !known.heard_from_start,
            };
            is_open(&known.content) && (!is_open(&part.content) || tells_more)
        });
        if is_news {
            let size = match &part.content {
                Content::Text { text, .. } => text.len(),
                Content::Tool(tool) => to_json(&(&tool.call, &tool.written, &tool.models_id)).len(),
                Content::AutoCompaction | Content::Other => 0,
            };
            self.weigh(ENTRY_WEIGHT + part.message.len() + part.id.len() + size)?;
            let entry =
                Entry { content: part.content, heard_from_start: is_event, deltas: PieceDecoder::default() };
            self.parts.entry(part.message).or_default().insert(part.id, entry);
        }
        Ok(())
    }

    fn weigh(&mut self, bytes: usize) -> Result<(), Error> {
        self.weight += bytes;
        if self.weight > MAX_WEIGHT { Err(Error::Unusable("the turn is too large".into())) } else { Ok(()) }
    }

    fn parts_of<'a>(&'a self, info: &Info) -> impl Iterator<Item = &'a Content> + use<'a> {
        self.parts.get(&info.id).into_iter().flatten().map(|(_, entry)| &entry.content)
    }
}

impl<'a> Work<'a> {
    pub fn has_begun(&self) -> bool {
        !self.steps.is_empty()
    }

    pub fn is_in_mid_step(&self) -> bool {
        self.steps.last().is_some_and(|step| step.time.completed.is_none())
    }

    /// How the last step ends the turn, if it does. Only the session's status says whether more will follow.
    pub fn verdict(&self) -> Option<Verdict> {
        let step = self.steps.last().filter(|step| step.time.completed.is_some())?;
        match &step.error {
            Some(error) => Some(error.verdict()),
            None if step.is_summary() || self.needs_another_step(step) => None,
            None if step.finish.as_deref() == Some("length") => {
                Some(Verdict::Failed("the model reached its limit on output".into()))
            }
            None => Some(Verdict::Completed),
        }
    }

    pub fn text(&self) -> String {
        self.join(false)
    }

    pub fn reasoning(&self) -> String {
        self.join(true)
    }

    fn join(&self, reasoning: bool) -> String {
        let mut texts = Vec::new();
        let mut unended = None;
        for content in self.parts() {
            if let Content::Text { text, ended, is_reasoning } = content
                && *is_reasoning == reasoning
            {
                // A text that is followed by another before it ends was dropped when the model was retried.
                unended = (!ended).then_some(text.as_str());
                texts.extend(ended.then_some(text.as_str()));
            }
        }
        texts.extend(unended);
        texts.retain(|text| !text.is_empty());
        texts.join(TEXT_SEPARATOR)
    }

    /// Each with the length of the text before it.
    pub fn tools(&self) -> impl Iterator<Item = (&'a Tool, usize)> {
        // A text ends only after the call that follows it has begun.
        let (mut ended_length, mut length) = (0, 0);
        self.parts().filter_map(move |content| match content {
            Content::Tool(tool) => Some((&**tool, length)),
            Content::Text { text, ended, is_reasoning: false } if !text.is_empty() => {
                length = ended_length + text.len() + if ended_length > 0 { TEXT_SEPARATOR.len() } else { 0 };
                if *ended {
                    ended_length = length;
                }
                None
            }
            _ => None,
        })
    }

    pub fn plan(&self) -> Option<&'a Vec<PlanEntry>> {
        self.tools().filter_map(|(tool, _)| tool.plan.as_ref()).last()
    }

    pub fn usage(&self) -> Option<Usage> {
        self.steps.iter().filter_map(|step| step.usage()).reduce(Usage::plus)
    }

    pub fn directory(&self) -> Option<&'a str> {
        Some(&self.steps.first()?.path.as_ref()?.cwd)
    }

    fn parts(&self) -> impl Iterator<Item = &'a Content> {
        self.steps.iter().filter(|step| !step.is_summary()).flat_map(|step| self.transcript.parts_of(step))
    }

    /// Later steps answer the newest prompt. The agent adds prompts before and after it summarises the
    /// history, and one that a person sends in the middle of the work steers that work.
    fn goes_on_with(&self, prompt: &Info) -> bool {
        let asks_for_summary =
            self.transcript.parts_of(prompt).any(|content| matches!(content, Content::AutoCompaction));
        asks_for_summary
            || self.steps.last().filter(|step| step.error.is_none()).is_some_and(|step| {
                step.time.completed.is_some_and(|completed| {
                    step.is_summary() || self.needs_another_step(step) && prompt.time.created <= completed
                })
            })
    }

    /// Some providers say `stop` after a tool call.
    fn needs_another_step(&self, step: &Info) -> bool {
        matches!(step.finish.as_deref(), None | Some("tool-calls" | "unknown"))
            || self.transcript.parts_of(step).any(|content| matches!(content, Content::Tool(_)))
    }
}

fn is_open(content: &Content) -> bool {
    matches!(content, Content::Text { ended: false, .. })
        || matches!(content, Content::Tool(tool) if tool.call.state == ToolState::Running)
}
