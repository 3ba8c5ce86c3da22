//! `cp`, by the rules of `docker cp`.

use std::{
    fs::{self, File, Permissions},
    io::{self, BufWriter, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Context, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use holdfast_client::{Body, Client, Download};
use holdfast_protocol::{
    ErrorCode, SessionId,
    file::{FileKind, FileMode, FolderQuery},
};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;
use tokio::{io::AsyncRead, task::spawn_blocking};
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};

use super::{Target, progress::waiting};

const CHUNK: usize = 256 << 10;
/// Stands for a tar on standard input or output.
const STREAM: &str = "-";

#[derive(clap::Args)]
#[command(after_help = "\
One of the two is SESSION:PATH, with a path in the sandbox's workspace. What is copied to a folder that exists goes into it, and
FOLDER/. stands for a folder's contents. `-` is a tar on standard input or output.")]
pub struct Args {
    source: String,
    destination: String,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    target: Target,
}

struct Copy {
    client: Client,
    session: SessionId,
    quiet: bool,
}

pub async fn run(Args { source, destination, quiet, target }: Args) -> anyhow::Result<()> {
    let remote = |text: &str| {
        text.split_once(':').and_then(|(session, path)| Some((session.parse().ok()?, path.to_owned())))
    };
    let copy = |session| anyhow::Ok(Copy { client: target.client()?, session, quiet });
    match (remote(&source), remote(&destination)) {
        (None, Some((session, path))) => copy(session)?.upload(&source, &path).await,
        (Some((session, path)), None) => copy(session)?.download(&path, &destination).await,
        _ => bail!("exactly one of the two must be SESSION:PATH"),
    }
}

impl Copy {
    async fn upload(&self, source: &str, destination: &str) -> anyhow::Result<()> {
        let (client, session) = (&self.client, self.session);
        let is_folder = match waiting("Waiting for the sandbox", client.stat_file(session, destination)).await
        {
            Err(error) if error.code() == Some(ErrorCode::NotFound) => false,
            found => found?.kind == FileKind::Folder,
        };
        if source == STREAM {
            let (bar, has_begun) = (self.bar(None), AtomicBool::new(false));
            let tar = || match has_begun.swap(true, Ordering::Relaxed) {
                false => body(&bar, tokio::io::stdin(), async { Ok(()) }),
                true => body(&bar, tokio::io::empty(), async {
                    Err(io::Error::other("standard input cannot be sent again"))
                }),
            };
            return Ok(client.upload_tar(session, destination, tar).await?);
        }
        let about = File::open(source)
            .and_then(|file| file.metadata())
            .with_context(|| format!("cannot read {source}"))?;
        let path = resolve(source, destination, is_folder).to_string_lossy().into_owned();
        // The client would take a failure to read for one of the network, and hide its cause.
        let failure = Arc::new(Mutex::new(None));
        let bar = self.bar((about.is_file()).then_some(about.len()));
        let content = || {
            let ((writer, reader), source, failure) =
                (tokio::io::duplex(CHUNK), PathBuf::from(source), failure.clone());
            let writer = BufWriter::with_capacity(CHUNK, SyncIoBridge::new(writer));
            let writing = spawn_blocking(move || {
                write_out(&source, writer).inspect_err(|error| {
                    *failure.lock() = (error.kind() != io::ErrorKind::BrokenPipe).then(|| error.to_string());
                })
            });
            body(&bar, reader, async { writing.await? })
        };
        let outcome = if about.is_dir() {
            client.upload_tar(session, &path, content).await
        } else {
            client
                .upload_file(session, &path, Some(FileMode(about.permissions().mode() & 0o777)), content)
                .await
                .map(drop)
        };
        match failure.lock().take() {
            Some(cause) => bail!("cannot read {source}: {cause}"),
            None => Ok(outcome?),
        }
    }

    async fn download(&self, source: &str, destination: &str) -> anyhow::Result<()> {
        let (client, session) = (&self.client, self.session);
        let entry = waiting("Waiting for the sandbox", client.stat_file(session, source)).await?;
        let is_folder = match entry.kind {
            // Listing follows a link.
            FileKind::Link => client
                .files(session, &FolderQuery { path: source.parse()?, after: None, limit: Some(1) })
                .await
                .is_ok(),
            kind => kind == FileKind::Folder,
        };
        ensure!(
            is_folder || destination != STREAM,
            "only a folder can be copied to `-`; for a file, exec `cat`"
        );
        let download = if is_folder {
            client.download_tar(session, source).await
        } else {
            client.download_file(session, source).await
        }?;
        let bar = self.bar(download.size());
        let (mut content, to_stdout) = (bar.wrap_read(reader(download)), destination == STREAM);
        let path = resolve(source, destination, Path::new(destination).is_dir());
        let shown = path.display().to_string();
        let save = move || match (to_stdout, is_folder) {
            (true, _) => io::copy(&mut content, &mut io::stdout()).map(drop),
            // The crate keeps a hostile archive's paths and links inside the folder.
            (false, true) => tar::Archive::new(&mut content)
                .unpack(path)
                .and_then(|()| io::copy(&mut content, &mut io::sink()).map(drop)),
            (false, false) => save_whole(
                &mut content,
                &path,
                if entry.kind == FileKind::File { entry.mode.0 } else { 0o644 },
            ),
        };
        spawn_blocking(save).await?.with_context(|| format!("cannot copy to {shown}"))
    }

    /// It shows only on a terminal.
    fn bar(&self, size: Option<u64>) -> ProgressBar {
        let (bar, template) = match size {
            _ if self.quiet => return ProgressBar::hidden(),
            Some(size) => {
                (ProgressBar::new(size), "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left")
            }
            None => (ProgressBar::new_spinner(), "{spinner} {bytes}, {bytes_per_sec}"),
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        bar.with_style(style).with_finish(ProgressFinish::Abandon)
    }
}

/// The path that the copy gets.
fn resolve(source: &str, destination: &str, is_folder: bool) -> PathBuf {
    let goes_into = (is_folder || destination.ends_with('/')) && !source.ends_with("/.");
    Path::new(source)
        .file_name()
        .filter(|_| goes_into)
        .map_or(destination.into(), |name| Path::new(destination).join(name))
}

fn write_out(source: &Path, mut to: impl Write) -> io::Result<()> {
    if source.is_dir() {
        let mut tar = tar::Builder::new(&mut to);
        tar.follow_symlinks(false);
        tar.append_dir_all(".", source)?;
        tar.finish()?;
    } else {
        io::copy(&mut File::open(source)?, &mut to)?;
    }
    to.flush()
}

/// If `outcome` is an error the upload is cut, and so is not taken for whole.
fn body(
    bar: &ProgressBar,
    content: impl AsyncRead + Send + 'static,
    outcome: impl Future<Output = io::Result<()>> + Send + 'static,
) -> Body {
    let bar = bar.clone();
    bar.set_position(0);
    let chunks =
        ReaderStream::with_capacity(content, CHUNK).inspect_ok(move |chunk| bar.inc(chunk.len() as u64));
    Body::wrap_stream(chunks.chain(stream::once(outcome).map_ok(|()| Default::default())))
}

fn reader(download: Download) -> impl io::Read {
    let chunks = stream::try_unfold(download, async |mut download| {
        io::Result::Ok(download.chunk().await.map_err(io::Error::other)?.map(|chunk| (chunk, download)))
    });
    SyncIoBridge::new(StreamReader::new(Box::pin(chunks)))
}

fn save_whole(content: &mut impl io::Read, path: &Path, mode: u32) -> io::Result<()> {
    // Such as /dev/null, which a rename would replace.
    if path.metadata().is_ok_and(|about| !about.is_file()) {
        return io::copy(content, &mut File::create(path)?).map(drop);
    }
    let draft = path.with_file_name(format!(".holdfast-download-{}", std::process::id()));
    let mut file = BufWriter::with_capacity(CHUNK, File::create_new(&draft)?);
    let saved = (io::copy(content, &mut file).and_then(|_| file.flush()))
        .and_then(|()| fs::set_permissions(&draft, Permissions::from_mode(mode & 0o777)))
        .and_then(|()| fs::rename(&draft, path));
    saved.inspect_err(|_| drop(fs::remove_file(&draft)))
}
