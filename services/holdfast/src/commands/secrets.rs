use clap::Subcommand;
use holdfast_protocol::SessionId;

use super::{Target, print, text::argument_or_stdin};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Verb {
    /// Print their names
    List { session: SessionId },
    /// Add or replace one, with its value from standard input
    Set { session: SessionId, name: String },
    /// Remove one
    Delete { session: SessionId, name: String },
}

pub async fn run(Args { verb, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    match verb {
        Verb::List { session } => client.session(session).await?.secret_names.into_iter().try_for_each(print),
        Verb::Set { session, name } => {
            Ok(client.set_secret(session, &name, argument_or_stdin("-".as_ref()).await?).await?)
        }
        Verb::Delete { session, name } => Ok(client.delete_secret(session, &name).await?),
    }
}
