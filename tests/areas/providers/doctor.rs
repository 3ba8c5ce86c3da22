//! `holdfast doctor --provider`.

use std::fs;

use holdfast_tests::{Process, Signal, binary, peers::Clouds, until};
use tempfile::TempDir;

use super::rig::{Doubles, KEY};

fn doctor(provider: &str, settings: &str) -> (TempDir, Process) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("holdfast.toml"), settings).unwrap();
    let mut command = Process::command(binary("holdfast"));
    command.current_dir(&folder).args(["doctor", "--provider", provider, "--config", "holdfast.toml"]);
    let doctor = Process::start(&mut command, folder.path().join("doctor.log"));
    (folder, doctor)
}

pub async fn verdict(provider: &str, settings: &str) -> (bool, String) {
    let (_folder, mut doctor) = doctor(provider, settings);
    loop {
        let said = doctor.output();
        until("its next line", async || {
            doctor.child.try_wait().unwrap().is_some() || doctor.output() != said
        })
        .await;
        if let Some(status) = doctor.child.try_wait().unwrap() {
            return (status.success(), doctor.output());
        }
    }
}

#[tokio::test]
async fn it_runs_the_suite_and_cleans_up_even_after_an_interrupted_or_killed_run() {
    let doubles = Doubles::start();
    let settings = doubles.settings("", "");
    for (cloud, call, signal) in [
        ("e2b", "set_timeout", Signal::KILL),
        ("modal", "SandboxGetTunnels", Signal::KILL),
        ("e2b", "set_timeout", Signal::INT),
    ] {
        let before = doubles.count(call);
        doubles.strike("hold", &[call]);
        let (_folder, mut doctor) = doctor(cloud, &settings);
        until("its first sandbox", async || doubles.count(call) > before).await;
        doctor.signal(signal);
        assert!(!doctor.exit().await.success());
    }
    // The third run removed the first one's sandbox, and its own.
    assert_eq!(doubles.ask("holdings")["sandboxes"], 1);

    doubles.calm();
    let (passed, said) = verdict("modal", &settings).await;
    assert!(
        passed && said.contains("ok      rivals agree") && said.contains("ok      nothing is left"),
        "{said}"
    );
    doubles.hold_nothing();
}

#[tokio::test]
async fn it_names_a_bad_key_an_unknown_template_and_an_unknown_provider() {
    let doubles = Doubles::start();
    let settings = doubles.settings("", "");
    for (provider, settings, expected) in [
        ("e2b", settings.replace(KEY, "mistyped"), "check sandboxes.e2b.api_key"),
        ("modal", settings.replace(KEY, "mistyped"), "check sandboxes.modal.token_id"),
        ("e2b", settings.replace(Clouds::IMAGE, "nonesuch"), "no template named \"nonesuch\""),
        ("modal", settings.replace(Clouds::IMAGE, "nonesuch"), "no image with the id \"nonesuch\""),
        ("fly", settings.clone(), "there are process, container, e2b, modal"),
    ] {
        let (passed, said) = verdict(provider, &settings).await;
        assert!(!passed && said.contains(expected) && !said.contains(Clouds::SECRET), "{said}");
        assert_eq!(said.matches("FAILED").count(), 1, "{said}");
    }
    doubles.hold_nothing();
}
