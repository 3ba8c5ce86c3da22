use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use holdfast_guest_wire as guest;
use holdfast_machines::egress::Egress;
pub use holdfast_protocol::sandbox::port_variable;
use holdfast_settings::Template;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// What a sandbox runs. Providers ignore the fields that do not apply to them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Spec {
    /// A container image, an E2B template, or the id of a Modal image.
    pub image: Option<String>,
    /// The program and its arguments. If empty, a container runs what its image says.
    pub command: Vec<String>,
    /// Run the command under the guest. See [`Spec::with_guest`].
    pub guest: bool,
    /// With no command, run the guest alone, and not what the image says.
    pub ignores_image_command: bool,
    /// The values are treated as secrets.
    pub env: BTreeMap<String, String>,
    /// TCP ports by name. The port to listen on is passed in `PORT_<NAME>`.
    pub ports: BTreeMap<String, u16>,
    /// A folder whose contents a blank process sandbox starts with in its workspace.
    pub files: Option<PathBuf>,
    pub limits: Limits,
    /// `None` leaves its network as the provider makes it.
    pub egress: Option<Egress>,
    /// Where a container mounts its workspace, which is also its working directory.
    pub workspace: String,
    /// Where a container mounts its `HOME`.
    pub home: String,
}

/// The most that a container may use. `None` leaves it to the engine.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub cpus: Option<f64>,
    /// Memory and swap together.
    pub memory: Option<ByteSize>,
    /// Processes and threads together.
    pub pids: Option<u32>,
    /// Of each of the root filesystem, the workspace and the home.
    pub disk: Option<ByteSize>,
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            image: None,
            command: Vec::new(),
            guest: false,
            ignores_image_command: false,
            env: BTreeMap::new(),
            ports: BTreeMap::new(),
            files: None,
            limits: Limits::default(),
            egress: None,
            workspace: "/workspace".into(),
            home: "/home/sandbox".into(),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { cpus: Some(1.0), memory: Some(ByteSize::gib(2)), pids: Some(1024), disk: None }
    }
}

impl From<&Template> for Spec {
    fn from(template: &Template) -> Self {
        let (template, defaults) = (template.clone(), Self::default());
        Self {
            image: template.image,
            command: template.command,
            guest: false,
            // A base image's command is a shell, which would end at once.
            ignores_image_command: !template.allow.is_empty() && template.ports.is_empty(),
            env: template.env.into_iter().map(|(name, value)| (name, value.expose().to_owned())).collect(),
            ports: template.ports,
            files: template.files,
            limits: Limits {
                cpus: template.cpus.or(defaults.limits.cpus),
                memory: template.memory.map(ByteSize).or(defaults.limits.memory),
                pids: template.pids.or(defaults.limits.pids),
                disk: template.disk.map(ByteSize),
            },
            egress: (template.network).map(|network| Egress {
                public: network.public,
                listed: network.listed,
                ..Egress::default()
            }),
            workspace: template.workspace.unwrap_or(defaults.workspace),
            home: template.home.unwrap_or(defaults.home),
        }
    }
}

impl Spec {
    /// If it `awaits_setup`, the command starts only once the guest has been given that.
    pub fn with_guest(mut self, key: &str, awaits_setup: bool) -> Self {
        self.ports.insert(guest::PORT_NAME.into(), guest::PORT);
        self.env.insert(guest::variables::KEY.into(), key.into());
        // Set either way, since a cloud's snapshot has the variables of its source.
        self.env.insert(guest::variables::AWAITS_SETUP.into(), if awaits_setup { "1" } else { "" }.into());
        Self { guest: true, ..self }
    }

    /// `env`, and each port's variable, for a sandbox that has its ports to itself.
    pub fn variables(&self) -> BTreeMap<String, String> {
        let ports = self.ports.iter().map(|(name, port)| (port_variable(name), port.to_string()));
        self.env.clone().into_iter().chain(ports).collect()
    }

