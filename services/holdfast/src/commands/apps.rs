use std::ffi::OsString;

use anyhow::ensure;
use clap::Subcommand;
use holdfast_protocol::{
    Data, Name, SessionId,
    app::{App, AppMessage, AppStatus, NewRegistration, PackageName, Registration},
    to_json,
};

use super::{
    Target, print,
    progress::waiting,
    table::{show, time},
    text::argument_or_stdin,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Option<Verb>,
    /// Print JSON, an object to a line
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Verb {
    /// List the registered apps (the default), or those of a session
    List { session: Option<SessionId> },
    /// Register an app, and print its key
    Register {
        package: PackageName,
        /// Webhooks go to /webhook below it
        public_url: String,
        /// A name for people
        #[arg(long)]
        name: Option<Name>,
        /// The SHA-256 of a key that the app already has
        #[arg(long, value_name = "HEX")]
        key_hash: Option<String>,
    },
    /// Replace an app's key, and print the new one
    RotateKey { package: PackageName },
    /// Stop an app everywhere, and forget it
    Remove { package: PackageName },
    /// Start an app in a session; fails unless it comes to run
    Start { session: SessionId, package: PackageName },
    /// Stop an app in a session
    Stop { session: SessionId, package: PackageName },
    /// Send a running app JSON, or else text
    Send {
        session: SessionId,
        package: PackageName,
        /// The message, or - to read it from standard input
        data: OsString,
        /// A stream that the app subscribes to; without it, the app gets a custom message
        #[arg(long)]
        stream: Option<String>,
    },
}

pub async fn run(Args { verb, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    match verb.unwrap_or(Verb::List { session: None }) {
        Verb::List { session: Some(session) } => show_apps(&client.apps(session).await?, json),
        Verb::List { session: None } => {
            show(&client.registrations().await?, json, ["PACKAGE", "NAME", "URL", "REGISTERED"], |app| {
                [app.package_name.to_string(), app.name.clone(), app.public_url.clone(), time(app.created_at)]
            })
        }
        Verb::Register { package, public_url, name, key_hash } => {
            let request = NewRegistration { package_name: package, public_url, name, api_key_hash: key_hash };
            show_key(client.register_app(&request).await?, json)
        }
        Verb::RotateKey { package } => show_key(client.rotate_app_key(&package).await?, json),
        Verb::Remove { package } => Ok(client.remove_app(&package).await?),
        Verb::Start { session, package } => {
            let app = waiting("Starting", client.start_app(session, &package)).await?;
            show_apps(std::slice::from_ref(&app), json)?;
            ensure!(app.status == AppStatus::Running, "{package} is not running");
            Ok(())
        }
        Verb::Stop { session, package } => {
            show_apps(&[waiting("Stopping", client.stop_app(session, &package)).await?], json)
        }
        Verb::Send { session, package, data, stream } => {
            let data = argument_or_stdin(&data).await?;
            let data = serde_json::from_str(&data).map_or_else(|_| Data::from_value(&data), Data::check)?;
            Ok(client.message_app(session, &package, &AppMessage { stream, data }).await?)
        }
    }
}

fn show_key(registration: Registration, json: bool) -> anyhow::Result<()> {
    if json { print(to_json(&registration)) } else { registration.api_key.map_or(Ok(()), print) }
}

fn show_apps(apps: &[App], json: bool) -> anyhow::Result<()> {
    show(apps, json, ["PACKAGE", "STATUS", "SUBSCRIPTIONS", "REASON"], |app| {
        let detail = app.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
        [
            app.package_name.to_string(),
            app.status.to_string(),
            app.subscriptions.join(","),
            format!("{}{detail}", app.reason),
        ]
    })
}
