//! The life of one sandbox, in blocking calls.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use holdfast_sandbox::{
    Endpoint, Endpoints, Error, Observed, Result, SandboxExit, SandboxName, SnapshotName, Spec,
    owner::{Attempt, Owner},
    spec::port_variable,
};
use serde::{Deserialize, Serialize};

use super::{
    Deadline, Doing,
    folders::{Folders, write_durably},
    guest, if_present, names_in,
    session::{Leader, Session},
    tree,
};

const WORKSPACE: &str = "workspace";
const HOME: &str = "home";
const RECORD: &str = "record.json";

/// What it takes to start the sandbox again. It holds secrets, so snapshots leave it out.
#[derive(Serialize, Deserialize)]
struct Record {
    command: Vec<String>,
    env: BTreeMap<String, String>,
    ports: BTreeMap<String, u16>,
}

pub struct Sandbox<'a> {
    folders: &'a Folders,
    owner: Owner,
    folder: PathBuf,
    deadline: Deadline,
}

impl<'a> Sandbox<'a> {
    pub fn new(folders: &'a Folders, name: &SandboxName, deadline: Deadline) -> Self {
        let owner = name.into();
        Self { folder: folders.published(&owner), folders, owner, deadline }
    }

    pub fn create(&self, spec: &Spec, from: Option<&SnapshotName>) -> Result<Endpoints> {
        self.folders.publish(&self.owner, self.deadline, |draft, attempt| {
            match from {
                Some(snapshot) => self.copy_files(&snapshot.into(), draft)?,
                None => self.make_blank(draft, spec)?,
            }
            self.write_record(draft, attempt, spec)
        })?;
        self.start()
    }

    pub fn observe(&self) -> Result<Observed> {
        let leader = Session::latest(&self.folder)?.map_or(Ok(Leader::Gone), |session| session.leader())?;
        // Read second, so that a sandbox removed meanwhile is missing rather than exited.
        let Some(record) = self.read_record()? else { return Ok(Observed::Missing) };
        Ok(match leader {
            Leader::Running => Observed::Running(
                record.ports.into_iter().map(|(name, port)| (name, Endpoint::loopback(port))).collect(),
            ),
            Leader::Stopped => Observed::Frozen,
            Leader::Gone => Observed::Exited,
        })
    }

    pub fn start(&self) -> Result<Endpoints> {
        let record = self.read_record()?.ok_or_else(|| self.owner.not_found())?;
        let latest = Session::latest(&self.folder)?;
        if let Some(session) = &latest {
            if session.leader()? != Leader::Gone {
                return self.expect_running();
            }
            session.kill(self.deadline)?;
            guest::forget_exit(&self.folder)?;
        }

        let mut env = BTreeMap::from([("HOME".to_owned(), OsString::from(self.folder.join(HOME)))]);
        env.extend(std::env::var_os("PATH").map(|path| ("PATH".to_owned(), path)));
        env.extend(record.env.into_iter().map(|(name, value)| (name, value.into())));
        env.extend(record.ports.iter().map(|(name, port)| (port_variable(name), port.to_string().into())));
        let workspace = self.folder.join(WORKSPACE);
        Session::launch(&self.folder, latest.as_ref(), &record.command, &env, &workspace, self.deadline)?;
        self.expect_running()
    }

    pub fn last_exit(&self) -> SandboxExit {
        guest::last_exit(&self.folder)
    }

    pub fn freeze(&self) -> Result<()> {
        if !self.folders.is_published(&self.owner)? {
            return Err(self.owner.not_found());
        }
        Session::latest(&self.folder)?.map_or(Ok(()), |session| session.stop(self.deadline))
    }

    pub fn halt(&self) -> Result<()> {
        if !self.folders.is_published(&self.owner)? {
            return Err(self.owner.not_found());
        }
        Session::kill_latest(&self.folder, self.deadline)
    }

    pub fn resume(&self) -> Result<Endpoints> {
        self.thaw()?;
        self.expect_running()
    }

    pub fn snapshot(&self, snapshot: &SnapshotName) -> Result<()> {
        let mut was_running = false;
        let outcome = self.folders.publish(&snapshot.into(), self.deadline, |draft, _| {
            was_running = matches!(self.observe()?, Observed::Running(_));
            // Whatever its state: a killed `freeze` or a dead leader may have left some processes running.
            self.freeze()?;
            self.copy_files(&self.owner, draft)?;
            match self.observe()? {
                Observed::Running(_) => {
                    Err(Error::Unavailable(format!("{} was woken during the copy", self.owner)))
                }
                _ => Ok(()),
            }
        });
        outcome.and(if was_running { self.thaw() } else { Ok(()) })
    }

    fn thaw(&self) -> Result<()> {
        Session::latest(&self.folder)?.map_or(Ok(()), |session| session.resume())
    }

    fn expect_running(&self) -> Result<Endpoints> {
        self.observe()?.expect_running(&self.owner)
    }

    fn make_blank(&self, draft: &Path, spec: &Spec) -> Result<()> {
        [WORKSPACE, HOME]
            .iter()
            .try_for_each(|part| fs::create_dir(draft.join(part)))
            .doing("making the workspace and home")?;
        let Some(files) = &spec.files else { return Ok(()) };
        let files =
            files.canonicalize().map_err(|error| Error::Invalid(format!("{}: {error}", files.display())))?;
        if draft.starts_with(&files) {
            return Err(Error::Invalid(format!("{} contains the sandboxes themselves", files.display())));
        }
        let names = names_in(&files)?;
        tree::copy(
            &files,
            &draft.join(WORKSPACE),
            &Vec::from_iter(names.iter().map(String::as_str)),
            self.deadline,
        )
    }

    fn copy_files(&self, source: &Owner, draft: &Path) -> Result<()> {
        let copied = tree::copy(&self.folders.published(source), draft, &[WORKSPACE, HOME], self.deadline);
        // A source that is being deleted can yield part of its files without any error.
        if self.folders.is_published(source)? { copied } else { Err(source.not_found()) }
    }

    fn write_record(&self, draft: &Path, attempt: Attempt, spec: &Spec) -> Result<()> {
        let reserve = |name: &String| Ok((name.clone(), self.folders.ports.reserve(&self.owner, attempt)?));
        let ports = spec.ports.keys().map(reserve).collect::<Result<_>>()?;
        let mut record = Record { command: spec.command.clone(), env: spec.env.clone(), ports };
        if spec.guest {
            guest::install(draft, &mut record.command, &mut record.env)?;
        }
        write_durably(&draft.join(RECORD), &serde_json::to_vec(&record).doing("encoding the record")?)
    }

    fn read_record(&self) -> Result<Option<Record>> {
        let bytes =
            if_present(fs::read(self.folder.join(RECORD))).doing(format_args!("reading {}", self.owner))?;
        // The parser's own message could quote a secret.
        let damaged = |_| Error::Failed(format!("the {RECORD} of {} is damaged", self.owner));
        bytes.map(|bytes| serde_json::from_slice(&bytes).map_err(damaged)).transpose()
    }
}
