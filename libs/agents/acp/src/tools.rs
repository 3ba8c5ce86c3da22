//! The protocol's tool calls and permissions, in Holdfast's terms.

use agent_client_protocol_schema::v1::{
    self as acp, ContentBlock, PermissionOption, PermissionOptionKind, ToolCallContent, ToolCallStatus,
    ToolCallUpdateFields,
};
use holdfast_agent::{Ask, ToolState, file_diff};
use holdfast_protocol::{
    task::{FileDiff, InputKind, InputOption, OptionKind, ToolCall, ToolDetail},
    to_json,
};
use serde_json::{Value, json};

/// A field that an update lacks keeps its value. So does one that it has only by default.
pub fn update(call: &mut acp::ToolCall, mut fields: ToolCallUpdateFields) {
    fields.kind.take_if(|kind| *kind == acp::ToolKind::Other);
    fields.status.take_if(|status| *status == ToolCallStatus::Pending);
    fields.raw_input.take_if(|input| input.as_object().is_some_and(|fields| fields.is_empty()));
    call.update(fields);
}

/// Codex sends a command's output in pieces, and then its exit code, beside the protocol's fields.
pub fn add_terminal_news(call: &mut acp::ToolCall, meta: &acp::Meta) {
    let piece = meta.get("terminal_output_delta").and_then(|delta| delta["data"].as_str());
    let exit_code = meta.get("terminal_exit").map(|exit| &exit["exit_code"]);
    if piece.is_none() && exit_code.is_none() {
        return;
    }
    let Value::Object(raw) = call.raw_output.get_or_insert_with(|| json!({})) else { return };
    if let Value::String(output) = raw.entry("output").or_insert_with(|| "".into()) {
        output.push_str(piece.unwrap_or_default());
    }
    raw.extend(exit_code.map(|code| ("exit_code".into(), code.clone())));
}

pub fn describe(call: &acp::ToolCall, text_offset: usize) -> ToolCall {
    let has_ended = matches!(call.status, ToolCallStatus::Completed | ToolCallStatus::Failed);
    let output = has_ended.then(|| output(call));
    let exit_code = output.as_deref().and_then(|output| exit_code(call, output));
    let state = match call.status {
        _ if !has_ended => ToolState::Running,
        ToolCallStatus::Completed if exit_code.is_none_or(|code| code == 0) => ToolState::Completed,
        _ => ToolState::Failed,
    };
    let title = Some(call.title.clone()).filter(|title| !title.is_empty());
    let files = if has_ended { diffs(call) } else { Vec::new() };
    let detail = ToolDetail {
        title,
        input: call.raw_input.clone(),
        output,
        exit_code,
        files,
        text_offset,
        ..ToolDetail::default()
    };
    ToolCall {
        call: call.tool_call_id.to_string(),
        tool: call.name.clone().unwrap_or_else(|| kind(call)),
        state,
        detail,
    }
}

/// Without its key.
pub fn ask(call: &acp::ToolCall, options: Vec<PermissionOption>) -> Ask {
    let option = |PermissionOption { option_id, name, kind, .. }| {
        let kind = match kind {
            PermissionOptionKind::AllowOnce => OptionKind::AllowOnce,
            PermissionOptionKind::AllowAlways => OptionKind::AllowAlways,
            PermissionOptionKind::RejectOnce => OptionKind::RejectOnce,
            PermissionOptionKind::RejectAlways => OptionKind::RejectAlways,
            _ => OptionKind::Choice,
        };
        InputOption { id: option_id.to_string(), label: name, kind }
    };
    let diff = Some(String::from_iter(diffs(call).into_iter().map(|file| file.diff)))
        .filter(|diff| !diff.is_empty());
    let input = call
        .raw_input
        .as_ref()
        .map(|input| input["command"].as_str().map_or_else(|| to_json(input), String::from));
    Ask {
        key: String::new(),
        kind: InputKind::Permission,
        title: if call.title.is_empty() { kind(call) } else { call.title.clone() },
        detail: diff.or(input),
        tool: Some(kind(call)),
        call: Some(call.tool_call_id.to_string()),
        options: options.into_iter().map(option).collect(),
        takes_text: false,
    }
}

fn kind(call: &acp::ToolCall) -> String {
    to_json(&call.kind).trim_matches('"').into()
}

fn diffs(call: &acp::ToolCall) -> Vec<FileDiff> {
    let diff = |content: &ToolCallContent| match content {
        ToolCallContent::Diff(it) => Some(file_diff(
            &it.path.to_string_lossy(),
            it.old_text.as_deref().unwrap_or_default(),
            &it.new_text,
        )),
        _ => None,
    };
    call.content.iter().filter_map(diff).collect()
}

fn output(call: &acp::ToolCall) -> String {
    let texts = Vec::from_iter(call.content.iter().filter_map(|content| match content {
        ToolCallContent::Content(acp::Content { content: ContentBlock::Text(text), .. }) => {
            Some(text.text.as_str())
        }
        _ => None,
    }));
    match &call.raw_output {
        Some(raw) if texts.is_empty() => {
            let text = ["", "/formatted_output", "/output", "/error"]
                .into_iter()
                .find_map(|at| raw.pointer(at)?.as_str());
            text.map_or_else(|| to_json(raw), String::from)
        }
        _ => texts.join("\n"),
    }
}

/// The protocol has no field for it, and each agent has found a place of its own.
fn exit_code(call: &acp::ToolCall, output: &str) -> Option<i32> {
    let field = |raw: &Value| {
        ["/metadata/exit", "/exit_code", "/exitCode"].into_iter().find_map(|at| raw.pointer(at)?.as_i64())
    };
    let in_words = || output.lines().rev().find_map(|line| line.strip_prefix("Exit Code: ")?.parse().ok());
    call.raw_output
        .as_ref()
        .and_then(field)
        .or_else(in_words)
        .filter(|_| call.kind == acp::ToolKind::Execute)?
        .try_into()
        .ok()
}
