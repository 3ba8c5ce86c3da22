//! Creating, starting, freezing and waking a sandbox.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_engine::{self as engine, if_found};
use holdfast_guest_wire as guest;
use holdfast_sandbox::{
    Endpoints, Error, Observed, Result, SnapshotName, Spec,
    owner::{Attempt, Owner},
};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    ContainerProvider,
    draft::Seed,
    errors::{classify, retry_port_in_use},
    record::{Container, ImageDefaults, LimitedNetwork, Record},
};

/// What runtimes say when the command cannot be run.
const BAD_COMMAND: [&str; 2] =
    ["unable to start container process: exec:", "starting container process caused: exec:"];

/// The image to make a sandbox from.
struct Base {
    image: String,
    defaults: ImageDefaults,
    layers: u8,
    seed: Seed,
}

impl ContainerProvider {
    pub(super) async fn create_sandbox(
        &self,
        owner: &Owner,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        let attempt = Attempt::begin();
        let build = async {
            match from {
                Some(snapshot) => self.build_from_snapshot(owner, attempt, spec, &snapshot.into()).await,
                None => self.build(owner, attempt, spec, self.operators_image(spec).await?).await.map(drop),
            }
        };
        let sandbox = self.publish(owner, attempt, build).await?;
        match sandbox.observed {
            Observed::Exited => self.start(owner, &sandbox).await,
            other => other.expect_running(owner),
        }
    }

    pub(super) async fn restart_sandbox(&self, owner: &Owner) -> Result<Endpoints> {
        let sandbox = self.require(owner).await?;
        match sandbox.observed {
            Observed::Exited => self.start(owner, &sandbox).await,
            other => other.expect_running(owner),
        }
    }

    pub(super) async fn halt_sandbox(&self, owner: &Owner) -> Result<()> {
        // The engine will not stop a frozen container.
        self.thaw(owner).await?;
        let sandbox = self.require(owner).await?;
        let Observed::Running(_) = sandbox.observed else { return Ok(()) };
        match self.command(&sandbox, "stop?t=0").await {
            Err(error) if self.observe(owner).await? != Observed::Exited => Err(classify(error)),
            _ => Ok(()),
        }
    }

    /// It looks before it acts because Podman would also restore a checkpoint that has been used.
    pub(super) async fn resume_sandbox(&self, owner: &Owner) -> Result<Endpoints> {
        let sandbox = self.require(owner).await?;
        let outcome = match sandbox.observed {
            Observed::Checkpointed => self.restore(&sandbox).await,
            Observed::Frozen => self.command(&sandbox, "unpause").await,
            other => return other.expect_running(owner),
        };
        if outcome.is_ok() && sandbox.record.network.is_none() {
            return Ok(sandbox.record.loopback_endpoints(self.engine.is_podman().await.map_err(classify)?));
        }
        self.confirm_running(owner, outcome).await
    }

    pub(super) async fn freeze_sandbox(&self, owner: &Owner) -> Result<()> {
        let sandbox = self.require(owner).await?;
        let Observed::Running(_) = sandbox.observed else { return Ok(()) };
        let Err(error) = self.command(&sandbox, "pause").await else { return Ok(()) };
        match self.require(owner).await?.observed {
            Observed::Running(_) => Err(classify(error)),
            _ => Ok(()),
        }
    }

    pub(super) async fn thaw(&self, owner: &Owner) -> Result<()> {
        let Some(sandbox) = self.find(owner).await?.filter(|found| found.observed == Observed::Frozen) else {
            return Ok(());
        };
        match self.command(&sandbox, "unpause").await {
            Err(error) if self.observe(owner).await? == Observed::Frozen => Err(classify(error)),
            _ => Ok(()),
        }
    }

