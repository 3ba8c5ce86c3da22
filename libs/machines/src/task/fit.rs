//! Makes what an agent reports fit to store: bounded, and without the session's secrets.

use holdfast_protocol::{
    task::{FileDiff, InputOption, PlanEntry, ToolCall, ToolDetail},
    to_json,
};
use serde_json::Value;

use super::{Ask, text::cut_middle};
use crate::secrets::hide;

/// Of a call's input, of its output, and of its diffs together.
const MAX_DETAIL_BYTES: usize = 16 << 10;
const MAX_LABEL_BYTES: usize = 256;
const MAX_TITLE_BYTES: usize = 2048;
/// Far enough from the 128 levels that a JSON parser takes.
const MAX_DEPTH: usize = 32;
const MAX_FILES: usize = 32;
const MAX_OPTIONS: usize = 32;
const MAX_PLAN_ENTRIES: usize = 64;

/// An agent's name for something.
pub fn label(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_LABEL_BYTES)].replace(char::is_control, " ")
}

#[derive(Clone, Copy)]
pub struct Fit<'a> {
    secrets: &'a [String],
    detail_bytes: usize,
}

impl<'a> Fit<'a> {
    pub fn new(secrets: &'a [String]) -> Self {
        Self { secrets, detail_bytes: MAX_DETAIL_BYTES }
    }

    /// For one who does not know the secrets. Its cuts are within what a later [`Fit::new`] cuts out, so they show no part of one.
    pub fn roomy() -> Self {
        Self { secrets: &[], detail_bytes: 2 * MAX_DETAIL_BYTES }
    }

    pub fn hide(self, text: &str) -> String {
        hide(text, self.secrets.iter().map(String::as_str))
    }

    pub fn tool(self, ToolCall { call, tool, state, detail }: ToolCall) -> ToolCall {
        let mut truncated = detail.truncated || detail.files.len() > MAX_FILES;
        let for_each_file = self.detail_bytes / detail.files.len().clamp(1, MAX_FILES);
        let input = detail.input.map(|input| {
            let input = self.value(input, MAX_DEPTH, &mut truncated);
            match to_json(&input) {
                json if json.len() > self.detail_bytes => {
                    self.text(&json, self.detail_bytes, &mut truncated).into()
                }
                _ => input,
            }
        });
        let output = detail.output.map(|output| self.text(&output, self.detail_bytes, &mut truncated));
        let file = |FileDiff { path, diff }| FileDiff {
            path: label(&self.hide(&path)),
            diff: self.text(&diff, for_each_file, &mut truncated),
        };
        let files = detail.files.into_iter().take(MAX_FILES).map(file).collect();
        let title = detail.title.map(|title| label(&self.hide(&title)));
        let detail = ToolDetail { title, input, output, files, truncated, ..detail };
        ToolCall { call: label(&call), tool: label(&self.hide(&tool)), state, detail }
    }

    pub fn ask(self, ask: Ask) -> Ask {
        let option = |InputOption { id, label: words, kind }| InputOption {
            id: label(&id),
            label: label(&self.hide(&words)),
            kind,
        };
        Ask {
            key: label(&ask.key),
            title: self.for_row(&ask.title, MAX_TITLE_BYTES),
            detail: ask.detail.map(|detail| self.for_row(&detail, self.detail_bytes)),
            tool: ask.tool.as_deref().map(label),
            call: ask.call.as_deref().map(label),
            options: ask.options.into_iter().take(MAX_OPTIONS).map(option).collect(),
            ..ask
        }
    }

    pub fn plan(self, entries: Vec<PlanEntry>) -> Vec<PlanEntry> {
        let entry = |PlanEntry { text, status }| PlanEntry { text: label(&self.hide(&text)), status };
        entries.into_iter().take(MAX_PLAN_ENTRIES).map(entry).collect()
    }

    /// A task's state is `jsonb`, which cannot hold a NUL.
    fn for_row(self, text: &str, most: usize) -> String {
        cut_middle(&self.hide(text).replace('\0', "\u{fffd}"), most)
    }

    /// It is cut afterwards, so that no part of a secret is left at the cut.
    fn text(self, text: &str, most: usize, truncated: &mut bool) -> String {
        let text = self.hide(text);
        *truncated |= text.len() > most;
        cut_middle(&text, most)
    }

    fn value(self, value: Value, depth: usize, truncated: &mut bool) -> Value {
        match value {
            Value::String(text) => self.text(&text, self.detail_bytes / 2, truncated).into(),
            Value::Array(_) | Value::Object(_) if depth == 0 => {
                *truncated = true;
                Value::Null
            }
            Value::Array(items) => {
                items.into_iter().map(|item| self.value(item, depth - 1, truncated)).collect()
            }
            Value::Object(fields) => fields
                .into_iter()
                .map(|(name, field)| (self.hide(&name), self.value(field, depth - 1, truncated)))
                .collect(),
            plain => plain,
        }
    }
}

#[cfg(test)]
mod tests {
    use holdfast_protocol::task::ToolState;
    use serde_json::json;

    use super::*;

    fn fit(input: Value, output: &str) -> ToolDetail {
        let detail = ToolDetail { input: Some(input), output: Some(output.into()), ..ToolDetail::default() };
        let call = ToolCall { call: "1".into(), tool: "bash".into(), state: ToolState::Completed, detail };
        Fit::new(&["hunter\"2".into()]).tool(call).detail
    }

    #[test]
    fn a_small_call_loses_only_its_secrets() {
        let detail = fit(json!({ "command": ["echo hunter\"2", 7] }), "hunter\"2\n");
        assert_eq!(detail.input.unwrap(), json!({ "command": ["echo <secret>", 7] }));
        assert_eq!((detail.output.unwrap().as_str(), detail.truncated), ("<secret>\n", false));
    }

    #[test]
    fn a_large_or_deep_call_is_bounded_and_marked_and_keeps_both_ends() {
        let long = format!("first{}last", "é".repeat(MAX_DETAIL_BYTES));
        let deep = (0..100).fold(json!(1), |inner, _| json!([inner]));
        for (input, output) in
            [(json!({ "text": long }), ""), (json!(vec![1; 20_000]), ""), (deep, ""), (json!({}), &*long)]
        {
            let detail = fit(input, output);
            assert!(detail.truncated && to_json(&detail).len() < MAX_DETAIL_BYTES + 256);
        }
        let output = fit(json!({}), &long).output.unwrap();
        assert!(output.starts_with("first") && output.contains("[…]") && output.ends_with("last"));
    }
}
