//! The app registry, and a session's apps.

use std::time::Duration;

use holdfast_protocol::{
    EventId, SessionId,
    app::{App, AppMessage, NewRegistration, PackageName, Registration},
};
use reqwest::{Method, RequestBuilder};

use crate::{Client, Error, api::parse};

impl Client {
    pub async fn register_app(&self, request: &NewRegistration) -> Result<Registration, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str()).json(request);
        parse(self.call(Method::POST, "/apps", build).await?)
    }

    pub async fn registrations(&self) -> Result<Vec<Registration>, Error> {
        self.get("/apps", &()).await
    }

    pub async fn rotate_app_key(&self, package: &PackageName) -> Result<Registration, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str());
        parse(self.call(Method::POST, &format!("/apps/{package}/key"), build).await?)
    }

    pub async fn remove_app(&self, package: &PackageName) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/apps/{package}"), |call| call).await.map(drop)
    }

    pub async fn apps(&self, session: SessionId) -> Result<Vec<App>, Error> {
        self.get(&format!("/sessions/{session}/apps"), &()).await
    }

    /// A start that fails is no error here: the app's status and reason say what happened.
    pub async fn start_app(&self, session: SessionId, package: &PackageName) -> Result<App, Error> {
        parse(
            self.call(Method::POST, &format!("/sessions/{session}/apps/{package}/start"), |call| call)
                .await?,
        )
    }

    pub async fn stop_app(&self, session: SessionId, package: &PackageName) -> Result<App, Error> {
        parse(
            self.call(Method::POST, &format!("/sessions/{session}/apps/{package}/stop"), |call| call).await?,
        )
    }

    /// It is tried once, since a repeat would reach the app twice.
    pub async fn message_app(
        &self,
        session: SessionId,
        package: &PackageName,
        message: &AppMessage,
    ) -> Result<(), Error> {
        let (once, path) = (
            self.clone().with_patience(Duration::ZERO),
            format!("/sessions/{session}/apps/{package}/messages"),
        );
        once.call(Method::POST, &path, |call| call.json(message)).await.map(drop)
    }
}