    async fn start(&self, owner: &Owner, sandbox: &Container) -> Result<Endpoints> {
        self.install_firewall(owner, &sandbox.record).await?;
        let endpoints = match retry_port_in_use(|| self.command(sandbox, "start")).await {
            Err(error) if error.mentions(&BAD_COMMAND) => return Err(Error::Invalid(error.to_string())),
            outcome => self.confirm_running(owner, outcome).await?,
        };
        self.check_firewall_applies(owner, &sandbox.record).await.map(|()| endpoints)
    }

    async fn command(&self, container: &Container, verb: &str) -> engine::Result<()> {
        self.engine
            .call(self.engine.docker(Method::POST, &format!("containers/{}/{verb}", container.id)))
            .await
    }

    /// The state decides, not the answer: the engine refuses what a rival has just done.
    async fn confirm_running(&self, owner: &Owner, outcome: engine::Result<()>) -> Result<Endpoints> {
        match (self.require(owner).await?.observed, outcome) {
            (Observed::Running(endpoints), _) => Ok(endpoints),
            (_, Err(error)) => Err(classify(error)),
            (other, Ok(())) => other.expect_running(owner),
        }
    }

    async fn operators_image(&self, spec: &Spec) -> Result<Base> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Image {
            id: String,
            config: Option<ImageDefaults>,
        }

        let name = image_name(spec)?;
        let request = self.engine.docker(Method::GET, &format!("images/{name}/json"));
        let image: Image = if_found(self.engine.json(request).await).map_err(classify)?.ok_or_else(|| {
            Error::Invalid(format!("the image {name} is not on the engine; pull or build it there"))
        })?;
        Ok(Base {
            image: image.id,
            defaults: image.config.unwrap_or_default(),
            layers: 0,
            seed: Seed::FromImage,
        })
    }

    async fn build_from_snapshot(
        &self,
        owner: &Owner,
        attempt: Attempt,
        spec: &Spec,
        from: &Owner,
    ) -> Result<()> {
        let snapshot = self.require(from).await?;
        let built = async {
            self.ensure_tag(&snapshot.image, owner, attempt).await?;
            let Record { defaults, layers, .. } = snapshot.record.clone();
            let base = Base { image: snapshot.image.clone(), defaults, layers, seed: Seed::Empty };
            self.copy_volumes(&snapshot, owner, &self.build(owner, attempt, spec, base).await?).await?;
            // Of two tags put on one image at once, Podman 4.3 can lose one (containers/podman#17515).
            self.ensure_tag(&snapshot.image, owner, attempt).await
        }
        .await;
        // A snapshot that is being deleted can yield part of its files without any error.
        self.require(from).await?;
        built
    }

    /// Makes a draft whose ports and MAC address no other sandbox has.
    async fn build(&self, owner: &Owner, attempt: Attempt, spec: &Spec, base: Base) -> Result<Record> {
        let mut taken = BTreeSet::new();
        loop {
            let record = Record {
                attempt,
                workspace: spec.workspace.clone(),
                home: spec.home.clone(),
                network: self.config.network.clone(),
                ports: self.choose_ports(spec, &taken)?,
                variables: variables(spec).into_keys().collect(),
                defaults: base.defaults.clone(),
                layers: base.layers,
                disk: spec.limits.disk.map(|size| size.as_u64()),
                limited_network: spec.egress.as_ref().map(|egress| self.limit_network(egress)),
            };
            let mut settings = settings(spec, &base.image, &record)?;
            self.ask_for_mac(&record, &mut settings).await?;
            self.create_draft(owner, &record, base.seed, settings).await?;
            let mut others = Vec::new();
            if record.network.is_none() || record.limited_network.is_some() {
                // Write, then read: of two rivals for a port, at least one sees the other and withdraws.
                others = self.records_of_others(attempt).await?;
            }
            let on_loopback =
                others.iter().filter(|other| other.network.is_none() && record.network.is_none());
            taken = on_loopback.flat_map(|other| other.ports.values().copied()).collect();
            let mac = |record: &Record| record.limited_network.as_ref().map(LimitedNetwork::mac);
            let is_mac_taken =
                mac(&record).is_some() && others.iter().any(|other| mac(other) == mac(&record));
            if record.ports.values().all(|port| !taken.contains(port)) && !is_mac_taken {
                self.hand_over_mounts(owner, &record).await?;
                if spec.guest {
                    self.install_guest(&self.draft_name(owner, attempt)).await?;
                }
                return Ok(record);
            }
            let draft = format!("containers/{}?v=true", self.draft_name(owner, attempt));
            self.engine.call(self.engine.docker(Method::DELETE, &draft)).await.map_err(classify)?;
        }
    }

    /// The engine's own choice would be an ephemeral port, which a checkpoint leaves free for the taking.
    fn choose_ports(&self, spec: &Spec, taken: &BTreeSet<u16>) -> Result<BTreeMap<String, u16>> {
        if self.config.network.is_some() {
            return Ok(spec.ports.clone());
        }
        let mut free = self.config.ports.unbound().filter(|port| !taken.contains(port));
        let choose =
            |name: &String| Ok((name.clone(), free.next().ok_or_else(|| self.config.ports.exhausted())?));
        spec.ports.keys().map(choose).collect()
    }
}

