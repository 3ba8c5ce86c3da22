//! Seeing a turn through, or stopping it.

use std::time::Duration;

use agent_client_protocol_schema::v1::{
    CancelNotification, RequestPermissionOutcome, RequestPermissionResponse, SelectedPermissionOutcome,
};
use holdfast_agent::{Delivery, Ending, Error, Report, Turn, Update, Verdict};
use holdfast_protocol::task::{Notice, Usage};
use serde_json::json;

use crate::{
    Acp,
    connection::{Connection, Reader, notification, reply_key, request},
    note::Note,
    prompt, session,
    transcript::Transcript,
};

/// An agent that has not stopped its turn by then is killed. The next turn loads the conversation in a new one.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(10);

type Reporter<'a> = &'a (dyn Fn(Update) + Send + Sync);

pub async fn to_its_end(agent: &Acp, turn: &Turn, report: Reporter<'_>) -> Result<Ending, Error> {
    let mut connection = match deliver(agent, turn, report).await? {
        Ok(connection) => connection,
        Err(verdict) => return Ok(Ending { verdict, text: String::new() }),
    };
    let Some(mut turn_reader) = TurnReader::open(&mut connection, turn).await? else {
        return Ok(Ending { verdict: Verdict::Interrupted, text: String::new() });
    };
    report(Update::Accepted);
    let verdict = 'turn: loop {
        turn_reader.transcript.take_updates().into_iter().for_each(report);
        if let Some(verdict) = turn_reader.verdict() {
            break verdict;
        }
        for (id, mut ask) in std::mem::take(&mut turn_reader.transcript.permissions) {
            let key = reply_key(&id)?;
            ask.key = format!("{} {key}", connection.journal.process);
            match turn.answer(&ask.key) {
                _ if connection.journal.written.contains_key(&key) => {}
                Some(answer) => connection.reply(&id, selected(answer.option.clone())).await?,
                None => break 'turn Verdict::Asks(ask.into()),
            }
        }
        turn_reader.read(&mut connection).await?;
        report(Update::Contact);
    };

    let TurnReader { transcript, reader } = turn_reader;
    let note = connection.note().unwrap_or_default();
    let cost = transcript.cost.map(|total| (total - note.cost_before).max(0.0));
    if transcript.usage.is_some() || cost.is_some() {
        report(Update::Report(Report::Usage(Usage { cost, ..transcript.usage.unwrap_or_default() })));
    }
    if let Some(words) = reader.last_words().filter(|_| verdict == Verdict::Interrupted) {
        notify(report, format!("the agent has ended: {words}"));
    }
    if !matches!(verdict, Verdict::Asks(_)) {
        note_end(&mut connection, turn, &transcript).await?;
    }
    Ok(Ending { verdict, text: transcript.text.whole })
}

/// Returns once the prompt is in the journal.
async fn deliver<'a>(
    agent: &'a Acp,
    turn: &Turn,
    report: Reporter<'_>,
) -> Result<Result<Connection<'a>, Verdict>, Error> {
    match (Connection::existing(&*agent.guest).await?, turn.delivery) {
        (Some(connection), _) if connection.journal.written.contains_key(&prompt::key(turn)) => {
            return Ok(Ok(connection));
        }
        (Some(connection), Delivery::MaybeSent) if session::name(&connection) == turn.conversation => {}
        (_, Delivery::NeverSent) => {}
        // The process that had it, or may have, is gone.
        _ => return Ok(Err(Verdict::Interrupted)),
    }
    let mut connection = session::open(agent, Some(&turn.conversation)).await?;
    if connection.note().is_some_and(|note| note.is_in_turn)
        && !connection.journal.written.contains_key(&prompt::key(turn))
    {
        // An earlier task was given up on while the sandbox was out of reach. Its words would be taken for this one's.
        connection.kill().await?;
        connection = session::open(agent, Some(&turn.conversation)).await?;
    }
    let note = connection.note().unwrap_or_default();
    let mut recap = None;
    if let Some(why) = &note.not_loaded {
        notify(
            report,
            format!("the agent could not load its conversation, and is told of it instead: {why}"),
        );
        recap = agent.earlier.recap().await?;
    }
    Ok(prompt::send(&mut connection, note, turn, recap).await?.map(|()| connection).map_err(Verdict::Failed))
}

