//! A line of a script as server-sent events.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{Line, TOKENS};

#[derive(Clone, Copy)]
pub enum Format {
    ChatCompletions,
    Responses,
    Gemini,
}

impl Format {
    pub fn at(path: &str) -> Option<Self> {
        let all = [
            ("/chat/completions", Self::ChatCompletions),
            ("/responses", Self::Responses),
            (":streamGenerateContent", Self::Gemini),
        ];
        all.into_iter().find(|(end, _)| path.ends_with(end)).map(|(_, format)| format)
    }

    /// The field of a request that has the conversation.
    pub fn history(self) -> &'static str {
        match self {
            Self::ChatCompletions => "messages",
            Self::Responses => "input",
            Self::Gemini => "contents",
        }
    }

    /// `earlier` are the reply's lines so far, and `index` is this one's place in its script.
    pub(super) fn encode(self, earlier: &[Line], line: &Line, index: usize) -> String {
        let events = match self {
            Self::ChatCompletions => vec![chat_completion(line, index)],
            Self::Responses => response(earlier, line),
            Self::Gemini => vec![gemini(line)],
        };
        let done =
            (matches!(self, Self::ChatCompletions) && line.ends_reply()).then(|| "data: [DONE]\n\n".into());
        events.iter().map(|event| format!("data: {event}\n\n")).chain(done).collect()
    }
}

fn chat_completion(line: &Line, index: usize) -> Value {
    let (delta, finish_reason) = match line {
        Line::Think(text) => (json!({ "role": "assistant", "reasoning_content": text }), None),
        Line::Say(text) => (json!({ "role": "assistant", "content": text }), None),
        Line::CallTool(name, arguments) => {
            let function = json!({ "name": name, "arguments": arguments.to_string() });
            let call = json!({ "index": 0, "id": format!("call_{index}"), "type": "function", "function": function });
            (json!({ "role": "assistant", "tool_calls": [call] }), Some("tool_calls"))
        }
        Line::Finish | Line::Refuse(..) => (json!({}), Some("stop")),
    };
    let usage = json!({
        "prompt_tokens": 100, "completion_tokens": 20, "total_tokens": TOKENS,
        "prompt_tokens_details": { "cached_tokens": 30 }, "completion_tokens_details": { "reasoning_tokens": 5 },
    });
    let choice = json!({ "index": 0, "delta": delta, "finish_reason": finish_reason });
    json!({
        "id": "scripted", "object": "chat.completion.chunk", "created": 0, "model": "scripted", "choices": [choice],
        "usage": finish_reason.map(|_| usage),
    })
}

fn response(earlier: &[Line], line: &Line) -> Vec<Value> {
    let said = String::from_iter(
        earlier.iter().filter_map(|it| if let Line::Say(text) = it { Some(text.as_str()) } else { None }),
    );
    let item =
        |step: &str, item: Value| json!({ "type": format!("response.output_item.{step}"), "item": item });
    let message = |text: &str| json!({ "type": "message", "id": "msg", "role": "assistant", "content": [{ "type": "output_text", "text": text }] });
    let mut events = Vec::from_iter(
        earlier.is_empty().then(|| json!({ "type": "response.created", "response": { "id": "scripted" } })),
    );
    match line {
        Line::Think(text) => events.extend([
            item("added", json!({ "type": "reasoning", "id": "rs", "summary": [] })),
            json!({ "type": "response.reasoning_summary_text.delta", "item_id": "rs", "summary_index": 0, "delta": text }),
            item("done", json!({ "type": "reasoning", "id": "rs", "summary": [{ "type": "summary_text", "text": text }] })),
        ]),
        Line::Say(text) => {
            events.extend(said.is_empty().then(|| item("added", message(""))));
            events.push(json!({ "type": "response.output_text.delta", "item_id": "msg", "delta": text }));
        }
        _ => {
            events.extend((!said.is_empty()).then(|| item("done", message(&said))));
            if let Line::CallTool(name, arguments) = line {
                let id = format!("call_{}", Uuid::now_v7().simple());
                events.push(item("done", json!({ "type": "function_call", "call_id": id, "name": name, "arguments": arguments.to_string() })));
            }
            let usage = json!({
                "input_tokens": 100, "output_tokens": 20, "total_tokens": TOKENS,
                "input_tokens_details": { "cached_tokens": 30 }, "output_tokens_details": { "reasoning_tokens": 5 },
            });
            events.push(json!({ "type": "response.completed", "response": { "id": "scripted", "usage": usage } }));
        }
    }
    events
}

fn gemini(line: &Line) -> Value {
    let part = match line {
        Line::Think(text) => json!({ "text": text, "thought": true }),
        Line::Say(text) => json!({ "text": text }),
        Line::CallTool(name, arguments) => json!({ "functionCall": { "name": name, "args": arguments } }),
        Line::Finish | Line::Refuse(..) => json!({ "text": "" }),
    };
    let mut event = json!({ "candidates": [{ "content": { "role": "model", "parts": [part] } }] });
    if line.ends_reply() {
        event["candidates"][0]["finishReason"] = "STOP".into();
        event["usageMetadata"] = json!({
            "promptTokenCount": 100, "candidatesTokenCount": 15, "thoughtsTokenCount": 5, "cachedContentTokenCount": 30,
            "totalTokenCount": TOKENS,
        });
    }
    event
}
