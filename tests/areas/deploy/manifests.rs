//! The files that cannot run here, as far as tools can check them.

use std::{collections::BTreeSet, fs, process::Command};

use super::{SERVICES, copy_of_deploy, installed, repository, run};

#[test]
fn the_kubernetes_manifests_build_and_match_the_schemas() {
    let root = copy_of_deploy();
    let (folder, built) = (root.path().join("deploy/kubernetes"), root.path().join("built.yaml"));
    fs::write(folder.join("secrets.env"), "POSTGRES_URL=postgres://db\n").unwrap();
    run(Command::new("../secrets").arg("secrets.env").current_dir(&folder));
    let manifests = run(Command::new(installed("python/bin/kubectl")).arg("kustomize").arg(&folder));
    let validate = |text: &str| {
        fs::write(&built, text).unwrap();
        let output = Command::new(installed("python/bin/kubernetes-validate"))
            .arg("--strict")
            .arg(&built)
            .output()
            .unwrap();
        (output.status.success(), String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let (valid, report) = validate(&manifests);
    assert!(
        valid
            && SERVICES
                .iter()
                .all(|name| report.contains(&format!("passed for resource deployment/{name} "))),
        "{report}"
    );
    let misspelt = manifests
        .split("---\n")
        .find(|one| one.contains("readinessProbe"))
        .unwrap()
        .replace("readinessProbe", "readyProbe");
    assert!(!validate(&misspelt).0);

    let secrets = fs::read_to_string(folder.join("secrets.env")).unwrap();
    let keys = manifests.split("secretKeyRef:").skip(1).map(|rest| rest.split_whitespace().nth(1).unwrap());
    for key in keys.filter(|key| *key != "ACCEPTED_KEYS") {
        assert!(secrets.contains(&format!("{key}=")), "{key}");
    }
}

#[test]
fn alerts_are_valid_and_they_and_the_dashboard_name_metrics_that_exist() {
    let folder = repository().join("deploy/monitoring");
    for line in [["check", "rules", "alerts.yaml"], ["test", "rules", "alerts.test.yaml"]] {
        run(Command::new(installed("debian/usr/bin/promtool")).args(line).current_dir(&folder));
    }
    let dashboard = fs::read_to_string(folder.join("dashboard.json")).unwrap();
    let panels = serde_json::from_str::<serde_json::Value>(&dashboard).unwrap()["panels"].take();
    let queries = panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = queries.enumerate().map(|(n, it)| {
        format!("  - {{record: r{n}, expr: {}}}\n", it["expr"]).replace("$__rate_interval", "5m")
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("groups:\n- name: dashboard\n  rules:\n{}", String::from_iter(rules))).unwrap();
    run(Command::new(installed("debian/usr/bin/promtool")).args(["check", "rules"]).arg(file.path()));

    let search = ["-rhoE", "--include=*.rs", r#""holdfast\.[a-z_.]+""#, "libs", "services"];
    let declared =
        run(Command::new("grep").args(search).current_dir(repository())).replace('.', "_").replace('"', "");
    let declared = BTreeSet::from_iter(declared.lines());
    let text = dashboard + &fs::read_to_string(folder.join("alerts.yaml")).unwrap();
    for name in text
        .split(|letter: char| !letter.is_ascii_lowercase() && letter != '_')
        .filter(|word| word.starts_with("holdfast_"))
    {
        let stem = ["_total", "_bucket", "_count", "_seconds"]
            .iter()
            .fold(name, |stem, suffix| stem.trim_end_matches(suffix));
        assert!(declared.contains(stem), "no service has the metric {name}");
    }
}
