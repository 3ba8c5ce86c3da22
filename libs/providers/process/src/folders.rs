//! The layout on disk, and the making and removing of its folders.
//!
//! ```text
//! ROOT/ports/                          see `ports`
//! ROOT/DEPLOYMENT.KIND/NAME/           a published sandbox or snapshot
//! ROOT/DEPLOYMENT.KIND/NAME.ATTEMPT/   a leftover: a draft, or a folder on its way out
//! ```

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use holdfast_sandbox::{
    DeploymentId, Inventory, PortRange, Result,
    owner::{Attempt, Kind, Owner},
};

use super::{Deadline, Doing, if_present, names_in, ports::Ports, session::Session, tree};

/// The file that says which attempt made a published folder.
const ATTEMPT: &str = "attempt";

#[derive(Debug)]
pub struct Folders {
    root: PathBuf,
    deployment: DeploymentId,
    pub ports: Ports,
}

impl Folders {
    pub fn open(root: &Path, deployment: DeploymentId, range: PortRange) -> Result<Self> {
        let make = |folder: &Path| {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.and_then(|()| folder.canonicalize()).doing(format_args!("making {}", folder.display()))
        };
        let root = make(root)?;
        let ports = Ports::new(make(&root.join("ports"))?, deployment.clone(), range);
        let folders = Self { root, deployment, ports };
        for kind in Kind::ALL {
            make(&folders.kind_folder(kind))?;
        }
        Ok(folders)
    }

    pub fn published(&self, owner: &Owner) -> PathBuf {
        self.kind_folder(owner.kind()).join(owner.name())
    }

    pub fn is_published(&self, owner: &Owner) -> Result<bool> {
        Ok(self.published_by(owner)?.is_some())
    }

    /// Has `fill` write a draft and publishes it, unless `owner` exists or a rival gets there first.
    pub fn publish(
        &self,
        owner: &Owner,
        deadline: Deadline,
        fill: impl FnOnce(&Path, Attempt) -> Result<()>,
    ) -> Result<()> {
        let attempt = Attempt::begin();
        let outcome = if self.is_published(owner)? { Ok(()) } else { self.try_publish(owner, attempt, fill) };
        let winner = self.published_by(owner)?;
        // Until there is a winner, another draft may be about to become it.
        let has_lost = |other| winner.map_or(other == attempt, |winner| other != winner);
        if let Err(error) = self.remove_leftovers(owner, deadline, has_lost) {
            tracing::warn!(%owner, %error, "a draft stays until its owner is removed");
        }
        if winner.is_none() {
            return outcome.and(Err(owner.not_found()));
        }
        // Whoever renamed it may have died before this step.
        File::open(self.kind_folder(owner.kind()))
            .and_then(|folder| folder.sync_all())
            .doing(format_args!("flushing {owner}"))
    }

    fn try_publish(
        &self,
        owner: &Owner,
        attempt: Attempt,
        fill: impl FnOnce(&Path, Attempt) -> Result<()>,
    ) -> Result<()> {
        let draft = self.leftover(owner, attempt);
        fs::create_dir(&draft).doing(format_args!("making a folder for {owner}"))?;
        fill(&draft, attempt)?;
        // This also keeps the folder from being empty, which would let a rival's rename replace it.
        write_durably(&draft.join(ATTEMPT), attempt.to_string().as_bytes())?;
        File::open(&draft)
            .and_then(|folder| folder.sync_all())
            .and_then(|()| fs::rename(&draft, self.published(owner)))
            .doing(format_args!("publishing {owner}"))
    }

    pub fn remove(&self, owner: &Owner, deadline: Deadline) -> Result<()> {
        let folder = self.published(owner);
        // First, so that a sandbox which is reported missing is not still at work.
        Session::kill_latest(&folder, deadline)?;
        self.retire(owner, &folder)?;
        self.remove_leftovers(owner, deadline, |_| true)
    }

    fn remove_leftovers(
        &self,
        owner: &Owner,
        deadline: Deadline,
        doomed: impl Fn(Attempt) -> bool,
    ) -> Result<()> {
        let mut retired = Vec::new();
        for (_, attempt) in self.entries(owner.kind())?.into_iter().filter(|(found, _)| found == owner) {
            if let Some(attempt) = attempt.filter(|&attempt| doomed(attempt)) {
                retired.extend(self.retire(owner, &self.leftover(owner, attempt))?);
            }
        }
        // A rival may have started the sandbox just before its folder was moved.
        retired.iter().try_for_each(|folder| Session::kill_latest(folder, deadline))?;
        // The folders go last, because they are what `inventory` finds.
        self.ports.release(owner, doomed)?;
        retired.iter().try_for_each(|folder| tree::remove(folder, deadline))
    }

    /// Moves a folder to a new name, so that nobody publishes or trusts it once it is partly deleted.
    fn retire(&self, owner: &Owner, folder: &Path) -> Result<Option<PathBuf>> {
        let retired = self.leftover(owner, Attempt::begin());
        Ok(if_present(fs::rename(folder, &retired))
            .doing(format_args!("removing {owner}"))?
            .map(|()| retired))
    }

    pub fn inventory(&self) -> Result<Inventory> {
        let mut found = Vec::new();
        for kind in Kind::ALL {
            for (owner, leftover) in self.entries(kind)? {
                let attempt = if leftover.is_some() { leftover } else { self.published_by(&owner)? };
                found.extend(attempt.map(|attempt| (owner, attempt)));
            }
        }
        Ok(Inventory::from_attempts(found))
    }

    /// Each folder's owner, with its attempt if it is a leftover.
    fn entries(&self, kind: Kind) -> Result<Vec<(Owner, Option<Attempt>)>> {
        let parse = |entry: &String| match entry.split_once('.') {
            Some((name, attempt)) => Some((Owner::parse(kind, name)?, Some(Attempt::parse(attempt)?))),
            None => Some((Owner::parse(kind, entry)?, None)),
        };
        Ok(names_in(&self.kind_folder(kind))?.iter().filter_map(parse).collect())
    }

    fn published_by(&self, owner: &Owner) -> Result<Option<Attempt>> {
        let text = if_present(fs::read_to_string(self.published(owner).join(ATTEMPT)));
        Ok(text.doing(format_args!("reading {owner}"))?.as_deref().and_then(Attempt::parse))
    }

    fn leftover(&self, owner: &Owner, attempt: Attempt) -> PathBuf {
        self.kind_folder(owner.kind()).join(format!("{}.{attempt}", owner.name()))
    }

    fn kind_folder(&self, kind: Kind) -> PathBuf {
        self.root.join(format!("{}.{}", self.deployment, kind.as_str()))
    }
}

pub fn write_durably(path: &Path, contents: &[u8]) -> Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(contents).and_then(|()| file.sync_all()))
        .doing(format_args!("writing {}", path.display()))
}
