//! A task has one outcome, with all of its answer, and is never run twice. An input takes one answer.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{Logs, Verdict};
use crate::history::{Entry, Fact};

/// What the log says of a task.
#[derive(Default)]
struct Told<'a> {
    outcomes: Vec<&'a str>,
    text: String,
    answers: Vec<&'a str>,
}

pub fn judge(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let (mut accepted, mut cancelled) = (BTreeMap::new(), HashSet::new());
    let (mut runs, mut outcomes) = (BTreeMap::<_, usize>::new(), HashMap::<_, BTreeSet<_>>::new());
    for entry in history {
        match &entry.fact {
            Fact::TaskAccepted { task, prompt, answer } => {
                accepted.insert(task.as_str(), (prompt, answer));
            }
            Fact::TaskCancelAsked { task } => drop(cancelled.insert(task.as_str())),
            Fact::AgentRan { prompt } => *runs.entry(prompt).or_default() += 1,
            Fact::TaskEnded { task, status, output } => {
                outcomes.entry(task.as_str()).or_default().insert((status.as_str(), output));
            }
            _ => {}
        }
    }
    let mut logged = HashMap::<_, Told>::new();
    for event in logs.values().flatten() {
        let Some(kind) = event.kind.strip_prefix("task.") else { continue };
        let told = logged.entry(event.data["id"].as_str().unwrap_or_default()).or_default();
        match (kind, event.data["offset"].as_u64(), event.data["text"].as_str()) {
            ("completed" | "failed" | "cancelled", ..) => told.outcomes.push(kind),
            ("input_answered", ..) => told.answers.push(event.data["option"].as_str().unwrap_or_default()),
            ("text", Some(offset), Some(text)) => {
                told.text.truncate(offset as usize);
                told.text += text;
            }
            _ => {}
        }
    }

    for (prompt, count) in runs.iter().filter(|(_, count)| **count > 1) {
        verdict.violation("task run twice", format!("the agent ran {prompt} {count} times"));
    }
    let mut answered = 0;
    for entry in history {
        let Fact::InputAnswered { task, taken } = &entry.fact else { continue };
        let in_log = logged.get(task.as_str()).map(|told| told.answers.clone()).unwrap_or_default();
        if taken.len() != 1 || in_log != *taken {
            verdict.violation("not one answer", format!("{task} took {taken:?}, and logged {in_log:?}"));
        }
        answered += 1;
    }
    verdict.evidence("answered inputs", answered);
    let mut completed = 0;
    for (&task, (prompt, answer)) in &accepted {
        let (seen, told) =
            (outcomes.remove(task).unwrap_or_default(), logged.remove(task).unwrap_or_default());
        let Some(&(status, output)) =
            seen.first().filter(|first| seen.len() == 1 && told.outcomes == [first.0])
        else {
            verdict.violation(
                "not one outcome",
                format!("{task} showed {seen:?}, and logged {:?}", told.outcomes),
            );
            continue;
        };
        let is_right = match status {
            "completed" => output == *answer && runs.contains_key(prompt),
            "cancelled" => cancelled.contains(task) && answer.starts_with(output.as_str()),
            _ => false,
        };
        if !is_right || told.text != *output {
            verdict.violation(
                "wrong outcome",
                format!("{task} is {status} with {output:?}; logged {:?}", told.text),
            );
        }
        completed += usize::from(status == "completed");
    }
    for task in logged.keys() {
        verdict.violation("task doubled", format!("{task} is in a log, and no client was told of it"));
    }
    verdict.figure("tasks", accepted.len());
    verdict.evidence("completed tasks", completed);
}
