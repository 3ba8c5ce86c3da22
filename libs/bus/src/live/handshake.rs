//! Opening [`super::Live`]'s connection, with the same servers, TLS and credentials as the client library's.

use std::{io, sync::Arc};

use async_nats::{ServerAddr, ServerInfo};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use holdfast_protocol::messages::EVENT_PREFIX;
use rand::seq::SliceRandom;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    },
};

use super::wire::{self, Operation};
use crate::{
    Bus, Error, Options,
    connection::{Login, TIMEOUT, bad_settings},
};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Also says whether this user may subscribe to events.
pub async fn connect(bus: &Bus) -> Result<(Box<dyn Stream>, bool), Error> {
    let mut servers = bus.bounded(bus.client.server_pool()).await?;
    servers.shuffle(&mut rand::rng());
    let mut outcome = Err(Error::unavailable("no server is known"));
    for server in servers {
        let attempt = tokio::time::timeout(TIMEOUT, connect_to(&server.addr, &bus.options)).await;
        outcome = attempt.unwrap_or_else(|late| Err(late.into())).map_err(Error::unavailable);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

async fn connect_to(server: &ServerAddr, options: &Options) -> io::Result<(Box<dyn Stream>, bool)> {
    let mut tcp = TcpStream::connect((server.host(), server.port())).await?;
    tcp.set_nodelay(true)?;
    let info: ServerInfo = match wire::parse(&read_line(&mut tcp).await?)? {
        Some((Operation::Info(json), _)) => serde_json::from_str(json)?,
        _ => return Err(io::Error::other("the server did not introduce itself")),
    };
    let uses_tls = info.tls_required || server.tls_required() || options.ca_file.is_some();
    let mut stream: Box<dyn Stream> = if uses_tls {
        let name = ServerName::try_from(server.host().to_owned()).map_err(io::Error::other)?;
        Box::new(
            TlsConnector::from(Arc::new(tls(options).map_err(io::Error::other)?)).connect(name, tcp).await?,
        )
    } else {
        Box::new(tcp)
    };

    let mut hello = credentials(options, &info.nonce).map_err(io::Error::other)?;
    // Without an echo, since a gateway hands live frames to its own links directly.
    for (name, value) in [("verbose", false), ("echo", false), ("headers", true), ("tls_required", uses_tls)]
    {
        hello[name] = value.into();
    }
    (hello["name"], hello["protocol"]) = (format!("{} (live)", options.name).into(), 1.into());
    stream
        .write_all(format!("CONNECT {hello}\r\nSUB {EVENT_PREFIX}.probe 0\r\nUNSUB 0\r\nPING\r\n").as_bytes())
        .await?;
    stream.flush().await?;
    let mut may_hear_events = true;
    loop {
        match wire::parse(&read_line(&mut stream).await?)? {
            Some((Operation::Pong, _)) => return Ok((stream, may_hear_events)),
            Some((Operation::Error(text), _)) if text.contains("Permissions Violation") => {
                may_hear_events = false
            }
            Some((Operation::Error(text), _)) => return Err(io::Error::other(text.to_owned())),
            _ => {}
        }
    }
}

/// A byte at a time, so that nothing of what follows is taken.
async fn read_line(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    while line.last() != Some(&b'\n') && line.len() <= 64 << 10 {
        line.push(stream.read_u8().await?);
    }
    Ok(line)
}

fn credentials(options: &Options, nonce: &str) -> Result<Value, Error> {
    let mut fields = match options.login()? {
        Some(Login::Password(user, password)) => json!({ "user": user, "pass": password }),
        Some(Login::Token(token)) => json!({ "auth_token": token }),
        None => json!({}),
    };
    if let Some(path) = &options.credentials_file {
        let file = std::fs::read_to_string(path).map_err(bad_settings)?;
        let lines = || file.lines().map(str::trim);
        let mut blocks = lines()
            .zip(lines().skip(1))
            .filter(|(line, _)| line.starts_with("---") && line.contains("BEGIN"));
        let ((_, jwt), (_, seed)) = blocks
            .next()
            .zip(blocks.next())
            .ok_or_else(|| bad_settings("the credentials lack a JWT or a seed"))?;
        let signature = nkeys::KeyPair::from_seed(seed)
            .and_then(|key| key.sign(nonce.as_bytes()))
            .map_err(bad_settings)?;
        (fields["jwt"], fields["sig"]) = (jwt.into(), BASE64_URL_SAFE_NO_PAD.encode(signature).into());
    }
    Ok(fields)
}

fn tls(options: &Options) -> Result<ClientConfig, Error> {
    let certificates = |path| {
        CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .map_err(bad_settings)
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &options.ca_file {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(bad_settings)?.with_root_certificates(roots);
    let Some((certificate, key)) = &options.client_certificate else {
        return Ok(builder.with_no_client_auth());
    };
    let key = PrivateKeyDer::from_pem_file(key).map_err(bad_settings)?;
    builder.with_client_auth_cert(certificates(certificate)?, key).map_err(bad_settings)
}