/// It is safe in the path of a URL.
pub fn image_name(spec: &Spec) -> Result<&str> {
    let name = spec
        .image
        .as_deref()
        .ok_or_else(|| Error::Invalid("the container provider needs an image".into()))?;
    let is_plain = name.split('/').all(|part| part.starts_with(|c: char| c.is_ascii_alphanumeric()))
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:@".contains(c));
    if is_plain { Ok(name) } else { Err(Error::Invalid(format!("{name:?} is not the name of an image"))) }
}

fn variables(spec: &Spec) -> BTreeMap<String, String> {
    let mut variables = BTreeMap::from([("HOME".to_owned(), spec.home.clone())]);
    variables.extend(spec.variables());
    variables
}

/// The body of the engine's create call.
///
/// The guest is process 1. Podman's own init is mounted in a way that CRIU checkpoints but cannot restore.
fn settings(spec: &Spec, image: &str, record: &Record) -> Result<Value> {
    let defaults = &record.defaults;
    let mut command = spec.command.clone();
    if command.is_empty() && !spec.ignores_image_command {
        command.extend(defaults.entrypoint.iter().chain(&defaults.cmd).flatten().cloned());
    }
    if spec.guest {
        command = guest::command_line(guest::PATH, &command);
    } else if command.is_empty() {
        return Err(Error::Invalid("neither the spec nor the image has a command".into()));
    }

    let from_image = defaults.env.iter().flatten().filter_map(|pair| pair.split_once('='));
    let mut env: BTreeMap<_, _> =
        from_image.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    env.extend(variables(spec));

    let mut published = BTreeMap::<String, Vec<Value>>::new();
    if record.network.is_none() {
        for (inside, outside) in spec.ports.values().zip(record.ports.values()) {
            let binding = json!({"HostIp": "127.0.0.1", "HostPort": outside.to_string()});
            published.entry(format!("{inside}/tcp")).or_default().push(binding);
        }
    }

    let memory = spec.limits.memory.map(|size| size.as_u64());
    Ok(json!({
        "Image": image,
        "Entrypoint": command,
        "Cmd": [],
        "Env": Vec::from_iter(env.iter().map(|(name, value)| format!("{name}={value}"))),
        "User": defaults.user,
        "WorkingDir": spec.workspace,
        "ExposedPorts": BTreeMap::from_iter(published.keys().map(|port| (port, json!({})))),
        "HostConfig": {
            "NetworkMode": record.network.as_deref().unwrap_or("bridge"),
            "PortBindings": published,
            "CapDrop": ["ALL"],
            "SecurityOpt": ["no-new-privileges"],
            "NanoCpus": spec.limits.cpus.map(|cpus| (cpus * 1e9) as u64),
            "Memory": memory,
            "MemorySwap": memory,
            "PidsLimit": spec.limits.pids,
        },
    }))
}
