//! Modal has two kinds of sandbox, each with calls of its own. New ones are V2; Holdfast 0.1.0 made V1.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
}

impl Version {
    /// The rule of Modal's own client.
    pub fn of(sandbox: &str) -> Self {
        match sandbox.strip_prefix("sb-") {
            Some(rest) if rest.len() == 22 && rest.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                Self::V1
            }
            _ => Self::V2,
        }
    }
}
