use holdfast_doubles::wolf::{Build, CREDENTIALS, Options};
use holdfast_tests::{
    Process, binary,
    lobbies::{Site, fragile, settings},
};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_doctor_takes_each_host_through_a_keepalive_and_names_the_step_that_fails() {
    let sites = [
        ("helix", Site::start(fragile(), Build::Helix)),
        ("upstream", Site::start(Options::default(), Build::Upstream)),
    ];
    let good = settings(&[&sites.each_ref().map(|(name, site)| site.settings(name)).join("\n")]);
    let folder = tempfile::tempdir().unwrap();
    let doctor = |settings: &str| {
        std::fs::write(folder.path().join("holdfast.toml"), settings).unwrap();
        let mut command = Process::command(binary("holdfast"));
        let output = command
            .args(["doctor", "--wolf", "--config", "holdfast.toml"])
            .current_dir(&folder)
            .output()
            .unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };

    let (passed, said) = doctor(&good);
    assert!(passed, "{said}");
    for (name, site) in &sites {
        assert!(said.contains(&format!("ok      {name}: template {name}: {name} is in the lobby")), "{said}");
        let left = site.wolf.remote.snapshot().await.unwrap();
        assert_eq!(
            (left.lobbies.len(), left.sessions.len(), left.paired, left.violations.len()),
            (0, 0, 0, 0)
        );
    }
    for (bad, line) in [
        (good.replace("wolf.sock", "typo.sock"), "FAILED  helix: lobbies and sessions: wolf_unreachable"),
        (good.replace(CREDENTIALS, "wrong"), "FAILED  upstream: moonlight-web upstream: bad_credentials"),
        (
            format!("lobbies.app = 'Steam'\n{good}"),
            r#"app_not_found: lobbies.app is "Steam", and Wolf has ["Firefox", "Wolf UI"]"#,
        ),
    ] {
        let (passed, said) = doctor(&bad);
        assert!(!passed && said.contains(line), "{said}");
    }
}
