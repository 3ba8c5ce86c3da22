//! Each Wolf and moonlight-web in the settings, through every call that the services make.
//!
//! It makes a lobby from each template, puts a keepalive in it, and removes both. It restarts nothing.

use std::time::Duration;

use anyhow::{Context, ensure};
use holdfast_machines::{
    lobby::{View, stream_prefix},
    wolf_health::{Container, find_pattern},
};
use holdfast_protocol::{
    EventId, Name, SessionId,
    lobby::{Pin, WolfSession},
    wolf::Fault,
};
use holdfast_settings::{Lobbies, LobbyTemplate, Quality, Settings, WolfHost};
use holdfast_wolf::{Engine, Moonlight, Recipe, Stream, StreamRequest, Wolf, probe_https};
use tokio::time::{sleep, timeout};

use super::Report;
use crate::commands::print;

const POLL: Duration = Duration::from_millis(50);

pub async fn check(settings: &Settings, report: &mut Report) {
    let any = settings.wolf.hosts.keys().next().ok_or("there is no [wolf.hosts.NAME]");
    report.step("settings", any, "Give the services' settings with --config.");
    for (name, host) in &settings.wolf.hosts {
        check_engine(settings, name, host, report).await;
        check_host(settings, name, host, report).await;
    }
}

async fn check_engine(settings: &Settings, name: &str, host: &WolfHost, report: &mut Report) {
    let Some(socket) = &host.engine else { return };
    let ask = async {
        let engine = Engine::new(socket, settings.wolf.engine_timeout())?;
        engine.runners_of(&[]).await?;
        let Some(container) = &host.container else { return Ok(()) };
        let Container::Running { since } = engine.state(container).await? else {
            anyhow::bail!("{container} is not running");
        };
        let fatal =
            find_pattern(&engine.log_since(container, since).await?, &settings.wolf.fatal_patterns, &[]);
        fatal.map_or(Ok(()), |fault| Err(fault.into()))
    };
    report.step(
        &format!("{name}: the engine"),
        ask.await,
        "Check `engine` and `container`, and read Wolf's log.",
    );
}

async fn check_host(settings: &Settings, name: &str, host: &WolfHost, report: &mut Report) -> Option<()> {
    let (lobbies, label) = (&settings.lobbies, |what: &str| format!("{name}: {what}"));
    let listed = async {
        let wolf = Wolf::new(&host.socket, lobbies.call_timeout)?;
        anyhow::Ok((wolf.view().await?, wolf))
    };
    let remedy =
        "Point `socket` at Wolf's WOLF_SOCKET_PATH. Lobbies need a Wolf from November 2025 or later.";
    let (view, wolf) = report.step(&label("lobbies and sessions"), listed.await, remedy)?;
    report.step(&label("events"), wolf.events().await, "A proxy before the socket must not buffer.");
    let health = wolf.report().await.and_then(|it| it.and_then(|it| it.fault()).map_or(Ok(()), Err));
    report.step(&label("the health report, if it has one"), health, "Restart Wolf.");
    if let Some(address) = &host.https {
        let remedy = "Check `https`. If the port takes connections and is silent, restart Wolf.";
        report.step(&label("HTTPS"), probe_https(address, settings.wolf.probe_timeout).await, remedy);
    }
    let remedy = "Set lobbies.app to the title of a light app in Wolf's Moonlight profile.";
    let app = report.step(&label("the placeholder app"), wolf.app(&lobbies.app).await, remedy)?;

    let mut instances = Vec::new();
    let in_use =
        view.sessions.iter().any(|session| session.is_nameless_keepalive(app, lobbies.quality.video()));
    for (web, config) in lobbies.moonlight_for(name) {
        let probe = async {
            let moonlight = Moonlight::new(web, config, lobbies.call_timeout)?;
            moonlight.probe().await?;
            anyhow::Ok(moonlight)
        };
        let remedy = "Check its `url` (the port is usually 8080), `kind`, `user` and `credentials`.";
        match report.step(&label(&format!("moonlight-web {web}")), probe.await, remedy) {
            Some(moonlight) if moonlight.is_upstream() && in_use => {
                let _ = print(format_args!(
                    "skipped {name}: a stream through {web}, which could displace a keepalive"
                ));
            }
            reached => instances.extend(reached),
        }
    }
    let trial = Trial { settings: lobbies, wolf, app };
    for (title, template) in &lobbies.templates {
        if settings.hosts_for(template).any(|its| its == name) {
            trial.run(&label(&format!("template {title}")), title, template, &instances, report).await;
        }
    }
    Some(())
}

