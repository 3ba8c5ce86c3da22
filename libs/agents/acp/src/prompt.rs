//! Gives an agent a turn's mode, model and prompt.

use agent_client_protocol_schema::v1::{
    BlobResourceContents, ContentBlock, EmbeddedResource, EmbeddedResourceResource, ImageContent,
    PromptRequest, TextContent, TextResourceContents,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use holdfast_agent::{Error, Turn};
use holdfast_guest_wire::agent::Entry;
use holdfast_protocol::{task::PromptFile, to_json};
use serde::de::IgnoredAny;
use serde_json::json;

use crate::{
    connection::{Connection, request},
    note::Note,
};

pub fn key(turn: &Turn) -> String {
    format!("prompt-{}", turn.key)
}

/// The inner error is why the agent cannot take this turn. Nothing of the prompt is sent then.
pub async fn send(
    connection: &mut Connection<'_>,
    note: Note,
    turn: &Turn,
    recap: Option<String>,
) -> Result<Result<(), String>, Error> {
    let files = turn.files.iter().map(|file| block(file, &note));
    let texts = recap.iter().chain([&turn.prompt]).map(|text| Ok(ContentBlock::Text(TextContent::new(text))));
    let blocks = match texts.chain(files).collect() {
        Ok(blocks) => blocks,
        Err(why) => return Ok(Err(why)),
    };
    for (what, value, option) in
        [("mode", &turn.mode, &note.mode_option), ("model", &turn.model, &note.model_option)]
    {
        let Some(value) = value else { continue };
        let (method, params) = match option {
            Some(option) => (
                "session/set_config_option".into(),
                json!({ "sessionId": note.session, "configId": option, "value": value }),
            ),
            None => (
                format!("session/set_{what}"),
                json!({ "sessionId": note.session, format!("{what}Id"): value }),
            ),
        };
        if let Err(why) =
            connection.request::<IgnoredAny>(&format!("{what}-{}", turn.key), &method, params).await?
        {
            return Ok(Err(format!("the agent refused the {what} {value}: {why}")));
        }
    }
    let prompt = request(&key(turn), "session/prompt", PromptRequest::new(note.session.clone(), blocks));
    let note = Note { is_in_turn: true, not_loaded: None, cost_before: note.cost, ..note };
    connection.write(Entry { note: Some(to_json(&note)), begins_turn: true, ..prompt }).await.map(Ok)
}

fn block(PromptFile { name, media_type, data }: &PromptFile, note: &Note) -> Result<ContentBlock, String> {
    let embed = |resource| Ok(ContentBlock::Resource(EmbeddedResource::new(resource)));
    let (is_image, uri) = (media_type.starts_with("image/"), format!("attachment:{name}"));
    match BASE64_STANDARD.decode(data).ok().and_then(|bytes| String::from_utf8(bytes).ok()) {
        Some(text) if note.takes_files => embed(EmbeddedResourceResource::TextResourceContents(
            TextResourceContents::new(text, uri).mime_type(media_type.clone()),
        )),
        Some(text) => Ok(ContentBlock::Text(TextContent::new(format!("{name}:\n{text}")))),
        None if is_image && note.takes_images => Ok(ContentBlock::Image(ImageContent::new(data, media_type))),
        None if !is_image && note.takes_files => embed(EmbeddedResourceResource::BlobResourceContents(
            BlobResourceContents::new(data, uri).mime_type(media_type.clone()),
        )),
        None => Err(format!("this agent takes no {media_type}, which {name} is")),
    }
}
