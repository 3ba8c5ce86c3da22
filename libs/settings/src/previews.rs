//! `[previews]`.

use std::time::Duration;

use serde::Deserialize;

use super::{Error, section, values::period};

section!(Previews {
    domain: Option<String> = None,
    https: Option<bool> = None,
    #[serde(deserialize_with = "period")]
    ttl: Duration = Duration::from_hours(24),
});

impl Previews {
    /// The domain without its port.
    pub fn host(&self) -> Option<&str> {
        self.domain.as_deref()?.split(':').next()
    }

    /// Whether browsers come over TLS. By default they do, unless they are on this machine.
    pub fn is_https(&self) -> bool {
        self.https
            .unwrap_or_else(|| self.host().and_then(|host| host.rsplit('.').next()) != Some("localhost"))
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let Some(domain) = &self.domain else { return Ok(()) };
        let (host, port) = domain.split_once(':').unwrap_or((domain, "0"));
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        };
        if host.split('.').all(is_label) && port.parse::<u16>().is_ok() {
            return Ok(());
        }
        Err(Error::new(
            "previews.domain",
            r#"must be like "preview.example" or "preview.example:8443", in lower case"#,
        ))
    }
}
