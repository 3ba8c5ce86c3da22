//! Starts an agent's process, and gives it the conversation, which the protocol calls a session.

use agent_client_protocol_schema::{
    ProtocolVersion,
    v1::{
        Implementation, InitializeRequest, InitializeResponse, LoadSessionRequest, LoadSessionResponse,
        NewSessionRequest, NewSessionResponse, SessionConfigOption, SessionConfigOptionCategory,
    },
};
use holdfast_agent::Error;

use crate::{
    Acp,
    connection::{Connection, FIRST_KEY},
    note::Note,
};

const MAX_SESSION_BYTES: usize = 200;
const MAX_NAME_CHARS: usize = 64;

/// It names the process too, since only that one can say whether it has had a prompt.
pub fn name(connection: &Connection) -> String {
    format!(
        "{} {} {}",
        connection.journal.process,
        place(connection),
        connection.note().unwrap_or_default().session
    )
}

/// A short mark of the workspace's path, which changes with each instance of a `process` sandbox.
fn place(connection: &Connection) -> String {
    let mark = connection
        .journal
        .folder
        .bytes()
        .fold(0_u32, |mark, byte| mark.wrapping_mul(31).wrapping_add(byte.into()));
    format!("{mark:x}")
}

/// `known` is an earlier [`name`].
pub async fn open<'a>(agent: &'a Acp, known: Option<&str>) -> Result<Connection<'a>, Error> {
    let mut connection = Connection::start(&*agent.guest, &agent.command).await?;
    if connection.note().is_some() {
        return Ok(connection);
    }
    match introduce(&mut connection, known.and_then(|name| name.split_once(' ')?.1.split_once(' '))).await {
        Ok(note) => connection.write(note.entry("ready")).await.map(|()| connection),
        Err(error @ Error::Unreachable(_)) => Err(error),
        // Or every later task would read the same refusal from the journal.
        Err(error) => connection.kill().await.and(Err(error)),
    }
}

/// `earlier` is a place and a session.
async fn introduce(connection: &mut Connection<'_>, earlier: Option<(&str, &str)>) -> Result<Note, Error> {
    let hello = InitializeRequest::new(ProtocolVersion::V1)
        .client_info(Implementation::new("holdfast", env!("CARGO_PKG_VERSION")));
    let InitializeResponse { protocol_version, agent_capabilities: can, agent_info, .. } =
        connection.request(FIRST_KEY, "initialize", hello).await?.map_err(Error::Unavailable)?;
    if protocol_version != ProtocolVersion::V1 {
        return Err(Error::Unavailable(format!(
            "it speaks version {protocol_version} of the protocol, and not 1"
        )));
    }
    let (takes_images, takes_files) =
        (can.prompt_capabilities.image, can.prompt_capabilities.embedded_context);
    let agent = agent_info.map(|info| info.name.chars().take(MAX_NAME_CHARS).collect()).unwrap_or_default();
    let (mut note, folder) =
        (Note { agent, takes_images, takes_files, ..Note::default() }, connection.journal.folder.clone());

    if earlier.is_some_and(|(was, _)| was != place(connection)) {
        // Agents store whole paths. Some would load the session, and then fail each prompt.
        note.not_loaded = Some("the workspace has a new path".into());
    } else if let Some((_, session)) = earlier {
        // The two take the same parameters. Only the second replays the conversation, which the next turn's start drops.
        let method =
            if can.session_capabilities.resume.is_some() { "session/resume" } else { "session/load" };
        match connection.request("load", method, LoadSessionRequest::new(session.to_owned(), &folder)).await?
        {
            Ok(LoadSessionResponse { config_options, .. }) => {
                return with_session(note, session, config_options);
            }
            Err(why) => note.not_loaded = Some(why),
        }
    }
    let NewSessionResponse { session_id, config_options, .. } = connection
        .request("new", "session/new", NewSessionRequest::new(folder))
        .await?
        .map_err(Error::Unavailable)?;
    with_session(note, &session_id.0, config_options)
}

fn with_session(note: Note, session: &str, options: Option<Vec<SessionConfigOption>>) -> Result<Note, Error> {
    if session.len() > MAX_SESSION_BYTES || session.contains(char::is_control) {
        return Err(Error::Unusable("the id of its session is too long, or not text".into()));
    }
    let option = |category| {
        Some(options.iter().flatten().find(|it| it.category.as_ref() == Some(&category))?.id.to_string())
    };
    let (mode_option, model_option) =
        (option(SessionConfigOptionCategory::Mode), option(SessionConfigOptionCategory::Model));
    Ok(Note { session: session.into(), mode_option, model_option, ..note })
}
