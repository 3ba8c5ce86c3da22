//! `NAME=VALUE` arguments.

pub type Pair = (String, String);

pub fn pair(text: &str) -> Result<Pair, String> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or_else(|| "expected KEY=VALUE".into())
}

/// A name alone takes its value from the environment, which keeps a secret out of the list of processes.
pub fn variable(text: &str) -> Result<Pair, String> {
    pair(text)
        .or_else(|_| std::env::var(text).map(|value| (text.into(), value)).map_err(|error| error.to_string()))
}
