//! Each service as its own binary, against servers that need TLS and a password, and that come late.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::Command,
};

use holdfast_tests::{Api, Process, Signal, binary, eventually, free_port, program, text, until};
use serde_json::json;

/// Each with the section that has its `listen`.
const SERVICES: [(&str, &str); 9] = [
    ("ws-gateway", "gateway"),
    ("heartbeat", "heartbeat"),
    ("log-keeper", "log"),
    ("app-lifecycle", "apps"),
    ("snapshot-controller", "sandboxes"),
    ("orphan-sweeper", "sweeper"),
    ("task-runner", "tasks"),
    ("keepalive-manager", "lobbies"),
    ("wolf-health", "wolf"),
];
const PASSWORD: &str = "p@ss/w0rd";
const PASSWORD_IN_URL: &str = "p%40ss%2Fw0rd";

/// Not as root, which Postgres refuses. Only nats-server stays as it is, since it lies in the caller's home.
fn third_party(folder: &Path, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Process::command(program(words.next().unwrap()));
    command.args(words).current_dir(folder);
    if rustix::process::geteuid().is_root() && !line.starts_with("nats-server") {
        chown(folder, Some(65534), Some(65534)).unwrap();
        command.uid(65534).gid(65534);
    }
    command
}

fn prepare_servers(folder: &Path) {
    fs::write(folder.join("password"), PASSWORD).unwrap();
    let certificate = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1";
    let steps = [
        format!("{certificate} -subj /CN=ca -keyout ca.key -out ca.pem"),
        format!(
            "{certificate} -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        ),
        "initdb -D data --no-sync --username=app --pwfile=password --auth=scram-sha-256".into(),
    ];
    for step in steps {
        let output = third_party(folder, &step).output().unwrap();
        assert!(output.status.success(), "{step}: {}", String::from_utf8_lossy(&output.stderr));
    }
    fs::write(folder.join("data/pg_hba.conf"), "hostssl all all 127.0.0.1/32 scram-sha-256\n").unwrap();
}

#[tokio::test]
async fn services_wait_for_late_servers_and_then_work_over_tls() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    prepare_servers(folder);
    let (servers, own) = ([(); 3].map(|()| free_port()), SERVICES.map(|_| free_port()));
    let ([nats, redis, postgres], ports) =
        (servers.each_ref().map(|(_, port)| port), own.each_ref().map(|(_, port)| port));
    let gateway = ports[0];
    let listens: String = SERVICES
        .iter()
        .zip(ports)
        .map(|((_, section), port)| format!("{section}.listen = '127.0.0.1:{port}'\n"))
        .collect();
    let settings = format!(
        r#"
        nats = {{ url = "tls://app:{PASSWORD_IN_URL}@127.0.0.1:{nats}", ca_file = "ca.pem" }}
        redis = {{ url = "rediss://:{PASSWORD_IN_URL}@127.0.0.1:{redis}", ca_file = "ca.pem" }}
        postgres.url = "postgres://app:{PASSWORD_IN_URL}@127.0.0.1:{postgres}/postgres?sslmode=verify-full&sslrootcert=ca.pem"
        auth.signing_key = "a key for this test and for no other use"
        {listens}
        "#
    );
    fs::write(folder.join("holdfast.toml"), settings).unwrap();
    let ours = |name: &str| {
        let mut command = Process::command(binary(name));
        command.current_dir(folder).env("HOLDFAST_CONFIG", "holdfast.toml");
        command
    };
    let token =
        ours("holdfast").args(["token", "root", "--role", "admin", "--offline"]).output().unwrap().stdout;
    let admin = Api::new(vec![format!("http://127.0.0.1:{gateway}")], str::from_utf8(&token).unwrap().trim());

    let mut services = SERVICES.map(|(name, _)| Process::start(&mut ours(name), folder.join(name)));
    let probe = async |port: &u16, path: &str| Api::probe(&format!("http://127.0.0.1:{port}{path}")).await;
    for port in ports {
        assert_eq!(eventually("/healthz", async || probe(port, "/healthz").await).await.status, 200);
        let unready = probe(port, "/readyz").await.unwrap();
        assert_eq!((unready.status, &unready.body["postgres"]), (503, &json!(false)));
    }
    assert_eq!(admin.get("/sessions").await.refusal(), (503, "unavailable"));

    let lines = [
        format!(
            "nats-server -a 127.0.0.1 -p {nats} -js -sd nats --user app --pass {PASSWORD} --tls --tlscert server.pem --tlskey server.key"
        ),
        format!(
            "redis-server --bind 127.0.0.1 --port 0 --tls-port {redis} --requirepass {PASSWORD} \
             --tls-cert-file server.pem --tls-key-file server.key --tls-auth-clients no"
        ),
        format!(
            "postgres -D data -h 127.0.0.1 -p {postgres} --unix_socket_directories= \
             --ssl=on --ssl_cert_file=../server.pem --ssl_key_file=../server.key"
        ),
    ];
    let _servers = lines.map(|line| {
        Process::start(&mut third_party(folder, &line), folder.join(format!("{}.log", &line[..4])))
    });
    for port in ports {
        until("/readyz", async || probe(port, "/readyz").await.unwrap().status == 200).await;
    }

    let session = admin.new_session().await;
    let mut socket = admin.connect(&session).await;
    admin.publish(&session, json!("over TLS")).await;
    assert_eq!(socket.data().await, "over TLS");
    assert_eq!(text(&admin.link_record(&session, &socket.link, |_| true).await["user"]), "root");
    drop(socket);

    for service in &mut services {
        service.signal(Signal::TERM);
        assert!(service.exit().await.success());
        assert!(!service.output().contains("w0rd"), "{}", service.output());
    }
}
