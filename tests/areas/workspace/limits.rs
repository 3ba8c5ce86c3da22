//! A template's image, disk and network.

use std::{collections::BTreeSet, process::Command};

use holdfast_tests::{Engine, Process, Stack, Workspace, binary, peers::counter_program, text};
use serde_json::json;

use super::start;

#[test]
fn a_limit_that_the_provider_cannot_enforce_refuses_the_template() {
    for (limit, key) in
        [("disk = '1GiB'", "disk"), ("network = 'none'", "network"), ("network = ['*.example']", "network")]
    {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, Engine::Process.workspace("", limit)).unwrap();
        let checked = Process::command(binary("holdfast"))
            .args(["config", "--check", "--config"])
            .arg(file.path())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&checked.stderr);
        assert!(
            checked.status.code() == Some(2) && said.contains(&format!("sandboxes.templates.work.{key}")),
            "{said}"
        );
    }
}

async fn a_disk_limit_is_refused_without_quotas(engine: Engine) {
    let (_stack, work) = start(&engine, "", "disk = '1GiB'").await;
    let error = text(&work.is("stopped").await["error"]);
    assert!(error.contains("cannot enforce the template's `disk`"), "{error}");
}

/// Another machine, in a network namespace of its own, which serves the counter on each of `addresses`.
fn other_machine(stack: &Stack, addresses: &[&str]) -> Process {
    let mut command = Process::command("unshare");
    command.arg("--net").arg(counter_program().unwrap()).arg("0.0.0.0");
    let machine = Process::start(&mut command, stack.scratch("machine.log"));
    let script = r#"until [ "$(readlink /proc/$0/ns/net)" != "$(readlink /proc/self/ns/net)" ]; do sleep 0.01; done
        ip link add outside type veth peer name inside netns $0
        ip address add 10.250.0.1/24 dev outside; ip link set outside up; echo 1 >/proc/sys/net/ipv4/ip_forward
        there="nsenter --net --target $0 ip"
        $there address add 10.250.0.2/24 dev inside; $there link set inside up; $there route add default via 10.250.0.1
        for address; do $there address add $address/32 dev inside; ip route add $address via 10.250.0.2; done"#;
    assert!(
        Command::new("sh")
            .args(["-ec", script, &machine.child.id().to_string()])
            .args(addresses)
            .status()
            .unwrap()
            .success()
    );
    machine
}

async fn each_network_limit_holds(engine: Engine, machine_address: &str) {
    // These stand for the gateway, which under `up` listens on loopback alone, and for a server beside it.
    let listeners = [(); 2].map(|()| std::net::TcpListener::bind("0.0.0.0:0").unwrap());
    let [gateway, server] =
        listeners.each_ref().map(|it| format!("{machine_address}/{}", it.local_addr().unwrap().port()));
    let limits = [
        ("none", "'none'"),
        ("public", "'public'"),
        ("listed", "['192.168.77.0/24', '169.254.0.0/16', '198.51.100.7:1']"),
    ];
    let templates =
        limits.map(|(name, limit)| engine.workspace_template(name, &format!("network = {limit}"))).concat();
    let top = format!("sandboxes.gateway_url = 'http://{}'", gateway.replace('/', ":"));
    let (stack, unlimited) = start(&engine, &top, &templates).await;
    let _machine = other_machine(&stack, &["198.51.100.7", "192.168.77.7", "169.254.7.7"]);

    unlimited.sh("true").await;
    let container = engine.run(&["ps", "--quiet"]);
    let neighbour = engine.run(&[
        "inspect",
        "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
        &container,
    ]);
    let targets = [
        ("gateway", gateway),
        ("server", server),
        ("neighbour", format!("{neighbour}/49982")),
        ("public", "198.51.100.7/8080".into()),
        ("private", "192.168.77.7/8080".into()),
        ("link-local", "169.254.7.7/8080".into()),
    ];
    // What is closed never answers, so only that has a short wait.
    let check = async |work: &Workspace, open: &[&str]| {
        let probe = |(name, target): &(&str, String)| {
            format!(
                "(timeout {} bash -c ': </dev/tcp/{target}' && echo {name}) &",
                if open.contains(name) { 40 } else { 2 }
            )
        };
        let reached = work.sh(&(targets.iter().map(probe).collect::<String>() + " wait")).await;
        assert_eq!(BTreeSet::from_iter(reached.lines()), BTreeSet::from_iter(open.iter().copied()));
    };
    check(&unlimited, &targets.each_ref().map(|(name, _)| *name)).await;
    for (template, open) in
        [("none", &["gateway"][..]), ("public", &["gateway", "public"]), ("listed", &["gateway", "private"])]
    {
        let work = Workspace::create_with(&unlimited.api, json!({ "sandbox": template })).await;
        check(&work, open).await;
        if template == "public" {
            let method = work.ask("pause").await["method"].take();
            assert_eq!(method, if let Engine::Docker(_) = engine { "pause" } else { "memory" });
            check(&work, open).await;
            work.ask("restart").await;
            check(&work, open).await;
        }
    }
}

