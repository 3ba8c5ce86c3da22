//! The console in a real browser, and the JavaScript client. Most cases are in the scripts that these run.

mod script;

use std::{fs, path::Path};

use holdfast_tests::{Api, Engine, Stack, agents::ACP_DOUBLE, cached};

use self::script::{run, run_with};

#[tokio::test]
async fn a_sandbox_sleeps_and_wakes_with_no_reload() {
    run("browser/sandbox.js", 1, "").await;
}

#[tokio::test]
async fn an_answer_is_whole_and_shown_once_after_its_gateway_is_killed() {
    run("browser/outage.js", 1, "").await;
}

#[tokio::test]
async fn a_plain_event_source_outlives_its_ticket_and_outages_until_it_is_revoked() {
    run("browser/event-source.js", 2, "auth.ticket_ttl = '8s'\ngateway.allowed_origins = ['*']").await;
}

#[tokio::test]
async fn the_client_renews_its_links() {
    run("client/renewal.js", 1, "").await;
}

#[tokio::test]
async fn the_client_says_when_a_publish_is_a_repeat() {
    run("client/repeats.js", 1, "").await;
}

#[tokio::test]
async fn markup_stays_text_and_the_sign_in_reaches_only_its_own() {
    run("browser/isolation.js", 1, "").await;
}

#[tokio::test]
async fn the_client_resumes_and_resends() {
    run("client/link.js", 2, "heartbeat.session_grace = '300ms'").await;
}

#[tokio::test]
async fn the_client_follows_and_recovers_tasks() {
    run("client/tasks.js", 1, "").await;
}

#[tokio::test]
async fn the_client_answers_an_input() {
    let template = format!("[sandboxes.templates.work]\nagent = 'acp'\nagent_command = {ACP_DOUBLE}");
    run_with("client/inputs.js", 1, |top| format!("{top}\n{template}")).await;
}

#[tokio::test]
async fn the_client_handles_a_reset_a_dead_link_and_a_rate_limit() {
    let settings = "log.retention = '1s'\nlog.trim_interval = '100ms'\nheartbeat.ping_interval = '300ms'
        gateway.frames_per_second = 20\ngateway.frame_burst = 5";
    run("client/limits.js", 1, settings).await;
}

#[tokio::test]
async fn the_client_runs_commands_and_moves_files() {
    run_with("client/workspace.js", 1, |top| Engine::Process.workspace(top, "")).await;
}

#[tokio::test]
async fn the_client_manages_tenants_and_webhooks() {
    run("client/tenants.js", 1, "").await;
}

#[tokio::test]
async fn one_preview_reads_neither_anothers_cookies_nor_the_consoles_token() {
    let site =
        "command = ['sh', '-c', 'exec python3 -m http.server --bind 127.0.0.1 $PORT_WEB']\nports.web = 8080";
    run_with("browser/previews.js", 1, |top| Engine::Process.workspace(top, site)).await;
}

#[tokio::test]
async fn the_binary_serves_every_file_of_the_console_under_its_policy() {
    let stack = Stack::start(1, "").await;
    let get = async |path: &str| Api::probe(&format!("{}/console{path}", stack.info.url)).await.unwrap();
    assert_eq!(get("").await.headers["location"], "console/");

    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../services/ws-gateway/console");
    let (mut paths, mut served) = (vec![root.clone()], 0);
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let name = path.strip_prefix(&root).unwrap().to_str().unwrap().replace("index.html", "");
        let answer = get(&format!("/{name}")).await;
        assert_eq!(answer.status, 200, "console.rs does not list {name}");
        assert_eq!(answer.body, fs::read_to_string(&path).unwrap());
        assert!(
            answer.headers["content-security-policy"].to_str().unwrap().starts_with("default-src 'none';")
        );
        assert!(!answer.headers.contains_key("set-cookie"));
        served += 1;
    }
    assert!(served > 1);
}

mod long {
    use super::*;

    #[tokio::test]
    async fn the_overview_and_a_long_list_work_by_keyboard() {
        run("browser/views.js", 2, "heartbeat.sample_interval = '1s'\nheartbeat.ping_interval = '300ms'")
            .await;
    }

    #[tokio::test]
    async fn vite_in_a_container_hot_reloads_before_and_after_a_memory_snapshot() {
        let (engine, modules) = (Engine::container(), cached("dev-servers/vite/node_modules"));
        let settings = |top: &str| {
            let settings = engine.workspace(top, "");
            // It is no program, but this brings the libraries that it needs.
            let platform = if cfg!(target_arch = "aarch64") { "linux-arm64-gnu" } else { "linux-x64-gnu" };
            let native =
                modules.join(format!("@rolldown/binding-{platform}/rolldown-binding.{platform}.node"));
            engine.import_shell(
                &[("node", cached("dev-servers/bin/node")), ("rolldown", native)],
                &[("node_modules", modules)],
            );
            settings
        };
        run_with("browser/vite.js", 1, settings).await;
    }

    #[tokio::test]
    async fn jupyterlab_signs_in_and_runs_a_cell() {
        let path = format!(
            "env.PATH = '{}:/usr/bin:/bin'\nports.lab = 8888",
            cached("dev-servers/jupyter/bin").display()
        );
        run_with("browser/jupyter.js", 1, |top| Engine::Process.workspace(top, &path)).await;
    }

    #[tokio::test]
    async fn the_client_works_from_its_tarball() {
        run("client/tarball.js", 1, "").await;
    }
}
