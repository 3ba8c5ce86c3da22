//! Real OpenCodes that cannot work.

mod long {
    use std::net::TcpListener;

    use holdfast_agent::{Agent, Error};
    use holdfast_opencode::OpenCode;
    use holdfast_tests::{eventually, peers::opencode};
    use tokio::process::Command;

    #[tokio::test]
    async fn one_that_is_too_old_or_too_new_is_refused_by_its_version() {
        for version in ["1.15.13", "2.2.5"] {
            let (home, address) = (
                tempfile::tempdir().unwrap(),
                TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap(),
            );
            let _server = Command::new(opencode::program_of(version).unwrap())
                .args(["serve", "--hostname", "127.0.0.1", "--port", &address.port().to_string()])
                .env_clear()
                .envs(opencode::environment("http://127.0.0.1:1/v1"))
                .env("OPENCODE_SERVER_PASSWORD", "secret")
                .env("HOME", home.path())
                .current_dir(&home)
                .kill_on_drop(true)
                .spawn()
                .unwrap();

            let agent = OpenCode::new(&address.to_string(), Some("secret")).unwrap();
            let answer = eventually("an answer", async || {
                Some(agent.conversation("s", None).await)
                    .filter(|it| !matches!(it, Err(Error::Unreachable(_))))
            });
            let refusal = answer.await.unwrap_err().to_string();
            assert!(refusal.contains(&format!("OpenCode {version} ")), "{refusal}");
        }
    }
}