#[tokio::test]
async fn a_containers_disk_limit_is_refused_without_quotas() {
    a_disk_limit_is_refused_without_quotas(Engine::container()).await;
}

mod long {
    use std::fs;

    use holdfast_tests::{Api, cached, free_port, until};

    use super::*;

    #[tokio::test]
    async fn each_network_limit_holds_for_a_container() {
        each_network_limit_holds(Engine::container(), "host.containers.internal").await;
    }

    #[tokio::test]
    async fn each_network_limit_holds_for_a_docker_container() {
        each_network_limit_holds(Engine::docker(), "10.91.0.1").await;
    }

    #[tokio::test]
    async fn a_docker_containers_disk_limit_is_refused_without_quotas() {
        a_disk_limit_is_refused_without_quotas(Engine::docker()).await;
    }

    async fn a_missing_image_is_pulled(mut engine: Engine) {
        let (folder, (reserved, port)) = (tempfile::tempdir().unwrap(), free_port());
        drop(reserved);
        let (registry, file) = (format!("127.0.0.1:{port}"), |name| folder.path().join(name));
        let settings = json!({ "version": "0.1", "storage": { "filesystem": { "rootdirectory": file("data") } }, "http": { "addr": registry } });
        fs::write(file("registry.yml"), settings.to_string()).unwrap();
        let mut serve = Process::command(cached("registry/usr/bin/docker-registry"));
        let _registry = Process::start(serve.arg("serve").arg(file("registry.yml")), file("registry.log"));
        until("the registry", async || Api::probe(&format!("http://{registry}/v2/")).await.is_some()).await;

        let image = format!("{registry}/counter");
        engine.run(&["tag", "localhost/holdfast-counter", &image]);
        if let Engine::Container(podman) = &mut engine {
            fs::write(
                file("registries.conf"),
                format!("[[registry]]\nlocation = '{registry}'\ninsecure = true"),
            )
            .unwrap();
            podman
                .serve(|service| _ = service.env("CONTAINERS_REGISTRIES_CONF", file("registries.conf")))
                .unwrap();
            engine.run(&["push", "--tls-verify=false", &image]);
        } else {
            engine.run(&["push", &image]);
        }
        engine.run(&["rmi", "localhost/holdfast-counter", &image]);

        let template = |name| {
            format!(
                "[sandboxes.templates.{name}]\nprovider = 'container'\nimage = '{registry}/{name}'\nallow = ['files']\n"
            )
        };
        let stack = Stack::start(
            1,
            &format!("{}\n{}{}", engine.provider_settings(), template("counter"), template("absent")),
        )
        .await;
        let work = Workspace::create_with(&stack.admin(), json!({ "sandbox": "counter" })).await;
        assert_eq!(work.get("files/seed").await.ok(), "from the image");
        work.events("sandbox.running", 1).await;
        let pulls = work.events("sandbox.pulling", 2).await;
        assert_eq!(
            [&pulls[0]["done"], &pulls[0]["image"], &pulls[pulls.len() - 1]["done"]],
            [&json!(false), &json!(image), &json!(true)]
        );

        let stopped =
            Workspace::create_with(&stack.admin(), json!({ "sandbox": "absent" })).await.is("stopped").await;
        assert!(
            text(&stopped["error"]).contains("absent cannot be pulled")
                && text(&stopped["error"]).contains("unknown"),
            "{stopped}"
        );
    }

    #[tokio::test]
    async fn a_containers_missing_image_is_pulled() {
        a_missing_image_is_pulled(Engine::container()).await;
    }

    #[tokio::test]
    async fn a_docker_containers_missing_image_is_pulled() {
        a_missing_image_is_pulled(Engine::docker()).await;
    }
}
