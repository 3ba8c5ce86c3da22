//! Starting, stopping and reaching apps.

use std::time::Duration;

use holdfast_apps::AppCommand;
use holdfast_bus::{Replica, Traffic, TrafficKind};
use holdfast_machines::app::Input;
use holdfast_protocol::{
    ErrorCode, Name,
    app::{App, AppMessage, AppReason, AppStatus, PackageName, subscribes_to},
    messages::{AppNudge, MessageApp},
    to_json,
};
use holdfast_store::{AppKey, RegistrationRow, SessionRow, Topic};
use tokio::time::Instant;

use crate::{
    Gateway,
    failure::{Failure, Result, session_ended},
};

/// The stored alias, and client type, of the one session that a user's device keeps.
pub(super) const DEVICE_ALIAS: &str = "mentraos";
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const BACKSTOP: Duration = Duration::from_millis(250);
/// Under the clients' and the gateway's own limits on an answer.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

pub fn no_such_app() -> Failure {
    Failure::new(ErrorCode::NotFound, "no app of that package name is registered")
}

impl Gateway {
    pub async fn registration(&self, package: &PackageName) -> Result<RegistrationRow> {
        self.backends.store.registration_get(package).await?.ok_or_else(no_such_app)
    }

    /// There is none until the user's device has connected once.
    pub async fn device_session(&self, tenant: &Name, user: &Name) -> Result<Option<SessionRow>> {
        Ok(self.backends.store.session_get_by_alias((tenant, user), DEVICE_ALIAS).await?)
    }

    /// What an app's server calls a session. Some apps read the user out of it, so a device's has the
    /// form that they know. That form has no room for a tenant, or for a user's second session.
    async fn app_instance(&self, session: &SessionRow, package: &PackageName) -> Result<String> {
        let device = self.device_session(&session.tenant, &session.user).await?;
        if session.tenant == Name::default_tenant() && device.is_some_and(|row| row.id == session.id) {
            Ok(format!("{}-{package}", session.user))
        } else {
            Ok(session.id.to_string())
        }
    }

    pub async fn start_app(&self, session: &SessionRow, package: &PackageName) -> Result<App> {
        let instance = self.app_instance(session, package).await?;
        let key = AppKey { session: session.id, package: package.clone() };
        self.registration(package).await?;
        let outcome = self.apps.submit(key, AppCommand::Start { instance }).await?;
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
    pub async fn app_settled(&self, key: &AppKey, app: App) -> Result<App> {
        let is_settled = |app: &App| !matches!(app.status, AppStatus::Connecting | AppStatus::Stopping);
        if is_settled(&app) {
            return Ok(app);
        }
        let (store, began) = (&self.backends.store, Instant::now());
        let settled = store.subscribe(Topic::AppSettled(key.session));
        loop {
            let app = store.app_get(key).await?.ok_or_else(session_ended)?.state.describe();
            if is_settled(&app) || began.elapsed() >= LONGEST_WAIT {
                return Ok(app);
            }
            settled.changed_or_after(BACKSTOP).await;
        }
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
            let why = format!("the app subscribes only to {:?}", app.subscriptions);
            return Err(Failure::new(ErrorCode::NotSubscribed, why));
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
