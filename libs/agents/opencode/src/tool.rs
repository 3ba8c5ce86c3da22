//! A tool call. The model writes its input and the tool its metadata, so neither has a fixed shape.

use holdfast_agent::{ToolState, file_diff};
use holdfast_machines::task::fit::Fit;
use holdfast_protocol::task::{FileDiff, PlanEntry, PlanStatus, ToolCall, ToolDetail};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

#[derive(Deserialize)]
pub struct Call {
    status: String,
    title: Option<String>,
    input: Option<Box<RawValue>>,
    metadata: Option<Box<RawValue>>,
    output: Option<String>,
    error: Option<String>,
}

pub struct Tool {
    /// Its id is the part's, since a model may use its own ids again.
    pub call: ToolCall,
    pub models_id: String,
    /// Absolute, or relative to the session's directory.
    pub written: Vec<String>,
    pub plan: Option<Vec<PlanEntry>>,
}

impl Tool {
    pub fn new(part: String, models_id: String, name: String, call: Call) -> Self {
        let parse =
            |raw: Option<Box<RawValue>>| raw.and_then(|raw| serde_json::from_str::<Value>(raw.get()).ok());
        let (input, metadata) = (
            parse(call.input).filter(|_| call.status != "pending"),
            parse(call.metadata).unwrap_or_default(),
        );
        let exit_code = metadata["exit"].as_i64().and_then(|code| code.try_into().ok());
        let state = match call.status.as_str() {
            "completed" if exit_code.is_none_or(|code| code == 0) => ToolState::Completed,
            "completed" | "error" => ToolState::Failed,
            _ => ToolState::Running,
        };
        let done = input.as_ref().filter(|_| state == ToolState::Completed);
        let changes = done.map(|input| changes(&name, input, &metadata)).unwrap_or_default();
        let plan = done
            .filter(|_| name == "todowrite")
            .and_then(|input| input["todos"].as_array())
            .map(|todos| todos.iter().filter_map(plan_entry).collect());
        let written =
            changes.iter().filter(|(_, is_kept)| *is_kept).map(|(file, _)| file.path.clone()).collect();
        let detail = ToolDetail {
            title: call.title.filter(|title| !title.is_empty()),
            input,
            output: (state != ToolState::Running).then(|| call.output.or(call.error).unwrap_or_default()),
            exit_code,
            files: changes.into_iter().map(|(file, _)| file).collect(),
            truncated: metadata["truncated"] == true,
            ..ToolDetail::default()
        };
        // A turn's calls are all held in memory.
        let call = Fit::roomy().tool(ToolCall { call: part, tool: name, state, detail });
        Self { call, models_id, written, plan }
    }
}

/// Each with whether the file is still there.
fn changes(tool: &str, input: &Value, metadata: &Value) -> Vec<(FileDiff, bool)> {
    let diff = |path: &str, diff: &Value| FileDiff {
        path: path.into(),
        diff: diff.as_str().unwrap_or_default().into(),
    };
    let patched = |file: &Value| {
        let path = file["movePath"].as_str().or(file["filePath"].as_str())?;
        Some((diff(path, file.get("patch").unwrap_or(&file["diff"])), file["type"] != "delete"))
    };
    match (tool, input["filePath"].as_str()) {
        ("write", Some(path)) if metadata["exists"] == false => {
            vec![(file_diff(path, "", input["content"].as_str().unwrap_or_default()), true)]
        }
        ("write" | "edit", Some(path)) => vec![(diff(path, &metadata["diff"]), true)],
        ("apply_patch", _) => {
            metadata["files"].as_array().into_iter().flatten().filter_map(patched).collect()
        }
        _ => Vec::new(),
    }
}

fn plan_entry(todo: &Value) -> Option<PlanEntry> {
    let status = match todo["status"].as_str()? {
        "in_progress" => PlanStatus::InProgress,
        "completed" => PlanStatus::Completed,
        "cancelled" => return None,
        _ => PlanStatus::Pending,
    };
    Some(PlanEntry { text: todo["content"].as_str()?.into(), status })
}
