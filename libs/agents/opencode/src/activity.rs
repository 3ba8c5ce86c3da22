//! Whether the server is at work, in any session of any directory.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use holdfast_agent::{Error, ToolState};

use crate::conversation;
use crate::events::Events;
use crate::http::Server;
use crate::wire::{Content, Event, Message, Part, Session};

/// No call lists the directories in use, so they are taken from this many of the latest sessions.
const RECENT_SESSIONS: &str = "500";
const MAX_BUSY_SESSIONS: usize = 256;
const MAX_TOOLS_PER_SESSION: usize = 64;
const MAX_NAME_BYTES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// A turn is under way. It may be waiting to retry the model, or for a person's permission.
    pub busy: bool,
    /// The names of the tools that are running, sorted, each once. Empty unless `busy`.
    pub tools: Vec<String>,
}

/// The busy sessions, each with the names of its running tools by part.
#[derive(Default)]
struct Sessions(BTreeMap<String, BTreeMap<String, String>>);

pub async fn read(server: &Server) -> Result<Activity, Error> {
    Ok(Sessions::read(server).await?.activity())
}

pub async fn watch(server: &Server, report: &(dyn Fn(Activity) + Send + Sync)) -> Result<Infallible, Error> {
    let mut events = Events::open(server.get(&["global", "event"])).await?;
    let mut sessions = Sessions::read(server).await?;
    loop {
        let reported = sessions.activity();
        report(reported.clone());
        while sessions.activity() == reported {
            match events.next().await? {
                Event::Status { session, busy, .. } => sessions.set_busy(session, busy)?,
                Event::Part(part) => sessions.note(part),
                Event::Heartbeat => {
                    if reported.busy {
                        // One missed idle event would otherwise keep the sandbox awake for ever.
                        let still_busy = busy_anywhere(server).await?;
                        sessions.0.retain(|session, _| still_busy.contains(session));
                    }
                    break;
                }
                _ => {}
            }
        }
    }
}

async fn busy_anywhere(server: &Server) -> Result<BTreeSet<String>, Error> {
    let recent = server.get(&["experimental", "session"]).query("limit", RECENT_SESSIONS);
    let (mut busy, recent) =
        tokio::try_join!(conversation::busy(server, None), recent.json::<Vec<Session>>())?;
    for directory in recent.iter().map(|session| session.directory.as_str()).collect::<BTreeSet<_>>() {
        match conversation::busy(server, Some(directory)).await {
            Ok(more) => busy.extend(more),
            // Nothing runs in a directory that the server cannot open.
            Err(Error::Unusable(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(busy)
}

impl Sessions {
    async fn read(server: &Server) -> Result<Self, Error> {
        let mut sessions = Self::default();
        for session in busy_anywhere(server).await? {
            // An older message may hold a tool that a kill left running for ever.
            let newest = server.get(&["session", &session, "message"]).query("limit", "1");
            sessions.set_busy(session, true)?;
            let newest: Vec<Message> = newest.json_if_found().await?.unwrap_or_default();
            newest.into_iter().flat_map(|message| message.parts).for_each(|part| sessions.note(part));
        }
        Ok(sessions)
    }

    fn set_busy(&mut self, session: String, busy: bool) -> Result<(), Error> {
        if !busy {
            self.0.remove(&session);
        } else if self.0.len() > MAX_BUSY_SESSIONS || session.len() > MAX_NAME_BYTES {
            return Err(Error::Unusable("its list of busy sessions is too large".into()));
        } else {
            self.0.entry(session).or_default();
        }
        Ok(())
    }

    fn note(&mut self, part: Part) {
        let (Some(tools), Content::Tool(tool)) = (self.0.get_mut(&part.session), part.content) else {
            return;
        };
        let (name, state) = (tool.call.tool, tool.call.state);
        if state != ToolState::Running {
            tools.remove(&part.id);
        } else if tools.len() < MAX_TOOLS_PER_SESSION && name.len().max(part.id.len()) <= MAX_NAME_BYTES {
            tools.insert(part.id, name);
        }
    }

    fn activity(&self) -> Activity {
        let tools: BTreeSet<_> = self.0.values().flat_map(BTreeMap::values).collect();
        Activity { busy: !self.0.is_empty(), tools: tools.into_iter().cloned().collect() }
    }
}
