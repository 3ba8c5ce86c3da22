//! The versions of OpenCode that cannot work.

use holdfast_agent::Error;

/// Up to this one it orders messages by their ids. A prompt of ours then always seems newer than its answer, and is
/// answered again for ever.
const LAST_TO_LOOP: [u32; 3] = [1, 15, 13];

/// A build from source has no number, or 0.0.0, and gets the benefit of the doubt.
pub fn check(version: &str) -> Result<(), Error> {
    let numbers: Option<Vec<u32>> =
        version.split(['.', '-', '+']).take(3).map(|it| it.parse().ok()).collect();
    let Some(&[major, minor, patch]) = numbers.as_deref() else { return Ok(()) };
    let why = match [major, minor, patch] {
        [0, 0, 0] => return Ok(()),
        _ if major >= 2 => "has another API",
        old if old <= LAST_TO_LOOP => "would answer each prompt for ever",
        _ => return Ok(()),
    };
    Err(Error::Unusable(format!("OpenCode {major}.{minor}.{patch} {why}; use a 1.x from 1.16 on")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_recent_first_version_or_a_build_from_source_passes() {
        for version in ["1.16.0", "1.19.5", "1.100.0-rc.1", "local", "0.0.0-dev-202612", ""] {
            assert!(check(version).is_ok(), "{version}");
        }
        for version in ["0.15.31", "1.2.27", "1.15.13", "2.0.0-beta", "10.0.0"] {
            assert!(check(version).is_err(), "{version}");
        }
    }
}
