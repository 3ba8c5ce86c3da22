//! What the manual says.

use holdfast_tests::{Process, Stack, binary};

fn blocks(page: &str, language: &str) -> String {
    let fence = format!("```{language}\n");
    page.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

#[tokio::test]
async fn the_tutorials_commands_do_what_it_says() {
    let page = include_str!("../../../docs/tutorial.md");
    let stack = Stack::start(1, &blocks(page, "toml")).await;
    std::os::unix::fs::symlink(stack.dir(), stack.scratch(".holdfast")).unwrap();
    let path = format!("{}:{}", binary("").display(), std::env::var("PATH").unwrap());
    let mut shell = Process::command("bash");
    shell
        .args(["-e", "-c", &blocks(page, "sh")])
        .env("PATH", path)
        .env("URL", &stack.info.url)
        .current_dir(stack.scratch(""));
    let mut shell = Process::start(&mut shell, stack.scratch("tutorial.log"));

    assert!(shell.exit().await.success());
    let output = shell.output();
    assert!(output.contains(r#""data":"two""#) && !output.contains(r#""data":"one""#), "{output}");
    assert!(output.contains("paused (inactivity).\nI am awake\n"), "{output}");
}

#[tokio::test]
async fn exit_codes_name_the_kind_of_failure_and_config_prints_what_it_reads() {
    let stack =
        Stack::start(1, "auth.signing_key = 'a secret of more than 32 characters'\nlog.retention = '90m'")
            .await;
    let run = |line: &str| {
        stack.cli(&Vec::from_iter(line.split(' '))).current_dir(stack.scratch("")).output().unwrap()
    };
    for (line, code) in [
        ("sessions create --sandbox unknown", 2),
        ("config --check --config missing.toml", 2),
        ("sessions --url http://127.0.0.1:1 --token t", 3),
        ("sessions --token garbage", 4),
        (&format!("why ses_{:032}", 0), 5),
        ("config --check --config holdfast.toml", 0),
    ] {
        assert_eq!(run(line).status.code(), Some(code), "{line}");
    }
    assert!(String::from_utf8_lossy(&run("completions bash").stdout).contains("rotate-key"));

    let printed = String::from_utf8(run("config --config holdfast.toml").stdout).unwrap();
    assert!(printed.contains(r#"retention = "1h 30m""#) && !printed.contains("a secret of"), "{printed}");
    let without_key = printed.replace("signing_key = \"<secret>\"\n", "");
    std::fs::write(stack.scratch("again.toml"), &without_key).unwrap();
    assert_eq!(String::from_utf8(run("config --config again.toml").stdout).unwrap(), without_key);
}
