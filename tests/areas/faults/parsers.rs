//! Parsers that can be called directly. None may panic, and what one accepts must survive the wire unchanged.

use std::{fmt::Display, str::FromStr};

use holdfast_client::protocol::{
    Cursor, Data, EventId, LogEpoch, Name, Position, SessionId, TaskId,
    api::Start,
    app::PackageName,
    frame::{ClientFrame, ServerFrame},
    to_json,
};
use holdfast_machines::{
    sandbox::{Sandbox, Serial},
    task::text::clean,
};
use serde_json::{Value, json};

use super::fuzz::Fuzz;

const SESSION: SessionId = SessionId::from_u128(7);

fn cursor() -> Cursor {
    Cursor::new(SESSION, Position { epoch: LogEpoch(3), sequence: 5 })
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

#[test]
fn a_client_frame_is_refused_briefly_or_is_fit_for_the_log() {
    let sample = json!({ "type": "publish", "id": "k2", "after": "k1", "data": { "a": ["b\\\"[", 1, { "c": null }] } });
    let (mut fuzz, mut accepted, mut refused) = (Fuzz::new(10_000), 0, 0);
    while fuzz.goes_on() {
        match ClientFrame::parse(&fuzz.json(&sample)) {
            Ok(frame) => {
                let wire = to_json(&frame);
                assert!(!wire.contains(['\n', '\r']), "it would break an SSE field");
                assert_eq!(ClientFrame::parse(&wire).as_ref(), Ok(&frame));
                if let ClientFrame::Publish(publish) = frame {
                    assert!(publish.data.parse().map_or(0, |data| depth(&data)) <= Data::MAX_DEPTH);
                    assert!(publish.id.as_str().bytes().all(|byte| byte.is_ascii_graphic()));
                }
                accepted += 1;
            }
            Err(error) => {
                assert!(!error.refusal.message.is_empty() && to_json(&error).len() < 4096);
                refused += 1;
            }
        }
    }
    assert!(accepted > 1000 && refused > 1000, "{accepted} accepted and {refused} refused");
}

#[test]
fn a_server_frame_that_parses_means_the_same_when_sent_again() {
    let (cursor, link) = (cursor(), holdfast_client::protocol::LinkId::from_u128(1));
    let samples = [
        json!({ "type": "hello", "cursor": cursor, "link": link, "ping_interval_ms": 1, "max_message_bytes": 2 }),
        json!({ "type": "event", "cursor": cursor, "kind": "message", "id": "k", "from": "ann", "at": "2026-01-01T00:00:00Z", "data": [1] }),
        json!({ "type": "reset", "reason": "expired", "cursor": cursor }),
        json!({ "type": "ack", "id": "k", "cursor": cursor }),
        json!({ "type": "error", "code": "too_large", "message": "no", "id": "k" }),
        json!({ "type": "app", "package_name": "a.b", "data": { "text": "hello" } }),
    ];
    assert!(samples.iter().all(|sample| ServerFrame::parse(&sample.to_string()).unwrap().is_some()));
    let (mut fuzz, mut accepted) = (Fuzz::new(10_000), 0);
    while fuzz.goes_on() {
        let sample = fuzz.pick(&samples);
        if let Ok(Some(frame)) = ServerFrame::parse(&fuzz.json(sample)) {
            assert_eq!(ServerFrame::parse(&to_json(&frame)).unwrap(), Some(frame));
            accepted += 1;
        }
    }
    assert!(accepted > 500, "{accepted} accepted");
}

#[test]
fn a_damaged_cursor_or_sandbox_name_never_passes_for_the_good_one() {
    let serial = Sandbox::new().instance().unwrap();
    let (good_cursor, good_name, mut fuzz) = (cursor().to_string(), serial.name(SESSION), Fuzz::new(10_000));
    while fuzz.goes_on() {
        let text = fuzz.text(&good_cursor);
        let opens = matches!(text.parse(), Ok(Start::After(cursor)) if cursor.position_in(SESSION).is_ok());
        assert_eq!(opens, text == good_cursor);
        let text = fuzz.text(&good_name);
        assert_eq!(Serial::parse_name(&text) == Some((SESSION, serial)), text == good_name);
    }
}

#[test]
fn ids_and_names_are_short_and_have_no_control_characters() {
    fn check<T: FromStr + Display + PartialEq>(fuzz: &mut Fuzz, sample: &str) {
        assert!(sample.parse::<T>().is_ok());
        if let Ok(parsed) = fuzz.text(sample).parse::<T>() {
            let text = parsed.to_string();
            assert!((1..=256).contains(&text.len()) && !text.contains(char::is_control));
            assert!(text.parse().ok() == Some(parsed));
        }
    }
    let mut fuzz = Fuzz::new(5000);
    while fuzz.goes_on() {
        check::<SessionId>(&mut fuzz, &SESSION.to_string());
        check::<TaskId>(&mut fuzz, &TaskId::from_u128(u128::MAX).to_string());
        check::<EventId>(&mut fuzz, "key-1");
        check::<Name>(&mut fuzz, "änn@example.com");
        check::<PackageName>(&mut fuzz, "com.example.echo");
    }
}

#[test]
fn an_agents_error_comes_out_as_one_short_line_without_the_secret() {
    let (secret, mut fuzz) = ("hunter2-hunter2", Fuzz::new(3000));
    while fuzz.goes_on() {
        let cleaned =
            clean(&fuzz.text(&format!("nö: token={secret} at https://a:b@c/, Bearer x; {secret}")), [secret]);
        assert!(cleaned.len() <= 500 && !cleaned.contains(char::is_control) && !cleaned.contains(secret));
    }
}
