//! The real OpenCode, as a process or as an image, with settings that need no network but the model's.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::image;

/// What `scripts/install-opencode` installs.
pub const VERSION: &str = "1.19.5";
/// Where the image listens.
pub const IMAGE_PORT: u16 = 4096;
/// The options for `podman import` that go with [`image_archive`]. The shell is process 1, to reap orphans.
pub const IMAGE_CHANGES: [&str; 2] = [
    r#"--change=CMD ["/bin/bash", "-c", "opencode serve --hostname 0.0.0.0 --port 4096 & wait $!"]"#,
    "--change=ENV PATH=/bin",
];

/// Raise it when the image's contents change, so that cached archives are not used.
const IMAGE_REVISION: u32 = 1;
const IMAGE_TOOLS: [&str; 8] = ["bash", "sh", "cat", "env", "ls", "mkdir", "rm", "sleep"];

pub fn program() -> Result<PathBuf> {
    program_of(VERSION)
}

pub fn program_of(version: &str) -> Result<PathBuf> {
    let program = super::cached(&format!("opencode-{version}/opencode"));
    ensure!(program.is_file(), "{} is missing: run scripts/install-opencode {version}", program.display());
    Ok(program)
}

/// All that it needs besides `PATH` and `HOME`. `model_base_url` ends in `/v1`.
pub fn environment(model_base_url: &str) -> BTreeMap<String, String> {
    let provider = json!({
        "npm": "@ai-sdk/openai-compatible",
        "options": { "baseURL": model_base_url, "apiKey": "none" },
        "models": { "model": { "tool_call": true, "limit": { "context": 100_000, "output": 4096 } } },
    });
    let settings = json!({
        "provider": { "scripted": provider },
        "enabled_providers": ["scripted"],
        "model": "scripted/model",
        "small_model": "scripted/model",
        "permission": { "*": "allow", "question": "deny" },
        "share": "disabled",
        "snapshot": false,
        "lsp": false,
        "formatter": false,
    });
    let disabled = [
        "AUTOUPDATE",
        "CLAUDE_CODE",
        "DEFAULT_PLUGINS",
        "EXTERNAL_SKILLS",
        "LSP_DOWNLOAD",
        "MODELS_FETCH",
        "PROJECT_CONFIG",
    ];
    let mut variables = BTreeMap::from([
        ("OPENCODE_CONFIG_CONTENT".into(), settings.to_string()),
        ("OPENCODE_PURE".into(), "1".into()),
        // It tries to install its plugin package all the same.
        ("npm_config_offline".into(), "true".into()),
    ]);
    variables.extend(disabled.map(|feature| (format!("OPENCODE_DISABLE_{feature}"), "1".into())));
    variables
}

/// The command of a `process` template with a port named `agent`.
pub fn process_command() -> Result<Vec<String>> {
    let program = program()?.to_str().context("OpenCode's path is not UTF-8")?.to_owned();
    let script = r#"exec "$0" serve --hostname 127.0.0.1 --port "$PORT_AGENT""#;
    Ok(vec!["/bin/sh".into(), "-c".into(), script.into(), program])
}

/// A root filesystem with OpenCode, and this machine's shell and a few of its tools. It is built on first use.
pub fn image_archive() -> Result<PathBuf> {
    let program = program()?;
    let path = program.with_file_name(format!("image-{IMAGE_REVISION}.tar"));
    if path.exists() {
        return Ok(path);
    }
    // Built aside and moved in, since other tests may be doing the same.
    let draft = tempfile::NamedTempFile::new_in(program.parent().context("OpenCode has no folder")?)?;
    let tools = IMAGE_TOOLS.map(|name| (name, Path::new("/bin").join(name)));
    image::write(draft.as_file(), tools.into_iter().chain([("opencode", program)]), &[])?;
    draft.persist(&path)?;
    Ok(path)
}
