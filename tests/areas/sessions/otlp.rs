//! The standard `OTEL_*` variables.

use std::{path::Path, process::Command, sync::Arc};

use holdfast_tests::{Process, Stack, binary, until};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        RootCertStore, ServerConfig,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::WebPkiClientVerifier,
    },
};

use crate::deploy::collector::Collector;

/// Makes `cert.pem` and `key.pem`, which both sides use and trust.
fn make_certificate(folder: &Path) {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
         -subj /CN=collector -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    let made = Command::new("openssl").args(arguments.split(' ')).current_dir(folder).output().unwrap();
    assert!(made.status.success(), "{made:?}");
}

/// A port that demands the client's certificate, and leads to `plain`.
async fn behind_tls(plain: u16, folder: &Path) -> u16 {
    let certificate = CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let provider = Arc::new(aws_lc_rs::default_provider());
    let clients =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients)
        .with_single_cert(vec![certificate], PrivateKeyDer::from_pem_file(folder.join("key.pem")).unwrap())
        .unwrap();
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let (tls, listener) =
        (TlsAcceptor::from(Arc::new(config)), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let accepted = tls.accept(client);
            tokio::spawn(async move {
                let mut inner = TcpStream::connect(("127.0.0.1", plain)).await?;
                tokio::io::copy_bidirectional(&mut accepted.await?, &mut inner).await
            });
        }
    });
    port
}

/// `trust` is the variable that names the collector's certificate.
async fn exports(protocol: &'static str, trust: &'static str) {
    let (collector, folder) = (Collector::start("127.0.0.1").await, tempfile::tempdir().unwrap());
    make_certificate(folder.path());
    let endpoint = format!("https://127.0.0.1:{}", behind_tls(collector.port, folder.path()).await);
    let [certificate, key] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
    let stack = Stack::start_with(2, "", move |_| {
        let mut command = Process::command(binary("holdfast"));
        command.envs([
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*endpoint),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
            ("OTEL_BSP_SCHEDULE_DELAY", "100"),
            ("OTEL_METRIC_EXPORT_INTERVAL", "200"),
            ("OTEL_RESOURCE_ATTRIBUTES", "peer.service.name=other"),
            ("OTEL_CONFIG_FILE", "otel.yaml"),
        ]);
        command.env(trust, &certificate).env("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", &certificate);
        command.env("OTEL_EXPORTER_OTLP_CLIENT_KEY", &key);
        command
    })
    .await;

    let ann = stack.user("ann").await;
    ann.publish(&ann.new_session().await, json!(1)).await;
    until("spans, and metrics that tell the gateways apart", async || {
        let received = collector.received.lock();
        let gateways = received.instances.iter().filter(|(service, _)| service == "ws-gateway");
        received.services().contains("ws-gateway") && gateways.count() == 2
    })
    .await;
    assert_eq!(collector.received.lock().uncompressed_requests, 0);
    assert!(stack.log("ws-gateway").contains("OTEL_CONFIG_FILE has no effect"));
}

#[tokio::test]
async fn http_is_compressed_and_takes_the_certificates_that_are_named() {
    exports("http/protobuf", "OTEL_EXPORTER_OTLP_CERTIFICATE").await;
}

#[tokio::test]
async fn grpc_is_compressed_and_takes_the_certificates_that_are_named() {
    exports("grpc", "OTEL_EXPORTER_OTLP_CERTIFICATE").await;
}

#[tokio::test]
async fn grpc_trusts_the_systems_roots() {
    exports("grpc", "SSL_CERT_FILE").await;
}
