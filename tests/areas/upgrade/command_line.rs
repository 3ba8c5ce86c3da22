//! The release's commands, flags and settings are all still there.

use std::{collections::BTreeSet, fs, path::Path};

use holdfast_tests::{Process, binary};

use super::{assert_none_gone, read, release_folder, stdout_of};

/// The help of every command, each after a line `$ holdfast COMMAND`.
pub fn help_of(holdfast: &Path, command: &[&str]) -> String {
    let page = stdout_of(Process::command(holdfast).args(command).arg("-h"));
    let listed = page.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    let below: String = names.map(|name| help_of(holdfast, &[command, &[name]].concat())).collect();
    format!("$ {}\n{page}{below}", [&["holdfast"], command].concat().join(" "))
}

/// A line for each command, argument, flag, variable and choice of value.
fn offered_by(help: &str) -> BTreeSet<String> {
    let (mut offered, mut command, mut arguments) = (BTreeSet::new(), "", 0);
    for line in help.lines().map(str::trim) {
        let syntax = line.split("  ").next().unwrap();
        let name = if let Some(next) = line.strip_prefix("$ ") {
            (command, arguments) = (next, 0);
            command.to_owned()
        } else if syntax.starts_with(['<', '[']) {
            arguments += 1;
            offered
                .extend(syntax.starts_with('[').then(|| format!("{command} without argument {arguments}")));
            format!("{command} argument {arguments}")
        } else if syntax.starts_with('-') {
            let flags = Vec::from_iter(syntax.split([',', ' ']).filter(|word| word.starts_with('-')));
            offered.extend(flags.iter().map(|flag| format!("{command} {flag}")));
            format!("{command} {}{}", flags.last().unwrap(), if syntax.contains('<') { " VALUE" } else { "" })
        } else {
            continue;
        };
        for label in ["[env: ", "[possible values: "] {
            let list = line.split_once(label).and_then(|(_, rest)| rest.split([']', '=']).next());
            offered
                .extend(list.into_iter().flat_map(|list| list.split(", ")).map(|it| format!("{name}: {it}")));
        }
        offered.insert(name);
    }
    offered
}

/// Every key below `section`, found by misspelling one: the refusal lists those that there are.
/// A table's own names appear as `NAME`.
pub fn settings_of(holdfast: &Path, section: &str) -> BTreeSet<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{section}NAME.misspelt = 1")).unwrap();
    let output = Process::command(holdfast).args(["config", "--config"]).arg(file.path()).output().unwrap();
    let refusal = String::from_utf8(output.stderr).unwrap();
    let keys = match refusal.split_once("unknown field `NAME`") {
        Some((_, expected)) => expected.split('`').skip(1).step_by(2).collect(),
        None if refusal.contains("unknown field `misspelt`") => vec!["NAME"],
        None => return [section.trim_end_matches('.').to_owned()].into(),
    };
    keys.into_iter().flat_map(|key| settings_of(holdfast, &format!("{section}{key}."))).collect()
}

#[test]
fn no_command_or_flag_of_the_release_is_gone() {
    let released = offered_by(&read(release_folder().join("help.txt")));
    for sample in [
        "holdfast sessions list --all",
        "holdfast run --budget VALUE: long",
        "holdfast up --dir VALUE: HOLDFAST_DIR",
    ] {
        assert!(released.contains(sample), "the help was misread: {released:#?}");
    }
    assert_none_gone(&released, &offered_by(&help_of(&binary("holdfast"), &[])));

    let services =
        Vec::from_iter(released.iter().filter_map(|it| it.strip_prefix("holdfast serve argument 1: ")));
    assert_eq!(services.len(), 8);
    for service in services {
        let help = stdout_of(Process::command(binary(service)).arg("-h"));
        assert!(help.contains("--config <") && help.contains("--probe <"), "{help}");
    }
}

#[test]
fn no_setting_of_the_release_is_gone() {
    let released: BTreeSet<_> =
        read(release_folder().join("settings.txt")).lines().map(str::to_owned).collect();
    assert!(released.contains("sandboxes.templates.NAME.idle_after"));
    assert_none_gone(&released, &settings_of(&binary("holdfast"), ""));

    let config = || {
        let mut command = Process::command(binary("holdfast"));
        command.arg("config");
        command
    };
    stdout_of(config().arg("--config").arg(release_folder().join("defaults.toml")));
    let unchanged = config().output().unwrap();
    for (variable, value) in [
        ("HOLDFAST_LOG__RETENTION", "123s"),
        ("IDLE_SNAPSHOT_DELAY_SECONDS", "123"),
        ("SANDBOX_TIMEOUT_SECONDS", "1234"),
        ("APP_WEBHOOK_TIMEOUT_MS", "123"),
        ("APP_SESSION_TIMEOUT_MS", "12345"),
        ("AUTO_RESTART_APPS", "false"),
        ("AUTO_RESTART_DELAY_MS", "123"),
        ("MOONLIGHT_WEB_URL", "http://127.0.0.1:1"),
        ("MOONLIGHT_INTERNAL_PAIRING_PIN", "1234"),
    ] {
        assert!(config().env(variable, value).output().unwrap() != unchanged, "{variable} is ignored");
    }
}