pub async fn abort(agent: &Acp, turn: &Turn) -> Result<(), Error> {
    let Some(mut connection) = Connection::existing(&*agent.guest).await? else { return Ok(()) };
    let Some(note) = connection.note().filter(|_| !connection.journal.has_ended) else { return Ok(()) };
    // If the prompt is still on its way from another runner, this takes its key, and the agent answers with an error.
    connection.write(request(&prompt::key(turn), "_holdfast/cancelled", json!({}))).await?;
    let cancel = async {
        let Some(mut turn_reader) = TurnReader::open(&mut connection, turn).await? else { return Ok(()) };
        while turn_reader.verdict().is_none() {
            let cancel = CancelNotification::new(note.session.clone());
            connection.write(notification(&format!("cancel-{}", turn.key), "session/cancel", cancel)).await?;
            for (id, _) in std::mem::take(&mut turn_reader.transcript.permissions) {
                connection.reply(&id, selected(None)).await?;
            }
            turn_reader.read(&mut connection).await?;
        }
        note_end(&mut connection, turn, &turn_reader.transcript).await
    };
    match tokio::time::timeout(CANCEL_TIMEOUT, cancel).await {
        Ok(outcome @ (Ok(()) | Err(Error::Unreachable(_)))) => outcome,
        _ => connection.kill().await,
    }
}

pub async fn written_files(connection: &mut Connection<'_>, turn: &Turn) -> Result<Vec<String>, Error> {
    Ok(TurnReader::open(connection, turn).await?.map(|it| it.transcript.written()).unwrap_or_default())
}

/// A turn's part of the journal.
struct TurnReader {
    reader: Reader,
    transcript: Transcript,
}

impl TurnReader {
    /// Reads all that is there already, so that nothing is reported in a state that it has left.
    async fn open(connection: &mut Connection<'_>, turn: &Turn) -> Result<Option<Self>, Error> {
        let Some(reader) = connection.read_from(&prompt::key(turn)).await? else { return Ok(None) };
        let transcript = Transcript::new(prompt::key(turn), connection.note().unwrap_or_default());
        let (mut turn_reader, end) = (Self { reader, transcript }, connection.journal.end);
        while turn_reader.reader.position < end && turn_reader.verdict().is_none() {
            turn_reader.read(connection).await?;
        }
        Ok(Some(turn_reader))
    }

    async fn read(&mut self, connection: &mut Connection<'_>) -> Result<(), Error> {
        for message in connection.next(&mut self.reader).await? {
            if let Some(unknown) = self.transcript.take(message)? {
                connection.refuse(&unknown).await?;
            }
        }
        Ok(())
    }

    fn verdict(&self) -> Option<Verdict> {
        self.transcript.verdict.clone().or(self.reader.has_ended.then_some(Verdict::Interrupted))
    }
}

async fn note_end(
    connection: &mut Connection<'_>,
    turn: &Turn,
    transcript: &Transcript,
) -> Result<(), Error> {
    let note = connection.note().unwrap_or_default();
    let note = Note { is_in_turn: false, cost: transcript.cost.unwrap_or(note.cost), ..note };
    connection.write(note.entry(&format!("end-{}", turn.key))).await
}

fn selected(option: Option<String>) -> RequestPermissionResponse {
    let chosen = |option| RequestPermissionOutcome::Selected(SelectedPermissionOutcome::new(option));
    RequestPermissionResponse::new(option.map_or(RequestPermissionOutcome::Cancelled, chosen))
}

fn notify(report: Reporter<'_>, message: String) {
    report(Update::Report(Report::Notice(Notice { message, retry_at: None })));
}
