//! A task at the terminal: its answer on standard output, and all else on standard error.

use std::{
    collections::HashSet,
    io::{self, IsTerminal, Write},
    sync::LazyLock,
};

use chrono::Utc;
use holdfast_client::{Client, TaskUpdate};
use holdfast_protocol::{
    TaskId,
    task::{Input, NewAnswer, Notice, PlanStatus, TaskState, TaskTool, ToolState},
};
use tokio::sync::{Mutex, mpsc};

const SHOWN_OUTPUT_LINES: usize = 5;
const SHOWN_LINE_CHARS: usize = 200;

#[derive(Default)]
pub struct TaskView {
    /// These have been left in the middle of a line.
    answer_is_open: bool,
    reasoning_is_open: bool,
    begun_calls: HashSet<String>,
}

impl TaskView {
    pub fn show(&mut self, update: TaskUpdate) -> io::Result<()> {
        match update {
            TaskUpdate::Text(text) => {
                self.end_reasoning();
                self.answer_is_open = !text.ends_with('\n');
                return io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush());
            }
            TaskUpdate::Reasoning(text) => {
                if !self.reasoning_is_open {
                    self.begin_line();
                    eprint!("[thinking] ");
                }
                self.reasoning_is_open = true;
                eprint!("{}", printable(&text));
            }
            TaskUpdate::StartedOver => self.note("[the agent starts over]"),
            TaskUpdate::Tool(tool) => self.tool(tool),
            TaskUpdate::Plan(entries) => {
                for entry in entries {
                    let mark = match entry.status {
                        PlanStatus::Pending => ' ',
                        PlanStatus::InProgress => '>',
                        PlanStatus::Completed => 'x',
                    };
                    self.note(&format!("[{mark}] {}", entry.text));
                }
            }
            TaskUpdate::Notice(Notice { message, retry_at }) => {
                let when = retry_at
                    .map(|at| format!("; trying again in {} s", (at - Utc::now()).num_seconds().max(0)));
                self.note(&format!("[{message}{}]", when.unwrap_or_default()));
            }
            TaskUpdate::State(TaskState { position: Some(position), .. }) => {
                self.note(&format!("[queued, in position {position}]"))
            }
            TaskUpdate::State(TaskState { paused: true, .. }) => {
                self.note("[paused until its sandbox is resumed]")
            }
            TaskUpdate::State(TaskState { degraded: true, message, .. }) => {
                self.note(&format!("[{}]", message.unwrap_or_default()))
            }
            _ => {}
        }
        Ok(())
    }

    pub fn input(&mut self, task: TaskId, input: &Input) {
        self.note(&format!("[{}] {}", input.kind, input.title));
        input
            .detail
            .iter()
            .flat_map(|detail| detail.lines())
            .for_each(|line| self.note(&format!("  {line}")));
        let is_asked = io::stdin().is_terminal();
        for (option, number) in input.options.iter().zip(1_u32..) {
            self.note(&format!(
                "  {}) {}",
                if is_asked { number.to_string() } else { option.id.clone() },
                option.label
            ));
        }
        if !is_asked {
            self.note(&format!("[it waits for `holdfast tasks answer {task} {} OPTION`]", input.id));
        }
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.end_reasoning();
        io::stdout().write_all(if self.answer_is_open { b"\n" } else { b"" })
    }

    fn tool(&mut self, TaskTool { call, tool, state, detail, .. }: TaskTool) {
        let input = detail
            .input
            .as_ref()
            .and_then(|input| ["command", "filePath", "path"].into_iter().find_map(|it| input[it].as_str()));
        let subject = input
            .or(detail.title.as_deref())
            .and_then(|it| it.lines().next())
            .filter(|_| self.begun_calls.insert(call));
        let ending = match detail.exit_code {
            _ if detail.cancelled => "cancelled".into(),
            Some(code) if state == ToolState::Failed => format!("failed with exit code {code}"),
            _ => state.to_string(),
        };
        self.note(
            format!("[{tool}: {ending}] {:.SHOWN_LINE_CHARS$}", subject.unwrap_or_default()).trim_end(),
        );
        let lines = Vec::from_iter(detail.output.iter().flat_map(|output| output.lines()));
        for line in &lines[lines.len().saturating_sub(SHOWN_OUTPUT_LINES)..] {
            self.note(&format!("  {line:.SHOWN_LINE_CHARS$}"));
        }
    }

    fn note(&mut self, line: &str) {
        self.begin_line();
        eprintln!("{}", printable(line));
    }

    fn begin_line(&mut self) {
        self.end_reasoning();
        // Only on a terminal do the two streams share a line.
        if io::stdout().is_terminal() && std::mem::take(&mut self.answer_is_open) {
            eprintln!();
        }
    }

    fn end_reasoning(&mut self) {
        if std::mem::take(&mut self.reasoning_is_open) {
            eprintln!();
        }
    }
}

/// An escape code could make a permission look like another.
pub fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n' && letter != '\t', "\u{fffd}")
}

/// Without a terminal it does nothing.
pub async fn ask_at_terminal(client: Client, task: TaskId, input: Input) {
    /// One reader for all inputs, since a read of standard input cannot be cancelled.
    static TYPED: LazyLock<Mutex<mpsc::UnboundedReceiver<String>>> = LazyLock::new(|| {
        let (sender, lines) = mpsc::unbounded_channel();
        std::thread::spawn(move || {
            io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Mutex::new(lines)
    });
    if !io::stdin().is_terminal() {
        return;
    }
    let mut typed = TYPED.lock().await;
    // What was typed for an earlier input must not answer this one.
    while typed.try_recv().is_ok() {}
    loop {
        eprint!("{}", if input.takes_text { "A number, or your own words: " } else { "A number: " });
        let Some(line) = typed.recv().await else { return };
        let chosen =
            line.trim().parse::<usize>().ok().and_then(|number| input.options.get(number.checked_sub(1)?));
        let answer = match chosen {
            Some(option) => NewAnswer { option: Some(option.id.clone()), text: None },
            None if input.takes_text && !line.trim().is_empty() => {
                NewAnswer { option: None, text: Some(line) }
            }
            None => continue,
        };
        match client.answer_input(task, &input.id, &answer).await {
            Ok(_) => return,
            Err(error) => eprintln!("{}", printable(&error.to_string())),
        }
    }
}
