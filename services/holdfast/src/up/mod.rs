//! `holdfast up`: the whole stack on one machine, each part in a process of its own.

pub mod down;
mod folder;
mod nats;
mod nats_watchdog;
mod port;
mod postgres;
mod process;
mod servers;
mod supervisor;

use std::{
    collections::BTreeMap,
    env,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use chrono::Utc;
use holdfast_fencing::Fencing;
use holdfast_protocol::{
    Name,
    api::{MAX_TOKEN_TTL, Role},
};
use holdfast_service::{Service, shutdown};
use holdfast_settings::Settings;
use holdfast_store::Store;
use tokio::signal::unix::{SignalKind, signal};
use ws_gateway::auth::{Caller, Keys};

use self::{
    folder::Folder,
    port::Port,
    process::{Spec, Tier},
    servers::Servers,
    supervisor::Supervisor,
};
use crate::{
    WORKERS,
    commands::print,
    stack::{DEFAULT_DIR, Stack},
};

const START_TIMEOUT: Duration = Duration::from_secs(120);
/// `up` runs one keepalive-manager, so Ctrl-C should not wait long for a successor.
const LONGEST_HANDOVER: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// Where the data, secrets and logs are kept
    #[arg(long, env = "HOLDFAST_DIR", default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// The first gateway's port; the others follow it. 0 picks free ones
    #[arg(long, default_value_t = 7700)]
    port: u16,
    /// Where the gateways listen. Containers cannot reach loopback; 0.0.0.0 is every address of this machine
    #[arg(long, default_value_t = Ipv4Addr::LOCALHOST, value_name = "ADDRESS")]
    host: Ipv4Addr,
    /// How many gateways to run
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=32))]
    gateways: u16,
    /// How often NATS syncs to disk, and so how much a power cut can lose: a time, or `always`
    #[arg(long, default_value = "1s", value_name = "WHEN", value_parser = nats::parse_sync)]
    nats_sync: String,
    #[command(flatten)]
    service: holdfast_service::Args,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let settings = Settings::load(args.service.config.as_deref())?;
    if settings.nats.url.is_some() || settings.redis.url.is_some() || settings.postgres.url.is_some() {
        eprintln!("holdfast: `up` runs servers of its own, and ignores nats.url, redis.url and postgres.url");
    }
    let (stop, mut hangup) = (shutdown::on_signal()?, signal(SignalKind::hangup())?);
    let folder = Folder::open(&args.dir)?;
    process::end_strays(&folder).await?;

    let supervisor = Supervisor::new(&folder);
    let outcome = tokio::select! {
        failed = start_and_watch(&args, &settings, &folder, &supervisor) => failed,
        () = stop.cancelled() => Ok(()),
        _ = hangup.recv() => Ok(()),
    };
    supervisor.stop().await;
    if let live @ 1.. = down::live_sandboxes(&folder).await.map_or(0, |live| live.len()) {
        let _ = print(format_args!(
            "Sandboxes kept for the next `up`, memory and all: {live}. `holdfast down` ends them."
        ));
    }
    outcome
}

