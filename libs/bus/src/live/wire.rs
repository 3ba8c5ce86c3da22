//! The part of NATS's client protocol that [`super::Live`] speaks.

use std::{
    fmt::Display,
    io::{self, Write},
};

use crate::Error;

const MAX_LINE_BYTES: usize = 64 << 10;
/// The most that a server can be set to take.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// The least that [`crate::Bus::check`] lets a server take. It would close the connection for more.
const MAX_PUBLISH_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq)]
pub enum Operation<'a> {
    Info(&'a str),
    Message(Message<'a>),
    Ping,
    Pong,
    Ok,
    Error(&'a str),
}

#[derive(Debug, PartialEq)]
pub struct Message<'a> {
    pub subject: &'a str,
    headers: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The last value of each, which is the server's if the publisher has sent one too.
    pub fn headers<const N: usize>(&self, names: [&str; N]) -> [Option<&'a str>; N] {
        let mut values = [None; N];
        for (name, value) in
            str::from_utf8(self.headers).unwrap_or_default().lines().filter_map(|line| line.split_once(':'))
        {
            if let Some(index) = names.iter().position(|wanted| *wanted == name) {
                values[index] = Some(value.trim());
            }
        }
        values
    }
}

/// The first operation and its length, once all of it is there.
pub fn parse(bytes: &[u8]) -> io::Result<Option<(Operation<'_>, usize)>> {
    let garbled = || io::Error::other("the server does not speak NATS's protocol");
    let Some(end) = bytes.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n') else {
        return if bytes.len() < MAX_LINE_BYTES { Ok(None) } else { Err(garbled()) };
    };
    let (line, body) = (str::from_utf8(&bytes[..end]).map_err(|_| garbled())?.trim_end(), &bytes[end + 1..]);
    let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
    let operation = match verb {
        "MSG" | "HMSG" => {
            let mut words = rest.split_ascii_whitespace();
            let subject = words.next().ok_or_else(garbled)?;
            let mut size = |most: usize| {
                words
                    .next_back()
                    .and_then(|word| word.parse().ok())
                    .filter(|size| *size <= most)
                    .ok_or_else(garbled)
            };
            let total = size(MAX_MESSAGE_BYTES)?;
            let header_bytes = if verb == "HMSG" { size(total)? } else { 0 };
            return Ok((body.len() >= total + 2).then(|| {
                let (headers, payload) = body[..total].split_at(header_bytes);
                (Operation::Message(Message { subject, headers, payload }), end + 1 + total + 2)
            }));
        }
        "INFO" => Operation::Info(rest),
        "PING" => Operation::Ping,
        "PONG" => Operation::Pong,
        "+OK" => Operation::Ok,
        "-ERR" => Operation::Error(rest),
        _ => return Err(garbled()),
    };
    Ok(Some((operation, end + 1)))
}

/// A header with no value, or with one that would end its line, is left out.
pub fn publish(
    out: &mut Vec<u8>,
    subject: impl Display,
    headers: &[(&str, Option<&str>)],
    payload: &[u8],
) -> Result<(), Error> {
    let line = |(name, value): &(&str, Option<&str>)| {
        Some(format!("{name}: {}\r\n", value.filter(|it| !it.contains(['\r', '\n']))?))
    };
    let head = format!("NATS/1.0\r\n{}\r\n", String::from_iter(headers.iter().filter_map(line)));
    let total = head.len() + payload.len();
    if total > MAX_PUBLISH_BYTES {
        return Err(Error::TooLarge);
    }
    let _ = write!(out, "HPUB {subject} {} {total}\r\n{head}", head.len());
    out.extend_from_slice(payload);
    out.extend_from_slice(b"\r\n");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_taken_only_once_it_is_whole_whatever_its_payload_says() {
        let bytes = b"HMSG a.b 1 reply 24 30\r\nNATS/1.0\r\nA: 1\r\nA: 2\r\n\r\nPING\r\n\r\n";
        assert!((0..bytes.len()).all(|end| parse(&bytes[..end]).unwrap().is_none()));
        let Some((Operation::Message(message), length)) = parse(bytes).unwrap() else { panic!() };
        assert_eq!((message.subject, message.payload, length), ("a.b", &b"PING\r\n"[..], bytes.len()));
        assert_eq!(message.headers(["A", "B"]), [Some("2"), None]);

        for garbled in ["HMSG a 1 9 8\r\n", "MSG a 1 99999999999\r\n", "MSG\r\n", "HTTP/1.1 400\r\n"] {
            assert!(parse(garbled.as_bytes()).is_err(), "{garbled}");
        }
    }
}