    /// Checks what every provider requires. `create` does so too; call it to refuse bad settings early.
    pub fn validate(&self) -> Result<()> {
        require(self.command.iter().all(|word| !word.contains('\0')), || {
            "the command has a NUL byte".into()
        })?;
        for (name, value) in &self.env {
            // A bad name may be a whole `NAME=secret`, so only its sound start is shown.
            let start = name.split(|c| !is_word_character(c)).next().unwrap_or_default();
            require(start == name && name.starts_with(|c: char| !c.is_ascii_digit()), || {
                format!("the name of the variable that starts {start:?} must match [A-Za-z_][A-Za-z0-9_]*")
            })?;
            // Runtimes reject this too, and quote the value as they do.
            require(!value.contains('\0'), || format!("the variable {name} has a NUL byte"))?;
        }

        let mut variables = BTreeSet::new();
        for (name, &port) in &self.ports {
            require(!name.is_empty() && name.chars().all(|c| is_word_character(c) || c == '-'), || {
                format!("the port name {name:?} must match [A-Za-z0-9_-]+")
            })?;
            require(port != 0, || format!("the port {name} cannot be 0"))?;
            let variable = port_variable(name);
            require(variables.insert(variable.clone()), || format!("two ports would both set {variable}"))?;
        }

        for path in [&self.workspace, &self.home] {
            require(is_mount_point(path), || format!("{path:?} must be a plain absolute path other than /"))?;
        }
        let (workspace, home) = (Path::new(&self.workspace), Path::new(&self.home));
        require(!workspace.starts_with(home) && !home.starts_with(workspace), || {
            "neither of workspace and home may contain the other".into()
        })?;

        // Engines read zero as "no limit".
        let Limits { cpus, memory, pids, disk } = self.limits;
        require(disk.is_none_or(|size| size >= ByteSize::mib(16)), || "disk must be 16 MiB or more".into())?;
        require(cpus.is_none_or(|cpus| cpus.is_finite() && cpus >= 0.01), || {
            "cpus must be 0.01 or more".into()
        })?;
        require(memory.is_none_or(|size| size >= ByteSize::mib(6)), || {
            "memory must be 6 MiB or more".into()
        })?;
        require(pids != Some(0), || "pids must be 1 or more".into())
    }
}

impl fmt::Debug for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Spec")
            .field("image", &self.image)
            .field("command", &self.command)
            .field("guest", &self.guest)
            .field("env", &self.env.keys())
            .field("ports", &self.ports)
            .field("files", &self.files)
            .field("limits", &self.limits)
            .field("egress", &self.egress)
            .field("workspace", &self.workspace)
            .field("home", &self.home)
            .finish()
    }
}

fn require(holds: bool, problem: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(problem())) }
}

fn is_word_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn is_mount_point(path: &str) -> bool {
    !path.contains([':', ',', '\0'])
        && path
            .strip_prefix('/')
            .is_some_and(|rest| rest.split('/').all(|part| !matches!(part, "" | "." | "..")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn bad_specs_are_refused_without_showing_secrets() {
        for bad in [
            json!({"env": {"KEY=hunter2": ""}}),
            json!({"env": {"KEY": "hunter2\0"}}),
            json!({"env": {"": "hunter2"}}),
            json!({"ports": {"a-b": 1, "a_b": 2}}),
            json!({"ports": {"web": 0}}),
            json!({"workspace": "/"}),
            json!({"workspace": "/a:ro"}),
            json!({"workspace": "/a/../b"}),
            json!({"home": "/workspace/home"}),
            json!({"limits": {"cpus": 0}}),
            json!({"limits": {"memory": "1 KiB"}}),
            json!({"limits": {"pids": 0}}),
        ] {
            let error = serde_json::from_value::<Spec>(bad).unwrap().validate().unwrap_err();
            assert!(matches!(&error, Error::Invalid(why) if !why.contains("hunter2")), "{error}");
        }
        assert_eq!(Spec::default().validate(), Ok(()));
    }

    #[test]
    fn debug_output_names_variables_but_hides_their_values() {
        let shown =
            format!("{:?}", Spec { env: [("KEY".into(), "hunter2".into())].into(), ..Spec::default() });
        assert!(shown.contains("KEY") && !shown.contains("hunter2"), "{shown}");
    }
}
