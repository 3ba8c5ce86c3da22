//! The Wolf double in a real container, watched and restarted through the engine's API.

use std::{path::Path, time::SystemTime};

use holdfast_doubles::wolf::{Build, MoonlightDouble, Order, Remote};
use holdfast_tests::{
    PATIENCE, Stack, binary,
    lobbies::{fragile, settings, site_settings, wolf_shows},
    peers::{Docker, Podman},
    text, until,
};
use holdfast_wolf::Engine;
use serde_json::json;

use super::logs;

/// The arguments for an engine's client. The image has nothing but a counter, so the double and its libraries
/// are mounted in. To Podman, `json-file` means `k8s-file`.
fn wolf_in(folder: &Path) -> Vec<String> {
    let libraries = ["/lib", "/lib64"].into_iter().filter(|path| Path::new(path).exists());
    let run = ["run", "--detach", "--name=wolf", "--network=none", "--log-driver=json-file"];
    let mut arguments = Vec::from(run.map(String::from));
    arguments.extend(libraries.map(|path| format!("--volume={path}:{path}:ro")));
    arguments.push(format!("--volume={}:/wolf-double:ro", binary("wolf-double").display()));
    arguments.push(format!("--volume={}:/sockets", folder.display()));
    arguments.extend([Podman::COUNTER_IMAGE, "/wolf-double", "/sockets"].map(String::from));
    arguments.push(json!(fragile()).to_string());
    arguments
}

fn words(arguments: &[String]) -> Vec<&str> {
    arguments.iter().map(String::as_str).collect()
}

fn run_runner(podman: &Podman, name: &str, lobby: &str) {
    let (name, env) = (format!("--name={name}"), format!("--env=WOLF_SESSION_ID={lobby}"));
    podman.run(&["run", "--detach", "--network=none", &name, &env, Podman::COUNTER_IMAGE]).unwrap();
}

#[tokio::test]
async fn a_containers_log_shows_a_line_that_came_in_pieces_and_the_last_words_after_a_flood() {
    let (podman, docker) = (Podman::start().unwrap(), Docker::start().unwrap());
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    podman.run(&words(&wolf_in(folders[0].path()))).unwrap();
    docker.run(&words(&wolf_in(folders[1].path()))).unwrap();

    for (socket, folder) in [podman.socket(), docker.config().socket].iter().zip(&folders) {
        let (engine, wolf) = (Engine::new(socket, PATIENCE).unwrap(), Remote::new(folder.path()));
        let log = async |since| engine.log_since("wolf", since).await.unwrap();
        let write = async |text: &str| wolf.order(Order::Log(text.into())).await;
        wolf_shows(&wolf, "Wolf to start", |_| true).await;
        write("old news\n").await;
        until("the first line", async || log(Default::default()).await.contains("old news")).await;

        let since = SystemTime::now().into();
        write("Unhandled ").await;
        // Podman stores each piece as it comes. Docker waits for the end of the line.
        if *socket == podman.socket() {
            until("the first piece", async || log(Default::default()).await.contains("Unhandled")).await;
        }
        write("exception: none\n").await;
        until("the whole line", async || log(since).await == "Unhandled exception: none\n").await;

        write(&format!("{}\n", "x".repeat(4000)).repeat(4500)).await;
        write("last words\n").await;
        until("the last words", async || log(since).await.ends_with("x\nlast words\n")).await;
    }
}

mod long {
    use std::time::Duration;

    use holdfast_doubles::wolf::Options;
    use holdfast_tests::peers::python_package;

    use super::*;

