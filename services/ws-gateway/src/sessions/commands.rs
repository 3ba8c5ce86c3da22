//! Commands and terminals. Postgres has the record of each, and the guest its process and its output.

use std::{sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use holdfast_guest_client::{
    Attachment, Guest, Output,
    commands::record_ends,
    wire::{self, RefusalKind, Stream},
};
use holdfast_protocol::{
    CommandId, ErrorCode, SessionId, Timestamp,
    command::{
        Command, CommandPage, CommandQuery, CommandState, CommandStatus, Encoding, NewCommand, OutputQuery,
        Signal, TerminalSize,
    },
    sandbox::ChangeCause,
    setup::Permission,
};
use holdfast_store::{NewCommandRow, Topic};

use super::{
    access::Access,
    guest::{Visit, Visitor},
    idempotency::Idempotency,
    paging::{cut_page, page_size},
    setup::{check, require},
};
use crate::{
    Gateway,
    failure::{Failure, Result, invalid, no_such},
};

const FOREGROUND_TIMEOUT: Duration = Duration::from_hours(1);
const LONGEST_TIMEOUT: Duration = Duration::from_hours(24 * 30);
const DEFAULT_SIZE: TerminalSize = TerminalSize { cols: 80, rows: 24 };
/// Linux takes no longer argument.
const MAX_WORD_BYTES: usize = (128 << 10) - 1;
const RECORDED_BYTES: usize = 1024;
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

/// What comes of trying to attach to a command, without waking anything.
pub enum Attached {
    /// For as long as the run that began then.
    Open(Attachment, Timestamp),
    Asleep,
    /// Its guest does not answer, or has not started it yet.
    NotYet,
    /// It has ended, and none of its output is left.
    Gone(CommandState),
}

impl Gateway {
    pub async fn create_command(
        self: &Arc<Self>,
        access: &Access,
        idempotency: &Idempotency,
        request: NewCommand,
    ) -> Result<Command> {
        let template = require(self.template_of(access).await?, Permission::Commands)?;
        let visitor = self.visitor(access, ChangeCause::Command)?;
        let (session, is_shell) = (visitor.session, request.run.is_none() && request.args.is_empty());
        let is_background = request.background || is_shell;
        let mut start = plan(&request, is_background)?;
        let environment = self.environment(session).await?;
        start.env = environment.variables(template).into_iter().chain(start.env).collect();

        let visit = self.visit(&visitor).await?;
        let (mut id, mut tx) = (CommandId::generate(), self.backends.begin().await?);
        if let Some(earlier) = idempotency.earlier(&mut tx, &access.caller, &request, &id).await? {
            drop(tx);
            // The first try may have died between the row and the start, so the guest is told again.
            let mut running = self.sandbox(session).await?.commands.into_iter();
            (id, start.boot) =
                (earlier, running.find(|it| it.id == earlier).map(|it| it.boot).unwrap_or_default());
        } else {
            let text = request.run.clone().unwrap_or_else(|| request.args.join(" "));
            let text = environment.hide(self.settings(), &visit.row, &text);
            let row = NewCommandRow {
                session,
                id,
                boot: &visit.status.boot,
                run: &text[..text.floor_char_boundary(RECORDED_BYTES)],
                tty: request.tty,
                hold: request.hold.unwrap_or(true),
                by: &access.caller.user,
            };
            let most = self.settings().sandboxes.max_commands;
            if !tx.command_insert(row, most.get()).await? {
                let why = format!("this sandbox has its limit of {most} running commands; end one first");
                return Err(Failure::new(ErrorCode::TooManyCommands, why));
            }
            tx.commit().await?;
            self.metrics.commands.add(1, &[]);
            start.boot.clone_from(&visit.status.boot);
        }

        if !start.boot.is_empty() {
            match visit.guest.start(&id.to_string(), &start).await {
                // Its row is about to say `lost`.
                Err(error) if error.is(RefusalKind::Rebooted) => {}
                started => started?,
            }
        }
        let query = OutputQuery { offset: None, encoding: request.encoding };
        if is_background {
            return Ok(describe(self.command_state(session, id).await?, Some(Output::default()), &query));
        }
        self.wait_for_end(session, id, visit.status.version.wrapping_add(1)).await?;
        match visit.guest.output(&id.to_string(), 0).await {
            Ok(output) => Ok(describe(self.command_state(session, id).await?, Some(output), &query)),
            // The sandbox has slept or moved meanwhile.
            Err(_) => self.read_command(&visitor, id, &query).await,
        }
    }

    /// A sandbox that someone pauses meanwhile stays paused.
    async fn wait_for_end(&self, session: SessionId, id: CommandId, version: u64) -> Result<()> {
        let (changes, mut version) =
            (self.backends.store.subscribe(Topic::SandboxStatus(session)), Some(version));
        loop {
            let row = self.sandbox(session).await?;
            if row.commands.iter().all(|command| command.id != id) {
                return Ok(());
            }
            let Some(guest) = Guest::of(self.settings(), &row) else {
                changes.changed_or_after(self.settings().sandboxes.probe_interval).await;
                continue;
            };
            tokio::select! {
                asked = record_ends(&self.backends, &guest, &row, version.take()) => match asked {
                    Ok(status) if status.ended.contains_key(&id.to_string()) => return Ok(()),
                    asked => {
                        version = asked.ok().map(|status| status.version);
                        // Neither a guest that is away nor one that answers at once may make this loop spin.
                        tokio::time::sleep(if version.is_some() { ASK_AGAIN_AFTER / 10 } else { ASK_AGAIN_AFTER }).await;
                    }
                },
                () = changes.nudge().notified() => {}
            }
        }
    }

    /// It wakes the sandbox only if that may still have the output.
    pub async fn read_command(
        self: &Arc<Self>,
        visitor: &Visitor,
        id: CommandId,
        query: &OutputQuery,
    ) -> Result<Command> {
        let state = self.command_state(visitor.session, id).await?;
        if state.status == CommandStatus::Lost
            || self.sandbox(visitor.session).await?.state.has_no_processes()
        {
            return Ok(describe(self.command_state(visitor.session, id).await?, None, query));
        }
        // The state first, so that all the output of one that has exited is there.
        let Visit { guest, hold: _hold, .. } = self.visit(visitor).await?;
        let state = self.command_state(visitor.session, id).await?;
        let output = match guest.output(&id.to_string(), query.offset.unwrap_or(0)).await {
            Err(error) if error.is(RefusalKind::NotFound) => {
                (state.status == CommandStatus::Running).then(Output::default)
            }
            output => Some(output?),
        };
        Ok(describe(state, output, query))
    }

    /// It wakes nothing.
    pub async fn list_commands(&self, visitor: &Visitor, query: CommandQuery) -> Result<CommandPage> {
        let (limit, row) = (page_size(query.limit)?, self.sandbox(visitor.session).await?);
        if let Some(guest) = Guest::of(self.settings(), &row).filter(|_| !row.commands.is_empty()) {
            let _ = record_ends(&self.backends, &guest, &row, None).await;
        }
        let mut commands =
            self.backends.store.command_list(row.session, query.status, query.after, limit + 1).await?;
        Ok(CommandPage { next: cut_page(&mut commands, limit).map(|command| command.id), commands })
    }

    pub async fn signal_command(
        self: &Arc<Self>,
        visitor: &Visitor,
        id: CommandId,
        signal: Signal,
    ) -> Result<()> {
        let check_running = async || match self.command_state(visitor.session, id).await?.status {
            CommandStatus::Running => Ok(()),
            status => {
                Err(Failure::new(ErrorCode::CommandEnded, format!("the command is {status}, not running")))
            }
        };
        check_running().await?;
        let visit = self.visit(visitor).await?;
        check_running().await?;
        Ok(visit.guest.signal(&id.to_string(), signal.number()).await?)
    }

    pub async fn attach_command(
        &self,
        session: SessionId,
        id: CommandId,
        attach: &wire::Attach,
    ) -> Result<Attached> {
        let row = self.sandbox(session).await?;
        let state = self.command_state(session, id).await?;
        if state.status == CommandStatus::Lost
            || (state.status == CommandStatus::Exited && row.state.has_no_processes())
        {
            return Ok(Attached::Gone(state));
        }
        let Some(run) = row.state.running() else { return Ok(Attached::Asleep) };
        let guest = self.guest_of(&row)?;
        Ok(match guest.attach(&id.to_string(), attach).await {
            Ok(attachment) => Attached::Open(attachment, run.since),
            Err(error) if error.is(RefusalKind::NotFound) => {
                self.command_end(session, id).await?.map_or(Attached::NotYet, Attached::Gone)
            }
            Err(error) if error.is(RefusalKind::Invalid) => return Err(error.into()),
            Err(_) => Attached::NotYet,
        })
    }

    /// `None` while it is not known to have ended.
    pub async fn command_end(&self, session: SessionId, id: CommandId) -> Result<Option<CommandState>> {
        let row = self.sandbox(session).await?;
        if let Some(guest) =
            Guest::of(self.settings(), &row).filter(|_| row.commands.iter().any(|it| it.id == id))
        {
            let _ = record_ends(&self.backends, &guest, &row, None).await;
        }
        Ok(Some(self.command_state(session, id).await?)
            .filter(|state| state.status != CommandStatus::Running))
    }

    pub async fn command_state(&self, session: SessionId, id: CommandId) -> Result<CommandState> {
        self.backends.store.command_get(session, id).await?.ok_or_else(|| no_such("command"))
    }
}

/// Without the guest's `boot`, and the session's variables.
fn plan(request: &NewCommand, is_background: bool) -> Result<wire::Start> {
    let args = match (&request.run, &request.args[..]) {
        (Some(run), []) => ["/bin/sh", "-c", run].map(String::from).into(),
        (None, args) if request.tty || !args.is_empty() => args.to_vec(),
        _ => return Err(invalid("a command needs either `run` or `args`")),
    };
    if args.iter().chain(&request.cwd).any(|word| word.len() > MAX_WORD_BYTES || word.contains('\0')) {
        return Err(invalid(format!(
            "`run`, `cwd` and each of `args` are at most {MAX_WORD_BYTES} bytes, with no NUL"
        )));
    }
    check("env", request.env.iter())?;
    if request.timeout.is_some_and(|timeout| timeout.is_zero() || timeout > LONGEST_TIMEOUT) {
        return Err(invalid("`timeout` is more than 0, and at most 30 days"));
    }
    if request.size.is_some() && !request.tty {
        return Err(invalid("`size` goes with `tty`"));
    }
    let TerminalSize { cols, rows } = request.size.unwrap_or(DEFAULT_SIZE);
    let timeout = request.timeout.or((!is_background).then_some(FOREGROUND_TIMEOUT));
    Ok(wire::Start {
        boot: String::new(),
        args,
        cwd: request.cwd.clone(),
        env: request.env.clone(),
        terminal: request.tty.then_some(wire::Size { cols, rows }),
        stdin: request.stdin.clone().or((!is_background && !request.tty).then(String::new)),
        timeout_ms: timeout.map(|timeout| timeout.as_millis() as u64),
        wait_for_reader: request.wait_for_reader,
    })
}

fn describe(state: CommandState, output: Option<Output>, query: &OutputQuery) -> Command {
    let (offset, output_lost) = (query.offset.unwrap_or(0), output.is_none());
    let output =
        output.unwrap_or_else(|| Output { from: state.output_bytes.unwrap_or(offset), pieces: Vec::new() });
    let [stdout, stderr] = [Stream::Stdout, Stream::Stderr].map(|stream| match query.encoding {
        Some(Encoding::Base64) => BASE64_STANDARD.encode(output.bytes(Some(stream))),
        Some(Encoding::Text) | None => String::from_utf8_lossy(&output.bytes(Some(stream))).into_owned(),
    });
    Command {
        state,
        stdout,
        stderr,
        dropped_bytes: output.from.saturating_sub(offset),
        next_offset: output.end(),
        output_lost,
    }
}
