//! The commands of this boot: those that run, and how the others ended.

mod attach;
mod command;
mod output;
mod spawn;
mod terminal;

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::Arc,
    time::Duration,
};

use holdfast_guest_wire::{
    End, LONGEST_WAIT_SECONDS, Question, RefusalKind, Start, Status, agent::JOURNAL_BYTES,
};
use tokio::sync::watch;

pub use self::{
    attach::{Attachment, frames_so_far},
    command::Command,
    terminal::{ENTER_TERMINAL, enter_terminal},
};
use crate::{
    children::Children,
    refusal::{Result, refuse},
};

/// Of the commands that have ended, the newest keep their output, and many more their exit codes.
const OUTPUTS_KEPT: usize = 32;
const ENDS_KEPT: usize = 4096;

pub struct Commands {
    pub boot: String,
    children: Children,
    table: watch::Sender<Table>,
}

#[derive(Default)]
struct Table {
    version: u64,
    with_output: HashMap<String, Arc<Command>>,
    /// Newest first.
    ended: VecDeque<(String, End)>,
}

impl Table {
    fn end_of(&self, id: &str) -> Option<End> {
        // A reader hears of an end a moment before it is noted here.
        match self.with_output.get(id) {
            Some(command) => command.end(),
            None => self.ended.iter().find(|(known, _)| known == id).map(|(_, end)| *end),
        }
    }

    fn knows(&self, id: &str) -> bool {
        self.with_output.contains_key(id) || self.end_of(id).is_some()
    }

    fn note_end(&mut self, id: String, end: End) {
        self.ended.push_front((id, end));
        self.ended.truncate(ENDS_KEPT);
        if let Some((old, _)) = self.ended.get(OUTPUTS_KEPT) {
            self.with_output.remove(old);
        }
        self.version += 1;
    }
}

impl Commands {
    pub fn new(children: Children) -> io::Result<Self> {
        let mut boot = [0; 16];
        rustix::rand::getrandom(&mut boot, rustix::rand::GetRandomFlags::empty())?;
        Ok(Self {
            boot: format!("{:032x}", u128::from_ne_bytes(boot)),
            children,
            table: watch::Sender::default(),
        })
    }

    pub fn get(&self, id: &str) -> Result<Arc<Command>> {
        let found = self.table.borrow().with_output.get(id).cloned();
        found.map_or_else(
            || refuse(RefusalKind::NotFound, "the sandbox does not have this command's output"),
            Ok,
        )
    }

    /// It does not wait, so on the guest's one thread nothing comes between the look and the start.
    pub fn start(&self, id: String, start: Start) -> Result<()> {
        if start.boot != self.boot {
            return refuse(RefusalKind::Rebooted, "the sandbox has started again");
        }
        if self.table.borrow().knows(&id) {
            return Ok(());
        }
        let (command, table) = (Command::start(&self.children, start, false), self.table.clone());
        self.insert(id.clone(), &command);
        tokio::spawn(async move {
            let end = command.ended().await;
            table.send_modify(|table| table.note_end(id, end));
        });
        Ok(())
    }

    /// Starts one of the template's, which has no input, and whose output is also the guest's own.
    pub fn start_own(&self, id: &str, start: Start) -> Arc<Command> {
        let command = Command::start(&self.children, Start { stdin: Some(String::new()), ..start }, true);
        self.insert(id.into(), &command);
        command
    }

    /// In place of any earlier one of that id.
    pub fn start_agent(&self, id: &str, start: Start) -> Arc<Command> {
        let command = Command::start(&self.children, start, false);
        command.state.send_modify(|state| state.output.capacity = JOURNAL_BYTES);
        self.insert(id.into(), &command);
        command
    }

    fn insert(&self, id: String, command: &Arc<Command>) {
        self.table.send_modify(|table| {
            table.with_output.insert(id, command.clone());
            table.version += 1;
        });
    }

    pub async fn status(&self, Question { commands, overdue, wait_after }: &Question) -> Status {
        for id in overdue {
            if !self.table.borrow().knows(id) {
                self.table.send_modify(|table| table.note_end(id.clone(), End::default()));
            }
        }
        if let Some(version) = *wait_after {
            let has_news = |table: &Table| {
                table.version != version || commands.iter().any(|id| table.end_of(id).is_some())
            };
            let mut changes = self.table.subscribe();
            let _ =
                tokio::time::timeout(Duration::from_secs(LONGEST_WAIT_SECONDS), changes.wait_for(has_news))
                    .await;
        }
        let table = self.table.borrow();
        let idle =
            |id: &String| Some((id.clone(), table.with_output.get(id)?.idle_for()?.as_millis() as u64));
        Status {
            boot: self.boot.clone(),
            version: table.version,
            ended: commands.iter().filter_map(|id| Some((id.clone(), table.end_of(id)?))).collect(),
            idle_ms: commands.iter().filter_map(idle).collect(),
            ..Status::default()
        }
    }
}