    /// The real supervisord, set up as in Wolf's own image.
    fn supervised_wolf_in(folder: &Path) -> Vec<String> {
        let options = json!(Options { stopping_takes: Duration::from_hours(1), ..fragile() });
        let settings = format!(
            "[supervisord]\nnodaemon=true\nlogfile=/dev/null\nlogfile_maxbytes=0\npidfile=/tmp/pid\n\
             [program:wolf]\ncommand=/wolf-double /sockets '{options}'\nautorestart=true\nstopsignal=INT\nstopwaitsecs=30\n"
        );
        std::fs::write(folder.join("supervisord.conf"), settings).unwrap();
        let mut arguments = wolf_in(folder);
        arguments.truncate(arguments.iter().position(|it| it == Podman::COUNTER_IMAGE).unwrap());
        arguments.push(format!(
            "--volume={}:/python/supervisor:ro",
            python_package("supervisor").unwrap().display()
        ));
        arguments.extend(
            ["--volume=/usr:/usr:ro", "--env=PYTHONPATH=/python", Podman::COUNTER_IMAGE].map(String::from),
        );
        let command = ["/usr/bin/python3", "-m", "supervisor.supervisord", "-c", "/sockets/supervisord.conf"];
        arguments.extend(command.map(String::from));
        arguments
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn under_supervisord_a_crash_is_seen_in_a_running_container_and_a_slow_stop_is_not_undone() {
        let (folder, podman) = (tempfile::tempdir().unwrap(), Podman::start().unwrap());
        podman.run(&words(&supervised_wolf_in(folder.path()))).unwrap();
        let wolf = Remote::new(folder.path());
        let web = MoonlightDouble::start(Build::Helix, &wolf);
        wolf_shows(&wolf, "Wolf to start", |_| true).await;
        let more = format!(
            "wolf.hosts.gpu.engine = {:?}
             wolf.hosts.gpu.container = 'wolf'
             wolf.max_failures = 1000",
            podman.socket()
        );
        let stack = Stack::start(1, &settings(&[&site_settings("gpu", &wolf, &web), &more])).await;
        let admin = stack.admin();
        let sessions = admin.create_lobbies("gpu", 2).await;
        admin.all_kept(&wolf, &sessions).await;
        admin.wolf_host_where("gpu", "a probe that lists them", |host| host["status"] == "healthy").await;

        wolf.order(Order::Crash).await;
        admin.wolf_host_where("gpu", "Wolf to be back", |host| host["restarts_seen"] == 1).await;
        admin.all_kept(&wolf, &sessions).await;

        // The engine gives up waiting and kills it, which alone would look like a crash.
        podman.run(&["stop", "--time=3", "wolf"]).unwrap();
        let failed = |host: &serde_json::Value| host["failed_probes"].as_u64().unwrap();
        let at_stop = failed(&admin.wolf_host_where("gpu", "the host", |_| true).await);
        let host = admin
            .wolf_host_where("gpu", "more probes", |it| failed(it) > at_stop + 1 || it["restarts"] != 0)
            .await;
        assert_eq!((&host["error"]["code"], &host["restarts"]), (&json!("wolf_stopped"), &json!(0)));
        assert_eq!(podman.run(&["inspect", "--format={{.State.ExitCode}}", "wolf"]).unwrap(), "137");
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn fifty_lobbies_come_back_after_one_restart_of_the_container_whatever_befell_wolf() {
        let (folder, podman) = (tempfile::tempdir().unwrap(), Podman::start().unwrap());
        podman.run(&words(&wolf_in(folder.path()))).unwrap();
        let wolf = Remote::new(folder.path());
        let mut web = MoonlightDouble::start(Build::Helix, &wolf);
        wolf_shows(&wolf, "Wolf to start", |_| true).await;
        let more = format!(
            "wolf.hosts.gpu.engine = {:?}
             wolf.hosts.gpu.container = 'wolf'
             wolf.probe_interval = '500ms'
             wolf.probe_timeout = '2s'
             wolf.stop_timeout = '1s'
             wolf.runner_stop_timeout = '1s'
             wolf.restart_backoff = '1ms'",
            podman.socket()
        );
        let stack = Stack::start(1, &settings(&[&site_settings("gpu", &wolf, &web), &more])).await;
        let (admin, _second) = (stack.admin(), stack.replica("wolf-health", "wolf").await);
        let sessions = admin.create_lobbies("gpu", 50).await;
        let lobby = text(&admin.all_kept(&wolf, &sessions).await[0]["lobby_id"]);
        let recipe = async || {
            let mut lobbies = wolf.snapshot().await.unwrap().lobbies;
            lobbies
                .iter_mut()
                .for_each(|lobby| (lobby["id"], lobby["connected_sessions"]) = Default::default());
            lobbies.sort_by_key(|lobby| text(&lobby["name"]));
            lobbies
        };
        let first = recipe().await;
        let come_back = async |restarts: usize| {
            let is_back =
                |host: &serde_json::Value| host["restarts_seen"] == restarts && host["status"] == "healthy";
            let host = admin.wolf_host_where("gpu", "Wolf to be back", is_back).await;
            admin.all_kept(&wolf, &sessions).await;
            assert_eq!((&host["restarts"], wolf.starts()), (&json!(restarts), restarts + 1));
            assert!(recipe().await == first, "the lobbies differ from the first ones");
        };

        let another_wolfs = "desk_11111111-2222-4333-8444-555555555555";
        run_runner(&podman, &format!("gpu_{lobby}"), &lobby);
        run_runner(&podman, another_wolfs, &another_wolfs[5..]);
        wolf.order(Order::Crash).await;
        come_back(1).await;
        let containers = || podman.run(&["ps", "--all", "--sort=names", "--format={{.Names}}"]).unwrap();
        until("the runner to be removed", async || containers() == format!("{another_wolfs}\nwolf")).await;

        wolf.order(Order::Hang).await;
        come_back(2).await;

        wolf.order(Order::Crash).await;
        web.kill().await;
        until("Wolf to be restarted", async || wolf.starts() == 4).await;
        web.revive();
        come_back(3).await;

        wolf.order(Order::Log("gst_mini_object_unref: assertion 'REFCOUNT > 0' failed\n".into())).await;
        admin
            .wolf_host_where("gpu", "the warning", |it| {
                it["error"]["code"] == "log_warning" && it["restarts"] == 3
            })
            .await;
        wolf.order(Order::Log("malloc(): unaligned tcache chunk detected\n".into())).await;
        come_back(4).await;

        logs(&admin, &sessions[0], &["wolf.down", "wolf.restarted"].repeat(4)).await;
        let history = admin.history(&sessions[0]).await;
        let causes = history
            .iter()
            .filter(|event| event["kind"] == "wolf.down")
            .map(|event| text(&event["data"]["cause"]["code"]));
        // On a busy machine, three probes can fail before the engine has the exit code.
        let causes = Vec::from_iter(causes.map(|cause| cause.replace("wolf_unreachable", "wolf_crashed")));
        assert_eq!(causes, ["wolf_crashed", "wolf_timeout", "wolf_crashed", "fatal_log"]);
    }
}
