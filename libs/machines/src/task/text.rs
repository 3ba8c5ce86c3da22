//! An agent's words on their way to the log.

use holdfast_protocol::{TaskId, task::TaskText};

/// Small enough for one NATS message even if every character has to be escaped.
const CHUNK_BYTES: usize = 64 << 10;
const MAX_MESSAGE_BYTES: usize = 500;
const HIDDEN: &str = "[hidden]";

/// The events that turn `stored` into `reported`.
///
/// A runner that has reconnected may for a while know less than is stored. That changes nothing.
pub fn edits(id: TaskId, stored: &str, reported: &str) -> Vec<TaskText> {
    if stored.starts_with(reported) {
        return Vec::new();
    }
    let shared = stored.bytes().zip(reported.bytes()).take_while(|(ours, theirs)| ours == theirs).count();
    let mut offset = reported.floor_char_boundary(shared);
    let mut edits = Vec::new();
    while offset < reported.len() {
        let end = reported.floor_char_boundary(offset + CHUNK_BYTES);
        edits.push(TaskText { id, offset, text: reported[offset..end].to_owned() });
        offset = end;
    }
    edits
}

/// At most `most` bytes: its beginning and its end, with a mark between them.
pub fn cut_middle(text: &str, most: usize) -> String {
    const MARK: &str = "\n[…]\n";
    if text.len() <= most {
        return text.into();
    }
    let half = most.saturating_sub(MARK.len()) / 2;
    [&text[..text.floor_char_boundary(half)], MARK, &text[text.ceil_char_boundary(text.len() - half)..]]
        .concat()
}

/// Makes an agent's error fit to store and to show: one short line, without `secrets` or what looks like one.
pub fn clean<'a>(message: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    // Hiding a value such as "1" would garble the message and protect nothing.
    let known = secrets.into_iter().filter(|secret| secret.len() >= 8);
    let message = known.fold(message.to_owned(), |message, secret| message.replace(secret, HIDDEN));

    let (mut cleaned, mut follows_label) = (Vec::new(), false);
    for word in message
        .split(|letter: char| letter.is_whitespace() || letter.is_control())
        .filter(|word| !word.is_empty())
    {
        cleaned.push(if follows_label || looks_secret(word) { HIDDEN } else { word });
        follows_label = is_label(word);
    }
    let mut cleaned = cleaned.join(" ");
    cleaned.truncate(cleaned.floor_char_boundary(MAX_MESSAGE_BYTES));
    cleaned
}

pub fn names_a_secret(name: &str) -> bool {
    let name = name.trim_end_matches(['"', '\'']).to_lowercase();
    ["key", "token", "secret", "password", "authorization"].iter().any(|ending| name.ends_with(ending))
}

fn is_label(word: &str) -> bool {
    let bare = word.trim_matches(['"', '\'']);
    bare.eq_ignore_ascii_case("bearer")
        || bare == "Basic"
        || word.strip_suffix([':', '=']).is_some_and(names_a_secret)
}

fn looks_secret(word: &str) -> bool {
    let is_assignment =
        word.match_indices([':', '=']).any(|(at, _)| at + 1 < word.len() && names_a_secret(&word[..at]));
    let has_url_password = word
        .split_once("://")
        .is_some_and(|(_, rest)| rest.split('/').next().is_some_and(|host| host.contains('@')));
    let is_key = |run: &str| {
        run.starts_with("sk-") || (run.len() >= 32 && run.contains(|letter: char| letter.is_ascii_digit()))
    };
    is_assignment
        || has_url_password
        || word.split(|letter: char| !letter.is_ascii_alphanumeric() && !"-_".contains(letter)).any(is_key)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const ID: TaskId = TaskId::from_u128(1);

    #[test]
    fn secrets_are_hidden_and_the_cause_is_kept() {
        let cases = [
            ("Incorrect API key provided: sk-proj-abc123.", "Incorrect API key provided: [hidden]"),
            ("401 for Authorization: Bearer abc.def", "401 for Authorization: [hidden] [hidden]"),
            (r#"bad body {"api_key":"hunter2"} sent"#, "bad body [hidden] sent"),
            ("GET https://ann:hunter2@models.example/v1 failed", "GET [hidden] failed"),
            ("our own correct-horse\nleaked\0", "our own [hidden] leaked"),
            ("context window of 200000 tokens exceeded: 1", "context window of 200000 tokens exceeded: 1"),
        ];
        for (message, cleaned) in cases {
            assert_eq!(clean(message, ["correct-horse", "1"]), cleaned);
        }
        assert_eq!(clean(&"é ".repeat(999), []).len(), 500);
    }

    #[test]
    fn a_long_answer_is_cut_between_characters() {
        let answer = "€".repeat(50_000);
        let edits = edits(ID, "", &answer);
        assert_eq!(
            (edits.len(), edits.iter().map(|edit| edit.text.as_str()).collect::<String>()),
            (3, answer)
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_client_that_applies_the_edits_has_the_answer_and_nothing_is_sent_twice(stored in "[aéè]{0,6}", reported in "[aéè]{0,6}") {
            let (edits, mut seen) = (edits(ID, &stored, &reported), stored.clone());
            for edit in &edits {
                seen.truncate(edit.offset);
                seen.push_str(&edit.text);
            }
            prop_assert_eq!(&seen, if stored.starts_with(&reported) { &stored } else { &reported });
            prop_assert!(!reported.starts_with(&stored) || edits.iter().all(|edit| edit.offset >= stored.len()));
        }
    }
}
