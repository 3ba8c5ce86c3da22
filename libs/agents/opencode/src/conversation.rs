//! Finding a conversation, which OpenCode calls a session, and reading what is stored of it.

use std::collections::{BTreeSet, HashMap};

use holdfast_agent::{Error, Turn};
use holdfast_protocol::task::PromptFile;
use serde::Deserialize;
use serde_json::json;

use crate::http::{self, Server};
use crate::transcript::Transcript;
use crate::wire::{Message, Session, Status};

const PAGE_SIZE: &str = "16";
const MAX_PAGES: usize = 1024;

pub async fn find_or_create(server: &Server, session: &str, known: Option<&str>) -> Result<String, Error> {
    #[derive(Deserialize)]
    struct Paths {
        directory: String,
    }
    let (found, Paths { directory }) =
        tokio::try_join!(find_known_or_titled(server, session, known), server.get(&["path"]).json())?;
    let Some(found) = found else {
        return Ok(server
            .post(&["session"], &json!({ "title": title(session) }))
            .json::<Session>()
            .await?
            .id);
    };
    // A session runs in the directory where it was made, and a restored workspace can have a new path.
    if found.directory != directory {
        let request = json!({ "sessionID": found.id, "destination": { "directory": directory } });
        server.post(&["experimental", "control-plane", "move-session"], &request).send().await?;
    }
    Ok(found.id)
}

async fn find_known_or_titled(
    server: &Server,
    session: &str,
    known: Option<&str>,
) -> Result<Option<Session>, Error> {
    if let Some(known) = known
        && let Some(found) = server.get(&["session", known]).json_if_found().await?
    {
        return Ok(Some(found));
    }
    let title = title(session);
    let similar: Vec<Session> =
        server.get(&["session"]).query("search", &*title).query("roots", "true").json().await?;
    Ok(similar.into_iter().filter(|it| it.title == title).min_by_key(|it| it.time.created))
}

/// It lets a repeated call find what the first made, and saves asking the model for one.
fn title(session: &str) -> String {
    format!("Holdfast {session}")
}

/// The busy sessions of a directory, by default the server's own.
pub async fn busy(server: &Server, directory: Option<&str>) -> Result<BTreeSet<String>, Error> {
    let statuses: HashMap<String, Status> =
        server.get(&["session", "status"]).query("directory", directory).json().await?;
    Ok(statuses.into_iter().filter(|(_, status)| status.is_busy()).map(|(session, _)| session).collect())
}

pub fn prompt_id(turn: &Turn) -> String {
    format!("msg_{}", turn.key)
}

/// The server's own ids are shorter.
pub fn is_of_a_task(prompt: &str) -> bool {
    prompt
        .strip_prefix("msg_")
        .is_some_and(|key| key.len() == 32 && key.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// With both ids fixed, a prompt that arrives twice is stored once and answered once.
pub async fn send_prompt(server: &Server, turn: &Turn) -> Result<(), Error> {
    let part = json!({ "id": format!("prt_{}", turn.key), "type": "text", "text": turn.prompt });
    let file = |(number, PromptFile { name, media_type, data }): (usize, &PromptFile)| {
        // It shows the model the text of no other type.
        let is_text =
            media_type.starts_with("text/") || media_type.ends_with("json") || media_type.ends_with("xml");
        let mime = if is_text { "text/plain" } else { media_type };
        let (id, url) = (format!("prt_{}{number:02}", turn.key), format!("data:{mime};base64,{data}"));
        json!({ "id": id, "type": "file", "mime": mime, "filename": name, "url": url })
    };
    let parts = Vec::from_iter([part].into_iter().chain(turn.files.iter().enumerate().map(file)));
    let mut prompt = json!({ "messageID": prompt_id(turn), "parts": parts });
    if let Some((provider, model)) = turn.model.as_ref().and_then(|model| model.split_once('/')) {
        prompt["model"] = json!({ "providerID": provider, "modelID": model });
    }
    if let Some(mode) = &turn.mode {
        prompt["agent"] = mode.as_str().into();
    }
    server.post(&["session", &turn.conversation, "prompt_async"], &prompt).send().await.map(drop)
}

pub async fn has_prompt(server: &Server, turn: &Turn) -> Result<bool, Error> {
    let request = server.get(&["session", &turn.conversation, "message", &prompt_id(turn)]);
    Ok(request.json_if_found::<Message>().await?.is_some())
}

/// Reads back from the newest message to the turn's prompt.
pub async fn read_turn(server: &Server, turn: &Turn, transcript: &mut Transcript) -> Result<(), Error> {
    let mut cursor: Option<String> = None;
    for _ in 0..MAX_PAGES {
        let request = server.get(&["session", &turn.conversation, "message"]);
        let response = request.query("limit", PAGE_SIZE).query("before", cursor.as_deref()).send().await?;
        cursor = response.headers().get("x-next-cursor").and_then(|it| it.to_str().ok()).map(Into::into);
        let page: Vec<Message> = http::json(response).await?;
        let is_last = cursor.is_none() || page.iter().any(|message| message.info.id == transcript.prompt());
        page.into_iter().try_for_each(|message| transcript.add_stored(message))?;
        if is_last {
            return Ok(());
        }
    }
    Err(Error::Unusable("the turn has too many messages".into()))
}
