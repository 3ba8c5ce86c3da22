use std::{io, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use holdfast_client::Client;
use holdfast_protocol::{
    CommandId, SessionId,
    command::{Encoding, OutputQuery},
    sandbox::LogsQuery,
};

use super::{
    Target,
    terminal::{follow, say_dropped, write},
};

const POLL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    session: SessionId,
    /// By default the template's own
    command: Option<CommandId>,
    /// Go on printing as it comes
    #[arg(short, long)]
    follow: bool,
    /// What the sandbox wrote before it last died
    #[arg(short, long, conflicts_with_all = ["command", "follow"])]
    previous: bool,
    /// Begin with only the last lines
    #[arg(short = 'n', long, value_name = "LINES")]
    tail: Option<usize>,
    #[command(flatten)]
    target: Target,
}

pub async fn run(
    Args { session, command, follow: follows, previous, tail, target }: Args,
) -> anyhow::Result<()> {
    let client = target.client()?;
    let Some(id) = command else { return of_sandbox(&client, session, previous, follows, tail).await };
    if follows && tail.is_none() {
        // An attachment would retry a mistyped address for ever.
        client.session(session).await?;
        return follow(client.attach(session, id, Some(0))).await.map(drop);
    }
    let command =
        client.command(session, id, &OutputQuery { offset: None, encoding: Some(Encoding::Base64) }).await?;
    if command.output_lost {
        eprintln!("holdfast: the sandbox no longer has this command's output");
    } else if tail.is_none() {
        say_dropped(command.dropped_bytes);
    }
    write(io::stdout(), last_lines(&BASE64_STANDARD.decode(command.stdout)?, tail))?;
    write(io::stderr(), last_lines(&BASE64_STANDARD.decode(command.stderr)?, tail))?;
    if follows {
        follow(client.attach(session, id, Some(command.next_offset))).await?;
    }
    Ok(())
}

async fn of_sandbox(
    client: &Client,
    session: SessionId,
    previous: bool,
    follows: bool,
    mut tail: Option<usize>,
) -> anyhow::Result<()> {
    let (mut query, mut shown_exit, mut is_first) = (LogsQuery { previous, after: None }, None, true);
    loop {
        let logs = client.sandbox_logs(session, &query).await?;
        // While it is not running, every answer has the same last words.
        if logs.exit.is_none() || is_first {
            say_dropped(if tail.is_none() { logs.dropped_bytes } else { 0 });
            write(io::stdout(), last_lines(logs.output.as_bytes(), tail.take()))?;
        }
        if let Some(exit) = logs.exit.as_ref().filter(|_| logs.exit != shown_exit) {
            eprintln!("holdfast: when it last died, {exit}");
        } else if is_first && logs.next.is_none() {
            eprintln!("holdfast: no command of the template's is running, and none has died");
        }
        if !follows {
            return Ok(());
        }
        (query.after, shown_exit, is_first) = (logs.next.or(query.after), logs.exit, false);
        tokio::time::sleep(POLL).await;
    }
}

fn last_lines(text: &[u8], count: Option<usize>) -> &[u8] {
    let lines = text.split_inclusive(|&byte| byte == b'\n').rev().take(count.unwrap_or(usize::MAX));
    &text[text.len() - lines.map(<[u8]>::len).sum::<usize>()..]
}
