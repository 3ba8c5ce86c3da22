//! Templates, a session's metadata and secrets, its sandbox's logs, and previews.

use std::collections::BTreeMap;

use holdfast_protocol::{
    PreviewId, SessionId,
    api::{SandboxFilter, Session, SessionPage, SessionQuery},
    preview::{NewPreview, Preview, PreviewList},
    sandbox::{LogsQuery, SandboxLogs},
    setup::{METADATA_PREFIX, NewMetadata, NewSecret, SecretValue, TemplateInfo, TemplateList},
};
use reqwest::Method;

use crate::{
    Client, Error,
    api::{parse, segment},
};

impl Client {
    pub async fn templates(&self) -> Result<Vec<TemplateInfo>, Error> {
        Ok(self.get::<TemplateList>("/templates", &()).await?.templates)
    }

    /// Like [`Self::sessions`], but only those that have all of `metadata`.
    pub async fn sessions_with(
        &self,
        query: &SessionQuery,
        metadata: &BTreeMap<String, String>,
    ) -> Result<SessionPage, Error> {
        self.sessions_where(query, SandboxFilter::default(), metadata).await
    }

    /// Like [`Self::sessions_with`], and by their sandboxes too.
    pub async fn sessions_where(
        &self,
        query: &SessionQuery,
        sandbox: SandboxFilter,
        metadata: &BTreeMap<String, String>,
    ) -> Result<SessionPage, Error> {
        let filters =
            Vec::from_iter(metadata.iter().map(|(key, value)| (format!("{METADATA_PREFIX}{key}"), value)));
        parse(
            self.call(Method::GET, "/sessions", |call| call.query(query).query(&sandbox).query(&filters))
                .await?,
        )
    }

    pub async fn set_metadata(
        &self,
        session: SessionId,
        metadata: BTreeMap<String, String>,
    ) -> Result<Session, Error> {
        let request = NewMetadata { metadata };
        parse(
            self.call(Method::PUT, &format!("/sessions/{session}/metadata"), |call| call.json(&request))
                .await?,
        )
    }

    pub async fn set_secret(
        &self,
        session: SessionId,
        name: &str,
        value: impl Into<String>,
    ) -> Result<(), Error> {
        let request = NewSecret { value: SecretValue(value.into()) };
        self.call(Method::PUT, &secret_path(session, name)?, |call| call.json(&request)).await.map(drop)
    }

    pub async fn delete_secret(&self, session: SessionId, name: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &secret_path(session, name)?, |call| call).await.map(drop)
    }

    pub async fn sandbox_logs(&self, session: SessionId, query: &LogsQuery) -> Result<SandboxLogs, Error> {
        self.get(&format!("/sessions/{session}/sandbox/logs"), query).await
    }

    pub async fn create_preview(&self, session: SessionId, request: &NewPreview) -> Result<Preview, Error> {
        parse(
            self.call(Method::POST, &format!("/sessions/{session}/previews"), |call| call.json(request))
                .await?,
        )
    }

    pub async fn previews(&self, session: SessionId) -> Result<Vec<Preview>, Error> {
        Ok(self.get::<PreviewList>(&format!("/sessions/{session}/previews"), &()).await?.previews)
    }

    pub async fn revoke_preview(&self, session: SessionId, id: PreviewId) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/sessions/{session}/previews/{id}"), |call| call).await.map(drop)
    }
}

fn secret_path(session: SessionId, name: &str) -> Result<String, Error> {
    Ok(format!("/sessions/{session}/secrets/{}", segment(name)?))
}
