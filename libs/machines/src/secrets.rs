//! Keeps known secrets out of text that others wrote.

use std::cmp::Reverse;

/// Shorter values are everywhere in ordinary text, and no secret.
const MIN_BYTES: usize = 4;

pub fn hide<'a>(text: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let mut secrets = Vec::from_iter(secrets.into_iter().filter(|secret| secret.len() >= MIN_BYTES));
    // One may contain another.
    secrets.sort_by_key(|secret| Reverse(secret.len()));
    secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "<secret>"))
}