struct Trial<'a> {
    settings: &'a Lobbies,
    wolf: Wolf,
    app: u32,
}

impl Trial<'_> {
    async fn run(
        &self,
        label: &str,
        title: &str,
        template: &LobbyTemplate,
        instances: &[Moonlight],
        report: &mut Report,
    ) {
        let (session, pin) = (SessionId::generate(), Recipe::draw_pin());
        let mut recipe = Recipe::new(session, title, template, pin.clone());
        recipe.state_folder = format!("{}/doctor", template.state_folder);
        let created = self.wolf.create(&recipe, self.settings.create_timeout).await;
        let remedy = "Check the template's render_node and buffer_caps against Wolf's own configuration.";

        // Each stays open until the lobby is gone, since to join an emptied one could crash Wolf.
        let mut streams = Vec::new();
        if let Some(lobby) = report.step(&format!("{label}: a lobby"), created, remedy) {
            for moonlight in instances.iter().filter(|_| template.keepalive) {
                let remedy = "Check `host_ids` and lobbies.pairing_pin, and read moonlight-web's log.";
                let opened = self.open(moonlight).await;
                let label = format!("{label}: {}", moonlight.name());
                let Some((stream, id)) = report.step(&format!("{label} streams"), opened, remedy) else {
                    continue;
                };
                streams.push((stream, id, !moonlight.is_upstream()));
                let remedy =
                    "If the lobby is gone, its runner has ended. Otherwise raise lobbies.join_delay.";
                report.step(
                    &format!("{label} is in the lobby"),
                    self.join(&lobby, id, pin.as_ref()).await,
                    remedy,
                );
            }
        }
        let clean_up = async {
            for lobby in self.wolf.view().await?.made_for(session) {
                self.wolf.stop_lobby(&lobby.id, pin.as_ref()).await?;
            }
            for (stream, id, has_own_pairing) in streams {
                drop(stream);
                self.wolf.stop_session(id).await?;
                if has_own_pairing {
                    let _ = self.wolf.unpair(id).await;
                }
            }
            Ok::<_, Fault>(())
        };
        report.step(
            &format!("{label}: cleaned up"),
            clean_up.await,
            &format!("Stop the lobby named for {session}."),
        );
    }

    async fn open(&self, moonlight: &Moonlight) -> anyhow::Result<(Stream, WolfSession)> {
        let name = format!("{}{}", stream_prefix("doctor"), EventId::generate());
        // Not quite a keepalive's, so that a running keepalive-manager does not take it for its own.
        let quality =
            Quality { fps: self.settings.quality.fps.saturating_add(1), ..self.settings.quality.clone() };
        let host_id = moonlight.host_ids().first().copied().unwrap_or_default();
        let (request, before) = (
            StreamRequest { name: &name, host_id, app: self.app, quality: &quality },
            self.wolf.view().await?,
        );
        let open = async {
            let stream = moonlight.open(&request).await?;
            Ok((stream, self.wait_for(|view| request.find_in(view, Some(&before))).await?))
        };
        let pin =
            self.settings.pairing_pin.as_ref().filter(|_| !moonlight.is_upstream()).map(|pin| pin.expose());
        let opened = timeout(self.settings.start_timeout, self.wolf.while_pairing(pin, Box::pin(open))).await;
        Ok(opened.context("Wolf lists no session for the stream")??)
    }

    async fn join(&self, lobby: &Name, session: WolfSession, pin: Option<&Pin>) -> anyhow::Result<()> {
        sleep(self.settings.join_delay).await;
        self.wolf.join(lobby, session, pin).await?;
        // Long enough for a stream that the switch has killed to drop out again.
        sleep(self.settings.join_delay * 4).await;
        ensure!(
            self.wolf.view().await?.has_member(lobby, session),
            "Wolf took the join, and does not list it"
        );
        Ok(())
    }

    async fn wait_for<T>(&self, find: impl Fn(&View) -> Option<T>) -> Result<T, Fault> {
        loop {
            if let Some(found) = find(&self.wolf.view().await?) {
                return Ok(found);
            }
            sleep(POLL).await;
        }
    }
}
