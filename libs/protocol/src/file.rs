//! The files in a sandbox's workspace.

use std::{fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{ErrorCode, Refusal, Timestamp, named_enum, string_on_the_wire};

/// A path relative to the workspace. The empty one is the workspace itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FilePath(String);

impl FilePath {
    pub const MAX_BYTES: usize = 4096;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for FilePath {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        if text.len() > Self::MAX_BYTES || text.contains('\0') {
            let rule = format!("a path is at most {} bytes, with no NUL", Self::MAX_BYTES);
            return Err(Refusal::new(ErrorCode::InvalidRequest, rule));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_on_the_wire!(FilePath, { "type": "string", "maxLength": (FilePath::MAX_BYTES) });

/// Permissions in octal, as `chmod` takes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileMode(pub u32);

impl FromStr for FileMode {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o7777);
        mode.map(Self)
            .ok_or_else(|| Refusal::new(ErrorCode::InvalidRequest, "a mode is in octal, such as 755"))
    }
}

impl fmt::Display for FileMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03o}", self.0)
    }
}

string_on_the_wire!(FileMode, { "type": "string", "pattern": "^[0-7]{1,4}$" });

named_enum! {
    FileKind {
        File = "file",
        Folder = "folder",
        Link = "link",
        /// A socket, a FIFO or a device.
        Other = "other",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FileEntry {
    pub name: String,
    pub kind: FileKind,
    pub size: u64,
    pub mode: FileMode,
    pub modified_at: Timestamp,
    /// Where a link points.
    pub target: Option<String>,
}

/// In order of name.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct FilePage {
    pub entries: Vec<FileEntry>,
    pub next: Option<FilePath>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct FolderQuery {
    /// By default the workspace.
    pub path: FilePath,
    /// The `next` of the page before.
    pub after: Option<FilePath>,
    /// 1 to 1000; by default 1000.
    pub limit: Option<u32>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PathQuery {
    /// By default the workspace.
    pub path: FilePath,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct WriteQuery {
    /// By default that of the file which it replaces, or 644.
    pub mode: Option<FileMode>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewFolder {
    pub path: FilePath,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FileMove {
    pub from: FilePath,
    /// The new path, and not a folder to move it into. A file that is there is replaced.
    pub to: FilePath,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum FileChange {
    /// Every change from here on is reported. If it comes again, some were missed, so list the folder again.
    Ready,
    /// Also when a file is replaced whole, or moved here.
    Created {
        path: String,
    },
    Modified {
        path: String,
    },
    Deleted {
        path: String,
    },
}
