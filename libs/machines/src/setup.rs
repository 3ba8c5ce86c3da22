//! What a session may bring to its sandbox.

use std::collections::BTreeMap;

use holdfast_protocol::setup::Repo;
use url::Url;

pub const MAX_VARIABLES: usize = 128;
const MAX_NAME_BYTES: usize = 128;
const MAX_VALUE_BYTES: usize = 32 << 10;
/// Of `env`, and again of `secrets`. Linux gives a program's variables and arguments about 2 MiB in all.
const MAX_TOTAL_BYTES: usize = 256 << 10;
const MAX_METADATA: usize = 64;
const MAX_METADATA_BYTES: usize = 1024;
const MAX_URL_BYTES: usize = 2048;
const RESERVED_PREFIX: &str = "HOLDFAST_";

/// The error never shows a value, nor a bad name, which may be a whole `NAME=secret`.
pub fn check_variables<'a>(variables: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<(), String> {
    let (mut count, mut bytes) = (0, 0);
    for (name, value) in variables {
        let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_word || name.len() > MAX_NAME_BYTES || !name.starts_with(|first: char| !first.is_ascii_digit())
        {
            return Err(format!(
                "a variable's name matches [A-Za-z_][A-Za-z0-9_]*, in at most {MAX_NAME_BYTES} bytes"
            ));
        }
        if name.starts_with(RESERVED_PREFIX) {
            return Err(format!("{name} is reserved, as are all names that begin with {RESERVED_PREFIX}"));
        }
        if value.len() > MAX_VALUE_BYTES || value.contains('\0') {
            return Err(format!("the value of {name} must be at most {MAX_VALUE_BYTES} bytes, with no NUL"));
        }
        (count, bytes) = (count + 1, bytes + name.len() + value.len());
    }
    if count > MAX_VARIABLES || bytes > MAX_TOTAL_BYTES {
        return Err(format!(
            "there may be at most {MAX_VARIABLES} variables, of {MAX_TOTAL_BYTES} bytes in all"
        ));
    }
    Ok(())
}

pub fn check_metadata(metadata: &BTreeMap<String, String>) -> Result<(), String> {
    let fits = |(key, value): (&String, &String)| {
        (1..=MAX_NAME_BYTES).contains(&key.len())
            && value.len() <= MAX_METADATA_BYTES
            && !key.contains('\0')
            && !value.contains('\0')
    };
    if metadata.len() <= MAX_METADATA && metadata.iter().all(fits) {
        return Ok(());
    }
    Err(format!(
        "`metadata` has at most {MAX_METADATA} keys of 1 to {MAX_NAME_BYTES} bytes, with values of at most \
         {MAX_METADATA_BYTES}, and no NUL"
    ))
}

pub fn check_repo(Repo { url, reference, .. }: &Repo) -> Result<(), String> {
    let is_plain = |text: &str| (1..=MAX_URL_BYTES).contains(&text.len()) && !text.contains(char::is_control);
    let parsed =
        Url::parse(url).ok().filter(|url| ["https", "http", "ssh", "git", "file"].contains(&url.scheme()));
    if !is_plain(url) || !(parsed.is_some() || url.starts_with('/')) {
        return Err("`repo.url` is an https, http, ssh, git or file URL, or an absolute path".into());
    }
    // Over HTTP, a token is often given as the user's name.
    if parsed
        .is_some_and(|url| url.password().is_some() || (url.scheme() != "ssh" && !url.username().is_empty()))
    {
        return Err("`repo.url` must have no credentials, which git would keep; use `repo.secret`".into());
    }
    if reference.as_deref().is_some_and(|it| !is_plain(it) || it.starts_with('-') || it.contains([' ', ':']))
    {
        return Err("`repo.ref` is not the name of a branch, a tag or a commit".into());
    }
    Ok(())
}

/// The scheme, host and port that a repository's credential is for. `None` unless it is reached over HTTP.
pub fn credential_origin(repo: &Repo) -> Option<String> {
    let url = Url::parse(&repo.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    Some(url.origin().ascii_serialization())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_variables_are_refused_without_showing_them() {
        let long = "hunter2".repeat(5000);
        for bad in [
            ("A=hunter2", ""),
            ("", "hunter2"),
            ("1A", ""),
            ("A", "hunter2\0"),
            ("A", &long),
            ("HOLDFAST_URL", ""),
        ] {
            assert!(!check_variables([bad]).unwrap_err().contains("hunter2"), "{bad:?}");
        }
        assert_eq!(check_variables([("_a1", "two\nlines $(x)"); MAX_VARIABLES]), Ok(()));
        assert!(check_variables([("A", ""); MAX_VARIABLES + 1]).is_err());
        assert!(check_variables([("A", &long[..30_000]); 9]).is_err());
    }

    #[test]
    fn a_repository_cannot_be_an_option_a_command_or_a_credential() {
        let check = |url: &str, reference: &str| {
            check_repo(&Repo { url: url.into(), reference: Some(reference.into()), ..Repo::default() })
        };
        for url in ["https://git.example/a.git", "ssh://git@git.example/a", "/srv/a.git"] {
            assert_eq!(check(url, "refs/pull/1/head"), Ok(()));
        }
        for url in [
            "--upload-pack=x",
            "ext::sh -c x",
            "https://token@git.example/a",
            "https://a:b@git.example",
            "a/b",
        ] {
            assert!(check(url, "main").is_err(), "{url}");
        }
        for reference in ["", "--orphan", "a b", "refs/a:refs/b"] {
            assert!(check("/srv/a.git", reference).is_err(), "{reference}");
        }
    }
}
