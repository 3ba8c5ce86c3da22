//! Reads JSON that people, models and other programs wrote, in which a string need not be text.
//!
//! JavaScript and Python write half a surrogate pair, such as `"\ud83d"`, when a string was cut inside an emoji.
//! JSON allows that and a Rust `String` does not. Here it becomes U+FFFD, as do bytes that are not UTF-8.

use std::{borrow::Cow, ops::RangeInclusive};

use serde::de::{DeserializeOwned, Error};
use serde_json::value::RawValue;

/// As long as the escape that it replaces, so a parser's errors keep their columns.
const REPLACEMENT: &str = r"\ufffd";
const ESCAPE_BYTES: usize = REPLACEMENT.len();
const FIRST_HALVES: RangeInclusive<u32> = 0xD800..=0xDBFF;
const SECOND_HALVES: RangeInclusive<u32> = 0xDC00..=0xDFFF;

/// Like [`serde_json::from_slice`], with U+FFFD for whatever is not text.
pub fn parse_lossy<T: DeserializeOwned>(json: impl AsRef<[u8]>) -> serde_json::Result<T> {
    let json = json.as_ref();
    // The strict check is several times as fast, and nearly always passes.
    let text = str::from_utf8(json).map_or_else(|_| String::from_utf8_lossy(json), Cow::Borrowed);
    serde_json::from_str(&replace_lone_surrogates(&text))
}

/// JSON that is malformed in any other way stays so.
pub fn replace_lone_surrogates(json: &str) -> Cow<'_, str> {
    let mut repaired = Cow::Borrowed(json);
    for (at, _) in lone_surrogates(json) {
        repaired.to_mut().replace_range(at..at + ESCAPE_BYTES, REPLACEMENT);
    }
    repaired
}

/// Decodes a text that is streamed as JSON strings, and may be cut between the halves of a pair.
#[derive(Debug, Default)]
pub struct PieceDecoder {
    /// The escape of a first half that ended the last piece, or nothing.
    held_back: String,
}

impl PieceDecoder {
    /// The text that `piece` completes. It fails only if `piece` is not a string.
    pub fn decode(&mut self, piece: &RawValue) -> serde_json::Result<String> {
        let inside = piece.get().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let inside = inside.ok_or_else(|| Error::custom("expected a string"))?;
        let mut escaped = std::mem::take(&mut self.held_back) + inside;
        if let Some((at, unit)) = lone_surrogates(&escaped).last()
            && at + ESCAPE_BYTES == escaped.len()
            && FIRST_HALVES.contains(&unit)
        {
            self.held_back = escaped.split_off(at);
        }
        parse_lossy(format!("\"{escaped}\""))
    }
}

/// The offset and value of each escape of a surrogate that has no partner.
fn lone_surrogates(json: &str) -> impl Iterator<Item = (usize, u32)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        loop {
            let at = next + json.get(next..)?.find('\\')?;
            // The second backslash of `\\` begins nothing.
            next = at + if json[at..].starts_with(r"\\") { 2 } else { 1 };
            let Some(unit) = escape_at(json, at) else { continue };
            let second_follows =
                || escape_at(json, at + ESCAPE_BYTES).is_some_and(|unit| SECOND_HALVES.contains(&unit));
            if FIRST_HALVES.contains(&unit) && second_follows() {
                next = at + 2 * ESCAPE_BYTES;
            } else if FIRST_HALVES.contains(&unit) || SECOND_HALVES.contains(&unit) {
                return Some((at, unit));
            }
        }
    })
}

fn escape_at(json: &str, at: usize) -> Option<u32> {
    let digits = json.get(at..at + ESCAPE_BYTES)?.strip_prefix(r"\u")?;
    digits.chars().try_fold(0, |unit, digit| Some(unit * 16 + digit.to_digit(16)?))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn quoted(units: &[u16]) -> String {
        format!("\"{}\"", units.iter().map(|unit| format!(r"\u{unit:04x}")).collect::<String>())
    }

    #[test]
    fn what_is_not_text_is_replaced_and_all_else_is_kept() {
        let cases: [(&[u8], &str); 7] = [
            (br#""cut \ud83d""#, "cut \u{fffd}"),
            (br#""\uDE00\uD83D\n""#, "\u{fffd}\u{fffd}\n"),
            (br#""\ud83d\ud83d\ude00""#, "\u{fffd}😀"),
            (br#""\\ud83d""#, r"\ud83d"),
            (br#""\\\ud83d\\ude00""#, "\\\u{fffd}\\ude00"),
            (br#""\u0000""#, "\0"),
            (b"\"\xff and \xf0\x9f\"", "\u{fffd} and \u{fffd}"),
        ];
        for (json, text) in cases {
            assert_eq!(parse_lossy::<String>(json).unwrap(), text);
        }
        for malformed in [r#""\ud83""#, r#""\é\ud83d""#, r#""\ud8é""#, r"\ud83d", "\"\\"] {
            assert!(parse_lossy::<String>(malformed).is_err(), "{malformed}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_string_reads_as_lossy_utf16_does_wherever_it_is_cut(
            pieces in prop::collection::vec(
                prop::collection::vec(prop::sample::select(&[0x5c_u16, 0x75, 0xd83d, 0xde00][..]), 0..4),
                0..6,
            ),
        ) {
            let whole = String::from_utf16_lossy(&pieces.concat());
            prop_assert_eq!(&parse_lossy::<String>(quoted(&pieces.concat())).unwrap(), &whole);

            let mut decoder = PieceDecoder::default();
            let mut decode = |units: &[u16]| decoder.decode(&RawValue::from_string(quoted(units)).unwrap()).unwrap();
            let streamed: String = pieces.iter().map(|piece| decode(piece)).collect();
            prop_assert_eq!(streamed + &decode(&[0x2e]), whole + ".");
        }
    }
}
