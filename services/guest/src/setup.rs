//! What comes before the template's command: the repository and `setup` once, and `on_start` every time.

use std::{
    collections::BTreeMap,
    env, fs, future, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdfast_guest_wire::{self as wire, Credential, Failure, MAIN, Repo, Start, Step};
use tokio::sync::SetOnce;

use crate::commands::{Command, Commands};

/// In `HOME`, so that a filesystem snapshot takes it along with what the steps made.
const DONE_FOLDER: &str = ".holdfast-setup";
/// git clones only into an empty folder, and the workspace may have the image's files.
const CLONE_FOLDER: &str = ".holdfast-clone";
const CREDENTIAL_HELPER: &str =
    r#"!f() { printf 'username=%s\npassword=%s\n' "$HOLDFAST_GIT_USERNAME" "$HOLDFAST_GIT_PASSWORD"; }; f"#;

pub struct Setup {
    command: Vec<String>,
    /// It has secrets, which is why it comes by a call and is never in a file or in the provider's settings.
    given: SetOnce<wire::Setup>,
    outcome: SetOnce<Option<Failure>>,
}

impl Setup {
    pub fn new(command: &[String], is_awaited: bool) -> Self {
        let given = SetOnce::new_with((!is_awaited).then(wire::Setup::default));
        Self { command: command.into(), given, outcome: SetOnce::new() }
    }

    pub fn is_awaited(&self) -> bool {
        !self.given.initialized()
    }

    /// The session's own.
    pub fn variables(&self) -> BTreeMap<String, String> {
        self.given.get().map(|setup| setup.env.clone()).unwrap_or_default()
    }

    pub async fn provide(&self, setup: wire::Setup) -> Option<Failure> {
        let _ = self.given.set(setup);
        self.outcome.wait().await.clone()
    }

    /// Returns the template's command once it is started, and never if there is none or a step fails.
    pub async fn run(&self, commands: &Commands) -> Arc<Command> {
        let setup = self.given.wait().await;
        let mut failure = Steps { commands, setup }.run().await.err();
        let main = (failure.is_none() && !self.command.is_empty()).then(|| {
            let (args, env) = (self.command.clone(), setup.env.clone());
            commands.start_own(MAIN, Start { args, env, ..Start::default() })
        });
        if let Some(main) = main.as_ref().filter(|main| !main.has_process()) {
            failure = Some(Failure {
                step: Step::Command,
                code: main.exit_code().await,
                output: main.last_output(),
            });
        }
        let _ = self.outcome.set(failure);
        match main {
            Some(main) => main,
            None => future::pending().await,
        }
    }
}

struct Steps<'a> {
    commands: &'a Commands,
    setup: &'a wire::Setup,
}

impl Steps<'_> {
    async fn run(&self) -> Result<(), Failure> {
        if let Some(repo) = &self.setup.repo {
            once(Step::Repo, "repo", self.clone_repo(repo)).await?;
        }
        if let Some(text) = &self.setup.setup {
            once(Step::Setup, "setup", self.execute(Step::Setup, &["/bin/sh", "-c", text], [].into()))
                .await?;
        }
        if let Some(text) = &self.setup.on_start {
            self.execute(Step::OnStart, &["/bin/sh", "-c", text], [].into()).await?;
        }
        Ok(())
    }

    /// It can be done again from any point, since the guest may be killed in the middle.
    async fn clone_repo(&self, Repo { url, reference, credential }: &Repo) -> Result<(), Failure> {
        let mut env =
            BTreeMap::from([("GIT_TERMINAL_PROMPT", "0"), ("GIT_ALLOW_PROTOCOL", "file:git:http:https:ssh")]);
        let mut git = vec!["git"];
        let helper;
        if let Some(Credential { origin, username, password }) = credential {
            // The first setting turns off the image's helpers, which might store the password.
            helper = format!("credential.{origin}.helper={CREDENTIAL_HELPER}");
            git.extend(["-c", "credential.helper=", "-c", &helper]);
            env.extend([("HOLDFAST_GIT_USERNAME", username.as_str()), ("HOLDFAST_GIT_PASSWORD", password)]);
        }
        let git = async |args: &[&str]| self.execute(Step::Repo, &[&git, args].concat(), env.clone()).await;

        let _ = (fs::remove_dir_all(CLONE_FOLDER), fs::remove_dir_all(".git"));
        git(&["clone", "--quiet", "--no-checkout", "--", url, CLONE_FOLDER]).await?;
        fs::rename(Path::new(CLONE_FOLDER).join(".git"), ".git")
            .and_then(|()| fs::remove_dir(CLONE_FOLDER))
            .map_err(|error| failure(Step::Repo, &error))?;
        match reference.as_deref() {
            // A clone has the branches and tags, but not such as `refs/pull/1/head`.
            Some(reference) if reference.starts_with("refs/") => {
                git(&["fetch", "--quiet", "origin", reference]).await?;
                git(&["checkout", "--quiet", "--force", "FETCH_HEAD"]).await
            }
            Some(reference) => git(&["checkout", "--quiet", "--force", reference, "--"]).await,
            // Unlike a checkout, this works on a repository with no commit.
            None => git(&["reset", "--quiet", "--hard"]).await,
        }
    }

    async fn execute(&self, step: Step, args: &[&str], more: BTreeMap<&str, &str>) -> Result<(), Failure> {
        let mut env = self.setup.env.clone();
        env.extend(more.into_iter().map(|(name, value)| (name.into(), value.into())));
        let args = args.iter().map(|&word| word.into()).collect();
        let start = Start { args, env, timeout_ms: Some(self.setup.timeout_ms), ..Start::default() };
        let command = self.commands.start_own("setup", start);
        let (code, mut output) = (command.exit_code().await, command.last_output());
        if command.end().is_some_and(|end| end.timed_out) {
            output.push_str("\nholdfast: it ran out of `setup_timeout`\n");
        }
        if code == 0 { Ok(()) } else { Err(Failure { step, code, output }) }
    }
}

async fn once(
    step: Step,
    name: &str,
    work: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Failure> {
    let folder = PathBuf::from(env::var_os("HOME").unwrap_or_default()).join(DONE_FOLDER);
    if folder.join(name).exists() {
        return Ok(());
    }
    work.await?;
    fs::create_dir_all(&folder)
        .and_then(|()| fs::write(folder.join(name), ""))
        .map_err(|error| failure(step, &error))
}

fn failure(step: Step, error: &io::Error) -> Failure {
    Failure { step, code: 1, output: format!("holdfast: {error}") }
}
