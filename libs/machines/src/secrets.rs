//! Keeps known secrets out of text that others wrote.

use std::cmp::Reverse;

/// Shorter values are everywhere in ordinary text, and no secret.
const MIN_BYTES: usize = 4;

/// For text that is still growing: an end that may yet become a secret is held back.
pub fn hide_so_far(text: &str, secrets: &[String]) -> String {
    let mut hidden = hide(text, secrets.iter().map(String::as_str));
    let begun = |secret: &String| {
        let beginnings = (1..secret.len().min(hidden.len() + 1)).rev().filter_map(|end| secret.get(..end));
        beginnings.into_iter().find(|beginning| hidden.ends_with(beginning)).map(str::len)
    };
    let held_back = secrets.iter().filter(|secret| secret.len() >= MIN_BYTES).filter_map(begun).max();
    hidden.truncate(hidden.len() - held_back.unwrap_or(0));
    hidden
}

pub fn hide<'a>(text: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let mut secrets = Vec::from_iter(secrets.into_iter().filter(|secret| secret.len() >= MIN_BYTES));
    // One may contain another.
    secrets.sort_by_key(|secret| Reverse(secret.len()));
    secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "<secret>"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_secret_shows_however_the_text_is_cut() {
        let (text, secrets) = ("a hüt, hünter2, and hü", ["hünter2".to_owned(), "a".to_owned()]);
        let whole = hide(text, secrets.iter().map(String::as_str));
        assert_eq!(whole, "a hüt, <secret>, and hü");
        for so_far in (0..=text.len()).filter_map(|end| text.get(..end)) {
            assert!(whole.starts_with(&hide_so_far(so_far, &secrets)), "{so_far}");
        }
    }
}
