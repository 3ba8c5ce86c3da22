//! Moves the entries of a streamed tar into a folder.
//!
//! Docker refuses to unpack a relative symlink that leads out of the folder it unpacks into. From `/`
//! none does, but then each entry needs its whole path. Only names change, by PAX records, which
//! override a header's. They are parsed here because the `tar` crate takes any newline for a record's end.

use std::collections::BTreeMap;
use std::io;

use futures_util::{Stream, stream};
use tar::{EntryType, Header};
use tokio::io::{AsyncRead, AsyncReadExt};

const BLOCK: u64 = 512;
const CHUNK: u64 = 64 * 1024;
/// The engine's own limit on an entry's records.
const MAX_RECORDS: u64 = 1024 * 1024;

type Records = BTreeMap<String, Vec<u8>>;

enum Next {
    Entry,
    /// This many bytes, padding included.
    Contents(u64),
    Nothing,
}

/// `tar` must be in the PAX format. One that is cut short ends in an error, so it is never taken for whole.
pub fn moved_into<R: AsyncRead + Unpin>(folder: String, tar: R) -> impl Stream<Item = io::Result<Vec<u8>>> {
    stream::try_unfold((folder, tar, Next::Entry), |(folder, mut tar, next)| async move {
        let (bytes, next) = match next {
            Next::Entry | Next::Contents(0) => move_entry(&folder, &mut tar).await?,
            Next::Contents(left) => {
                (read(&mut tar, left.min(CHUNK)).await?, Next::Contents(left.saturating_sub(CHUNK)))
            }
            Next::Nothing => return Ok(None),
        };
        Ok(Some((bytes, (folder, tar, next))))
    })
}

/// Reads up to an entry's contents, and returns what to write in place of that.
async fn move_entry(folder: &str, tar: &mut (impl AsyncRead + Unpin)) -> io::Result<(Vec<u8>, Next)> {
    let mut records = Records::new();
    let mut header = read_header(tar).await?;
    if header.entry_type() == EntryType::XHeader {
        let size = header.entry_size()?;
        if size > MAX_RECORDS {
            return Err(malformed());
        }
        let padded = read(tar, size.next_multiple_of(BLOCK)).await?;
        records = parse(&padded[..size as usize]).ok_or_else(malformed)?;
        header = read_header(tar).await?;
    }
    if header.as_bytes().iter().all(|&byte| byte == 0) {
        return Ok((vec![0; 2 * BLOCK as usize], Next::Nothing));
    }

    let mut rename = |key: &str, in_header: &[u8]| {
        let name = records.entry(key.into()).or_insert_with(|| in_header.into());
        *name = [folder.trim_start_matches('/').as_bytes(), b"/", name].concat();
    };
    rename("path", &header.path_bytes());
    if header.entry_type() == EntryType::Link {
        rename("linkpath", &header.link_name_bytes().unwrap_or_default());
    }
    let size = match records.get("size") {
        Some(size) => number(size).ok_or_else(malformed)?,
        None => header.entry_size()?,
    };

    let mut written = tar::Builder::new(Vec::new());
    written.append_pax_extensions(records.iter().map(|(key, value)| (key.as_str(), value.as_slice())))?;
    let padded = size.checked_next_multiple_of(BLOCK).ok_or_else(malformed)?;
    Ok(([written.get_ref(), &header.as_bytes()[..]].concat(), Next::Contents(padded)))
}

/// Each record is `LENGTH KEY=VALUE\n`, and its length counts all of that.
fn parse(mut bytes: &[u8]) -> Option<Records> {
    let mut records = Records::new();
    while !bytes.is_empty() {
        let space = bytes.iter().position(|&byte| byte == b' ')?;
        let (record, rest) = bytes.split_at_checked(number(&bytes[..space])?.try_into().ok()?)?;
        let mut pair = record.get(space + 1..)?.strip_suffix(b"\n")?.splitn(2, |&byte| byte == b'=');
        records.insert(String::from_utf8_lossy(pair.next()?).into(), pair.next()?.into());
        bytes = rest;
    }
    Some(records)
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

async fn read_header(tar: &mut (impl AsyncRead + Unpin)) -> io::Result<Header> {
    let mut header = Header::new_old();
    tar.read_exact(header.as_mut_bytes()).await?;
    Ok(header)
}

async fn read(tar: &mut (impl AsyncRead + Unpin), length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    tar.read_exact(&mut bytes).await?;
    Ok(bytes)
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the engine's archive is malformed")
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;

    use super::*;

    async fn moved(tar: &[u8]) -> io::Result<Vec<u8>> {
        moved_into("/home/ann".into(), tar).try_concat().await
    }

    #[tokio::test]
    async fn an_archive_that_is_cut_short_anywhere_is_an_error() {
        let mut builder = tar::Builder::new(Vec::new());
        builder.append_pax_extensions([("path", &b"./note"[..])]).unwrap();
        let mut header = Header::new_ustar();
        header.set_size(4);
        builder.append_data(&mut header, "overridden", &b"kept"[..]).unwrap();
        let whole = builder.into_inner().unwrap();

        let output = moved(&whole).await.unwrap();
        let mut archive = tar::Archive::new(&output[..]);
        let entry = archive.entries().unwrap().next().unwrap().unwrap();
        assert_eq!(&*entry.path_bytes(), b"home/ann/./note");
        assert_eq!(io::read_to_string(entry).unwrap(), "kept");
        for length in 0..whole.len() - BLOCK as usize {
            assert!(moved(&whole[..length]).await.is_err(), "{length}");
        }
    }

    #[test]
    fn a_record_ends_where_its_length_says() {
        assert_eq!(parse(b"14 path=a\nb=c\n").unwrap()["path"], b"a\nb=c");
        for bad in ["0 a=b\n", "99 a=b\n", "5 ab\n", "6 a=bc", "a=b\n"] {
            assert_eq!(parse(bad.as_bytes()), None, "{bad}");
        }
    }
}
