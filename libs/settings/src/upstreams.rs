//! `[upstreams]`: servers that sandboxes call through the gateway, which adds the operator's key.

use std::num::NonZeroU32;

use serde::Deserialize;
use url::Url;

use super::{Error, Secret, Settings, count, section};

section!(Upstream {
    url: Option<Url> = None,
    key: Option<Secret> = None,
    header: Option<String> = None,
    max_calls: NonZeroU32 = count(16),
});

impl Upstream {
    /// The name and the value of the header that has its key.
    pub fn credential(&self) -> Option<(&str, String)> {
        let key = self.key.as_ref()?.expose();
        Some(
            self.header
                .as_deref()
                .map_or_else(|| ("authorization", format!("Bearer {key}")), |header| (header, key.into())),
        )
    }
}

impl Settings {
    pub(super) fn check_upstreams(&self) -> Result<(), Error> {
        let is_word = |text: &str, also: u8| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == also)
        };
        for (name, Upstream { url, key, header, .. }) in &self.upstreams {
            let is_base = |url: &Url| {
                matches!(url.scheme(), "http" | "https")
                    && url.query().or(url.password()).or(url.fragment()).is_none()
            };
            let problems = [
                ("", !is_word(name, b'_'), "a name has only letters, digits and `_`"),
                (
                    ".url",
                    !url.as_ref().is_some_and(is_base),
                    "must be an http or https URL, with no query or password",
                ),
                (
                    ".key",
                    key.as_ref().is_some_and(|key| key.expose().contains(char::is_control)),
                    "has a control character",
                ),
                (
                    ".header",
                    header.as_ref().is_some_and(|header| !is_word(header, b'-')),
                    "is not the name of a header",
                ),
            ];
            if let Some((key, _, problem)) = problems.iter().find(|(_, found, _)| *found) {
                return Err(Error::new(format!("upstreams.{name}{key}"), problem));
            }
        }
        for (name, template) in &self.sandboxes.templates {
            if let Some(unknown) = template.upstreams.iter().find(|it| !self.upstreams.contains_key(*it)) {
                return Err(Error::new(
                    format!("sandboxes.templates.{name}.upstreams"),
                    format!("there is no [upstreams.{unknown}]"),
                ));
            }
        }
        Ok(())
    }
}