/// Returns only if the stack cannot be started.
async fn start_and_watch(
    args: &Args,
    settings: &Settings,
    folder: &Folder,
    supervisor: &Supervisor,
) -> anyhow::Result<()> {
    let gateway_ports = Port::series(args.host, args.port, args.gateways)?;
    let worker_ports: Vec<Port> = WORKERS.iter().map(|_| Port::any()).collect::<Result<_, _>>()?;
    let servers = Servers::prepare(folder, &args.nats_sync).await?;
    let signing_key =
        settings.auth.signing_key.as_ref().map_or(folder.secrets.signing_key.as_str(), |key| key.expose());

    let service = |service: Service, section: &str, port: &Port, tier| -> anyhow::Result<Spec> {
        let mut spec = Spec::new(service.name, tier, env::current_exe()?).args(["serve", service.name]);
        if let Some(config) = &args.service.config {
            spec = spec.args([Path::new("--config"), config]);
        }
        if settings.sandboxes.process.root.is_none() {
            spec = spec.env("HOLDFAST_SANDBOXES__PROCESS__ROOT", folder.sandboxes());
        }
        if let (None, Some(gateway)) = (&settings.sandboxes.gateway_url, gateway_ports.first()) {
            spec = spec.env("HOLDFAST_SANDBOXES__GATEWAY_URL", gateway.url());
        }
        if let (None, Some(gateway)) = (&settings.previews.domain, gateway_ports.first()) {
            // Browsers take every name under `localhost` for this machine.
            spec = spec
                .env("HOLDFAST_PREVIEWS__DOMAIN", format!("preview.localhost:{}", gateway.address().port()));
        }
        if let (None, Some(gateway)) = (&settings.apps.gateway_url, gateway_ports.first()) {
            spec = spec.env("HOLDFAST_APPS__GATEWAY_URL", gateway.url());
        }
        for (section, allowed) in
            [("APPS", &settings.apps.allowed_networks), ("WEBHOOKS", &settings.webhooks.allowed_networks)]
        {
            let networks =
                allowed.iter().map(ToString::to_string).chain(["127.0.0.0/8", "::1"].map(String::from));
            spec = spec.env(
                format!("HOLDFAST_{section}__ALLOWED_NETWORKS"),
                holdfast_protocol::to_json(&Vec::from_iter(networks)),
            );
        }
        let handover = settings.lobbies.handover_timeout.min(LONGEST_HANDOVER);
        spec =
            spec.env("HOLDFAST_LOBBIES__HANDOVER_TIMEOUT", humantime::format_duration(handover).to_string());
        for (server, url) in servers.urls() {
            spec = spec.env(format!("HOLDFAST_{}__URL", server.to_uppercase()), url);
        }
        Ok(spec
            .env("HOLDFAST_NATS__URL", servers.nats_url(service.name))
            .env("HOLDFAST_AUTH__SIGNING_KEY", signing_key)
            .env(format!("HOLDFAST_{}__LISTEN", section.to_uppercase()), port.address().to_string()))
    };

    let start = async {
        servers.specs().into_iter().for_each(|spec| supervisor.start(spec));
        wait_for_servers(&servers, settings).await?;
        for port in &gateway_ports {
            supervisor.start(service(ws_gateway::SERVICE, "gateway", port, Tier::Edge)?);
        }
        for (&(worker, section), port) in WORKERS.iter().zip(&worker_ports) {
            supervisor.start(service(worker, section, port, Tier::Worker)?);
        }
        wait_for_services(gateway_ports.iter().chain(&worker_ports)).await
    };
    tokio::select! {
        started = tokio::time::timeout(START_TIMEOUT, start) => {
            started.with_context(|| format!("the stack is not ready; see {}", folder.logs().display()))??;
        }
        failure = supervisor.first_failure() => return Err(failure),
    }

    let operator_token = |ttl| {
        let operator = Caller::new(Name::operator(), Name::default_tenant(), Role::Admin, Utc::now(), ttl)?;
        anyhow::Ok(Keys::from_secret(signing_key)?.token(&operator)?.token)
    };
    let gateways: Vec<String> = gateway_ports.iter().map(Port::url).collect();
    let stack = Stack {
        url: gateways.first().cloned().unwrap_or_default(),
        gateways,
        admin_token: operator_token(MAX_TOKEN_TTL)?,
        processes: BTreeMap::new(),
        servers: servers.urls().into_iter().map(|(name, url)| (name.to_owned(), url)).collect(),
        workers: WORKERS
            .iter()
            .zip(&worker_ports)
            .map(|((worker, _), port)| (worker.name.to_owned(), port.url()))
            .collect(),
    };
    supervisor.announce(stack.clone())?;
    // Terminals are copied and logged, so the link has a token of its own that does not last.
    welcome(&stack, &args.dir, &operator_token(settings.auth.token_ttl)?);
    match nats_watchdog::restart_after_a_full_disk(folder, &servers, settings, &stack.gateways, supervisor)
        .await? {}
}

/// Services would wait by themselves, but this way their logs begin clean.
async fn wait_for_servers(servers: &Servers, settings: &Settings) -> anyhow::Result<()> {
    let store = Store::new(servers.postgres_url(), "holdfast up", 1)?;
    let fencing = Fencing::new(servers.redis_url(), None, settings.redis.lease)?;
    wait_until(async || store.migrate().await.is_ok()).await;
    // No service is running yet, so the empty Redis is telling the truth.
    wait_until(async || fencing.declare_settled().await.is_ok()).await;
    Ok(())
}

async fn wait_for_services(ports: impl Iterator<Item = &Port>) -> anyhow::Result<()> {
    let http = holdfast_http::pooled().timeout(Duration::from_secs(2)).build()?;
    for port in ports {
        let readiness = format!("{}/readyz", port.url());
        wait_until(async || {
            http.get(&readiness).send().await.is_ok_and(|answer| answer.status().is_success())
        })
        .await;
    }
    Ok(())
}

async fn wait_until(condition: impl AsyncFn() -> bool) {
    while !condition().await {
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

fn welcome(stack: &Stack, dir: &Path, console_token: &str) {
    let holdfast = shell_word(&env::args().next().unwrap_or_else(|| "holdfast".into()));
    let mut lines = vec![format!("Holdfast is up at {}", stack.gateways.join(" and "))];
    lines.push(format!("Its data and logs are in {}. Ctrl-C stops it.\n", dir.display()));
    lines.push(format!("The console:\n\n  {}/console/#token={console_token}\n", stack.url));
    lines.push("Try this in another terminal, in this folder:\n".into());
    if dir != Path::new(DEFAULT_DIR) {
        lines.push(format!("  export HOLDFAST_DIR={}", shell_word(&dir.to_string_lossy())));
    }
    lines.push(format!(
        "  S=$({holdfast} sessions create)\n  {holdfast} send $S hello\n  {holdfast} tail $S\n"
    ));
    // The stack must not depend on anyone reading its output.
    let _ = print(lines.join("\n"));
}

fn shell_word(text: &str) -> String {
    let plain = text.chars().all(|letter| letter.is_ascii_alphanumeric() || "/._-".contains(letter));
    if plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
