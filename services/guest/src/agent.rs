//! The sandbox's agent, and the journal of what was written to it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use holdfast_guest_wire::{
    RefusalKind, Start,
    agent::{COMMAND, Call, Entry, Journal},
};
use rustix::process::Signal;
use tokio::sync::Mutex;

use crate::{
    commands::{Command, Commands},
    files::Workspace,
    refusal::{Result, refuse},
    setup::Setup,
};

/// Keys outlast their turn, for a caller that was frozen and writes late.
const KEYS_KEPT: usize = 8192;

#[derive(Default)]
pub struct Agent(Mutex<Option<Process>>);

struct Process {
    number: u64,
    id: String,
    command: Arc<Command>,
    written: VecDeque<(String, u64)>,
    /// How many of the newest keys are the latest turn's.
    in_turn: usize,
    note: Option<String>,
}

impl Agent {
    pub async fn call(
        &self,
        commands: &Commands,
        setup: &Setup,
        workspace: &Workspace,
        call: Call,
    ) -> Result<Option<Journal>> {
        let mut current = self.0.lock().await;
        match (call, &mut *current) {
            (Call::Start(args), process) if process.as_ref().is_none_or(|it| it.command.end().is_some()) => {
                let number = process.as_ref().map_or(1, |it| it.number + 1);
                let command =
                    commands.start_agent(COMMAND, Start { args, env: setup.variables(), ..Start::default() });
                let id = format!("{}-{number}", commands.boot);
                *process =
                    Some(Process { number, id, command, written: VecDeque::new(), in_turn: 0, note: None });
            }
            (Call::Write(entry), Some(process)) if entry.process == process.id => process.write(entry)?,
            (Call::Kill(id), Some(process)) if id == process.id => {
                process.command.signal(Signal::KILL);
                process.command.ended().await;
            }
            _ => {}
        }
        Ok(current.as_ref().map(|process| Journal {
            process: process.id.clone(),
            has_ended: process.command.end().is_some(),
            folder: workspace.path.to_string_lossy().into_owned(),
            end: process.command.output_end(),
            written: BTreeMap::from_iter(process.written.iter().rev().take(process.in_turn).cloned()),
            note: process.note.clone(),
        }))
    }
}

impl Process {
    /// It does not wait, so a call that is cut has done all or nothing.
    fn write(&mut self, Entry { key, line, note, begins_turn, .. }: Entry) -> Result<()> {
        if self.written.iter().any(|(known, _)| *known == key) {
            return Ok(());
        }
        if line.is_some_and(|line| !self.command.offer_input((line + "\n").into())) {
            return refuse(RefusalKind::Failed, "the agent does not read its input");
        }
        if begins_turn {
            self.command.drop_output();
            self.in_turn = 0;
        }
        self.written.push_back((key, self.command.output_end()));
        self.written.drain(..self.written.len().saturating_sub(KEYS_KEPT));
        (self.in_turn, self.note) = (self.in_turn + 1, note.or(self.note.take()));
        Ok(())
    }
}
