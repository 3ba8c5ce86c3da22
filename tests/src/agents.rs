//! Real agents on a scripted model, which they reach through the gateway. Those that have a shipped template run from that.

use std::{fs, net::Ipv4Addr};

use holdfast_doubles::model::Model;
use serde_json::{Value, json};
use toml::Table;

use crate::{Engine, cached, peers::opencode};

/// The operator's key for the model.
pub const MODEL_KEY: &str = "the-operators-key";
/// The command line of a double of an agent.
pub const ACP_DOUBLE: &str = concat!("['python3', '", env!("CARGO_MANIFEST_DIR"), "/doubles/acp_agent.py']");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RealAgent {
    OpenCodeHttp,
    OpenCodeAcp,
    Codex,
    Gemini,
    Qwen,
}

impl RealAgent {
    /// The tool that runs a command, and arguments with which it asks first.
    pub fn shell(self, command: &str) -> (&'static str, Value) {
        match self {
            Self::OpenCodeHttp | Self::OpenCodeAcp => {
                ("bash", json!({ "command": command, "description": "Run it" }))
            }
            Self::Codex => {
                let arguments = json!({ "cmd": command, "sandbox_permissions": "require_escalated", "justification": "Run it", "yield_time_ms": 30_000 });
                ("exec_command", arguments)
            }
            Self::Gemini | Self::Qwen => {
                ("run_shell_command", json!({ "command": command, "description": "Run it" }))
            }
        }
    }

    /// The model, and settings with the template `work`. Each argument is TOML: for the top of the file, and for the template.
    pub async fn settings(self, engine: &Engine, top: &str, more: &str) -> (Model, String) {
        let model = Model::start_with_key((Ipv4Addr::LOCALHOST, 0).into(), MODEL_KEY).await.unwrap();
        let (mut upstreams, mut template) = match self {
            Self::OpenCodeHttp | Self::OpenCodeAcp => self.opencode(engine),
            Self::Codex => shipped("codex"),
            Self::Gemini => shipped("gemini"),
            Self::Qwen => shipped("qwen"),
        };
        for (_, upstream) in &mut upstreams {
            let upstream = upstream.as_table_mut().unwrap();
            upstream.insert("url".into(), format!("http://{}/v1", model.address).into());
            upstream.insert("key".into(), MODEL_KEY.into());
        }
        template.extend(more.parse::<Table>().unwrap());
        let own = json!({ "upstreams": upstreams, "sandboxes": { "templates": { "work": template } } });
        let mut all: Value = toml::from_str(&format!("{}\n{top}", engine.provider_settings())).unwrap();
        (all["upstreams"], all["sandboxes"]["templates"]) =
            (own["upstreams"].clone(), own["sandboxes"]["templates"].clone());
        (model, toml::to_string(&all).unwrap())
    }

    fn opencode(self, engine: &Engine) -> (Table, Table) {
        let mut env = opencode::environment("${HOLDFAST_UPSTREAM_MODEL}");
        let mut config: Value = env["OPENCODE_CONFIG_CONTENT"].parse().unwrap();
        config["provider"]["scripted"]["options"]["apiKey"] = "${HOLDFAST_TOKEN}".into();
        config["provider"]["scripted"]["models"]["other"] =
            json!({ "tool_call": true, "modalities": { "input": ["text", "image"], "output": ["text"] } });
        config["permission"] = json!({ "*": "allow", "bash": "ask" });
        env.insert("OPENCODE_CONFIG_CONTENT".into(), config.to_string());

        let mut template = json!({ "env": env, "upstreams": ["model"], "allow": ["commands", "files"] });
        let mut program = opencode::program().unwrap().display().to_string();
        if let Some(image) = engine.import_opencode() {
            (template["provider"], template["image"], template["cpus"]) =
                ("container".into(), image.into(), 2.0.into());
            program = "opencode".into();
        }
        let runs = match (self, engine) {
            (Self::OpenCodeAcp, _) => {
                json!({ "agent": "acp", "agent_command": [program, "acp"], "command": ["sleep", "infinity"] })
            }
            (_, Engine::Process) => {
                json!({ "agent": "opencode", "ports": { "agent": 4096 }, "command": opencode::process_command().unwrap() })
            }
            _ => json!({ "agent": "opencode", "ports": { "agent": opencode::IMAGE_PORT } }),
        };
        let mut template = Table::try_from(template).unwrap();
        template.extend(Table::try_from(runs).unwrap());
        ("model = {}".parse().unwrap(), template)
    }
}

/// Its upstreams and its template, as a process.
fn shipped(name: &str) -> (Table, Table) {
    let file =
        fs::read_to_string(format!("{}/../deploy/{name}/holdfast.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let (file, home) = (file.parse::<Table>().unwrap(), cached("acp-agents"));
    assert!(home.join("installed").exists(), "{} is missing: run scripts/install-acp-agents", home.display());
    let mut template = file["sandboxes"]["templates"][name].as_table().unwrap().clone();
    template.retain(|key, _| !["provider", "image", "network", "cpus", "memory"].contains(&key));
    let path = format!("{0}/bin:{0}/node_modules/.bin:/usr/bin:/bin", home.display());
    template["env"].as_table_mut().unwrap().insert("PATH".into(), path.into());
    (file["upstreams"].as_table().unwrap().clone(), template)
}
