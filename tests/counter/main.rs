//! The workload that the conformance suite drives: a tiny HTTP server with a counter held only in memory.
//!
//! It listens on the address given as its argument (default 127.0.0.1) and the port `$PORT_WEB` (default
//! 8080). It lets any client read and write any file, so it is for tests alone. It uses only the standard
//! library, so `rustc` can build it by itself. It waits for `$LISTEN_AFTER_MS` first, as a server that starts slowly.
//!
//! | Request | Effect |
//! |---|---|
//! | `GET /next` | the next number, from 1 |
//! | `GET`, `PUT`, `DELETE /files/PATH` | a file's contents |
//! | `GET`, `PUT /links/PATH` | a symlink's target |
//! | `GET`, `PUT /modes/PATH` | a mode, in octal |
//! | `PUT /folders/PATH` | makes a folder |
//! | `GET /env/NAME` | an environment variable |
//! | `POST /pin` | holds open a large deleted file, which CRIU refuses to checkpoint |
//! | `POST /exit` | exits without an answer |
//!
//! A `PATH` is relative to the workspace unless it starts with `/` or `~/`.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{env, thread};

static COUNT: AtomicU64 = AtomicU64::new(0);

fn main() -> io::Result<()> {
    let host = env::args().nth(1).unwrap_or_else(|| "127.0.0.1".into());
    let port = env::var("PORT_WEB").unwrap_or_else(|_| "8080".into());
    let delay = env::var("LISTEN_AFTER_MS").ok().and_then(|millis| millis.parse().ok());
    thread::sleep(Duration::from_millis(delay.unwrap_or(0)));
    for stream in TcpListener::bind(format!("{host}:{port}"))?.incoming().flatten() {
        // At the limit on processes, the connection is dropped and the server carries on.
        let _ = thread::Builder::new().spawn(move || serve(&stream));
    }
    Ok(())
}

fn serve(mut stream: &TcpStream) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let request = read_line(&mut reader)?;
    let body = read_body(&mut reader)?;
    let mut words = request.split(' ');
    let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());

    let (status, answer) = match respond(method, target.split('?').next().unwrap_or_default(), body) {
        Ok(answer) => ("200 OK", answer),
        Err(error) if error.kind() == io::ErrorKind::NotFound => ("404 Not Found", Vec::new()),
        Err(error) => ("500 Internal Server Error", error.to_string().into()),
    };
    let head = format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n", answer.len());
    stream.write_all(&[head.into_bytes(), answer].concat())
}

fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    reader.lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}

/// Reads the headers, and then the body that they announce.
fn read_body(reader: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let (mut length, mut is_chunked) = (0, false);
    while let Some((name, value)) = read_line(reader)?.to_ascii_lowercase().split_once(':') {
        match name {
            "content-length" => length = value.trim().parse().map_err(io::Error::other)?,
            "transfer-encoding" => is_chunked = true,
            _ => {}
        }
    }

    let mut body = Vec::new();
    reader.take(length).read_to_end(&mut body)?;
    while is_chunked {
        let size = u64::from_str_radix(&read_line(reader)?, 16).map_err(io::Error::other)?;
        reader.take(size).read_to_end(&mut body)?;
        read_line(reader)?;
        is_chunked = size > 0;
    }
    Ok(body)
}

fn respond(method: &str, target: &str, body: Vec<u8>) -> io::Result<Vec<u8>> {
    let target = target.strip_prefix('/').unwrap_or(target);
    let (route, name) = target.split_once('/').unwrap_or((target, ""));
    let path = match name.strip_prefix("~/") {
        Some(name) => PathBuf::from(env::var_os("HOME").unwrap_or_default()).join(name),
        None => PathBuf::from(name),
    };
    let text = String::from_utf8_lossy(&body);

    match (method, route) {
        ("GET", "next") => return Ok((COUNT.fetch_add(1, Ordering::SeqCst) + 1).to_string().into()),
        ("GET", "files") => return fs::read(path),
        ("GET", "links") => return Ok(fs::read_link(path)?.into_os_string().into_encoded_bytes()),
        ("GET", "modes") => {
            return Ok(format!("{:o}", fs::metadata(path)?.permissions().mode() & 0o7777).into());
        }
        ("GET", "env") => return Ok(env::var_os(name).ok_or(io::ErrorKind::NotFound)?.into_encoded_bytes()),
        ("PUT", "files") => fs::write(path, &body)?,
        ("PUT", "links") => symlink(&*text, path)?,
        ("PUT", "modes") => {
            let mode = u32::from_str_radix(&text, 8).map_err(io::Error::other)?;
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        ("PUT", "folders") => fs::create_dir_all(path)?,
        ("DELETE", "files") => fs::remove_file(path)?,
        ("POST", "pin") => {
            fs::write("pinned", vec![1; 4 << 20])?;
            std::mem::forget(File::open("pinned")?);
            fs::remove_file("pinned")?;
        }
        ("POST", "exit") => std::process::exit(0),
        _ => return Err(io::ErrorKind::NotFound.into()),
    }
    Ok(Vec::new())
}
