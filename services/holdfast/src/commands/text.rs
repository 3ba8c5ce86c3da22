//! Text from the command line or from standard input. Bytes that are not UTF-8 become U+FFFD.

use std::ffi::OsStr;

use anyhow::{Context, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Stdin};

/// More than any gateway accepts, so that the usual refusal is the gateway's, which names its limit.
const MAX_BYTES: usize = 4 << 20;

/// The argument itself, or for `-` all of standard input.
pub async fn argument_or_stdin(argument: &OsStr) -> anyhow::Result<String> {
    if argument != "-" {
        return Ok(argument.to_string_lossy().into_owned());
    }
    let mut bytes = Vec::new();
    let read = tokio::io::stdin().take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).await;
    read.context("cannot read standard input")?;
    without_last_line_break(&bytes)
}

/// `None` at the end of the input.
pub async fn next_line(stdin: &mut BufReader<Stdin>) -> anyhow::Result<Option<String>> {
    let mut bytes = Vec::new();
    let read = stdin.take(MAX_BYTES as u64 + 1).read_until(b'\n', &mut bytes).await;
    (read.context("cannot read standard input")? > 0).then(|| without_last_line_break(&bytes)).transpose()
}

fn without_last_line_break(bytes: &[u8]) -> anyhow::Result<String> {
    ensure!(bytes.len() <= MAX_BYTES, "a text from standard input may be at most {MAX_BYTES} bytes");
    let text = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes);
    Ok(String::from_utf8_lossy(text).into_owned())
}
