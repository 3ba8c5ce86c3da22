//! Starting, stopping and reaching apps, for the API and for dialects.

use std::time::Duration;

use holdfast_apps::AppCommand;
use holdfast_bus::{Replica, Traffic, TrafficKind};
use holdfast_machines::app::Input;
use holdfast_protocol::{
    ErrorCode,
    app::{App, AppMessage, AppReason, AppStatus, PackageName, subscribes_to},
    messages::{AppNudge, MessageApp},
    to_json,
};
use holdfast_store::{AppKey, RegistrationRow};
use tokio::time::Instant;

use crate::{
    Gateway,
    api::session_ended,
    failure::{Failure, Result},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(25);
/// Under the clients' and the gateway's own limits on an answer.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

pub fn no_such_app() -> Failure {
    Failure::new(ErrorCode::NotFound, "no app of that package name is registered")
}

impl Gateway {
    pub async fn registration(&self, package: &PackageName) -> Result<RegistrationRow> {
        self.backends.store.registration_get(package).await?.ok_or_else(no_such_app)
    }

    /// `instance` is what the app's server is to call the session.
    pub async fn start_app(&self, key: &AppKey, instance: String) -> Result<App> {
        self.registration(&key.package).await?;
        let outcome = self.apps.submit(key.clone(), AppCommand::Start { instance }).await?;
        self.backends.nudge(AppNudge {});
        Ok(outcome.ok_or_else(session_ended)?.row.state.describe())
    }

    pub async fn stop_app(&self, key: &AppKey) -> Result<App> {
        let Some(outcome) = self.apps.put(key.clone(), Input::Stop(AppReason::Stopped)).await? else {
            return Ok(never_started(self.registration(&key.package).await?));
        };
        self.backends.nudge(AppNudge {});
        Ok(outcome.row.state.describe())
    }

    /// Waits for the start or stop under way. If that takes long, it returns the app as it is then.
    pub async fn app_settled(&self, key: &AppKey, mut app: App) -> Result<App> {
        let began = Instant::now();
        while matches!(app.status, AppStatus::Connecting | AppStatus::Stopping)
            && began.elapsed() < LONGEST_WAIT
        {
            tokio::time::sleep(POLL.max(began.elapsed() / 20)).await;
            app = self.backends.store.app_get(key).await?.ok_or_else(session_ended)?.state.describe();
        }
        Ok(app)
    }

    /// Returns once the message is queued on the app's link.
    pub async fn message_app(&self, key: &AppKey, message: AppMessage) -> Result<()> {
        let (app, attachment) = match self.backends.store.app_get(key).await? {
            Some(row) => (row.state.describe(), row.state.attachment()),
            None => (never_started(self.registration(&key.package).await?), None),
        };
        let not_running = |why: &str| Failure::new(ErrorCode::AppNotRunning, why);
        let (None, Some(attachment)) = (app.obstacle(), attachment) else {
            return Err(not_running(app.obstacle().unwrap_or_default()));
        };
        if message.stream.as_ref().is_some_and(|stream| !subscribes_to(&app.subscriptions, stream)) {
            let fault = format!("the app subscribes only to {:?}", app.subscriptions);
            return Err(Failure::new(ErrorCode::NotSubscribed, fault));
        }
        let call = MessageApp { session: key.session, link: attachment.link, message };
        match self.backends.bus.call(Replica::Gateway(attachment.gateway), &call, CALL_TIMEOUT).await {
            Ok(true) => Ok(()),
            // The link is lost, and the news of that is still on its way.
            Ok(false) | Err(holdfast_bus::Error::NobodyThere(_)) => {
                Err(not_running(App { status: AppStatus::GracePeriod, ..app }.obstacle().unwrap_or_default()))
            }
            Err(error) => Err(error.into()),
        }
    }
}

pub fn to_apps(message: &AppMessage) -> Traffic {
    Traffic { kind: TrafficKind::ToApps, payload: to_json(message).into() }
}

fn never_started(registration: RegistrationRow) -> App {
    holdfast_machines::app::State::new(registration.package_name).describe()
}
