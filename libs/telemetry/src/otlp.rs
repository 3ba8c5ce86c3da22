//! The OTLP exporters. The SDK reads most of their variables itself, but none of those for TLS.

use std::{fs, thread, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use opentelemetry_otlp::{
    MetricExporter, OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, SpanExporter, WithHttpConfig, WithTonicConfig,
};
use reqwest::blocking::Client;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::variables::of_exporter;

pub fn spans() -> anyhow::Result<SpanExporter> {
    let builder = SpanExporter::builder();
    Ok(match Transport::of("TRACES")? {
        Transport::Default => builder.build()?,
        Transport::Grpc(tls) => builder.with_tonic().with_tls_config(*tls).build()?,
        Transport::Http(client) => builder.with_http().with_http_client(client).build()?,
    })
}

pub fn metrics() -> anyhow::Result<MetricExporter> {
    let builder = MetricExporter::builder();
    Ok(match Transport::of("METRICS")? {
        Transport::Default => builder.build()?,
        Transport::Grpc(tls) => builder.with_tonic().with_tls_config(*tls).build()?,
        Transport::Http(client) => builder.with_http().with_http_client(client).build()?,
    })
}

enum Transport {
    Default,
    Grpc(Box<ClientTlsConfig>),
    Http(Client),
}

impl Transport {
    fn of(signal: &str) -> anyhow::Result<Self> {
        let authorities = read_pem(signal, "CERTIFICATE")?;
        let identity = match (read_pem(signal, "CLIENT_CERTIFICATE")?, read_pem(signal, "CLIENT_KEY")?) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => bail!("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and _CLIENT_KEY go together"),
        };
        let value = |key| of_exporter(signal, key).map(|(_, value)| value.to_lowercase()).unwrap_or_default();
        if value("PROTOCOL").trim() == "grpc" {
            let endpoint = value("ENDPOINT");
            let is_bare = !endpoint.is_empty() && !endpoint.contains("://");
            let has_tls = endpoint.starts_with("https://") || is_bare && value("INSECURE") != "true";
            return Ok(if has_tls {
                Self::Grpc(Box::new(grpc_tls(authorities, identity)))
            } else {
                Self::Default
            });
        }
        if authorities.is_none() && identity.is_none() {
            return Ok(Self::Default);
        }
        let timeout =
            value("TIMEOUT").parse().map_or(OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Duration::from_millis);
        // A blocking client must not be made on a thread of the runtime.
        let client = thread::spawn(move || http_client(authorities, identity, timeout)).join();
        Ok(Self::Http(client.map_err(|_| anyhow!("making the HTTP client panicked"))??))
    }
}

/// Left to itself, the SDK would trust no root at all.
fn grpc_tls(authorities: Option<String>, identity: Option<(String, String)>) -> ClientTlsConfig {
    let tls = match authorities {
        Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    match identity {
        Some((certificate, key)) => tls.identity(Identity::from_pem(certificate, key)),
        None => tls,
    }
}

fn http_client(
    authorities: Option<String>,
    identity: Option<(String, String)>,
    timeout: Duration,
) -> reqwest::Result<Client> {
    let mut client = Client::builder().timeout(timeout);
    if let Some(pem) = authorities {
        client = client.tls_certs_only(reqwest::Certificate::from_pem_bundle(pem.as_bytes())?);
    }
    if let Some((certificate, key)) = identity {
        client = client.identity(reqwest::Identity::from_pem(format!("{certificate}\n{key}").as_bytes())?);
    }
    client.build()
}

fn read_pem(signal: &str, key: &str) -> anyhow::Result<Option<String>> {
    let Some((name, path)) = of_exporter(signal, key) else { return Ok(None) };
    let text = fs::read_to_string(path).with_context(|| format!("reading the file that {name} names"))?;
    ensure!(text.contains("-----BEGIN "), "the file that {name} names is not PEM");
    Ok(Some(text))
}
