//! What was done and seen, as JSON lines. It is all that the checker knows of a run.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const FILE: &str = "history.jsonl";

/// Since 1970, on the one clock that the clients, the services and Postgres share.
pub type Millis = i64;

pub fn now() -> Millis {
    chrono::Utc::now().timestamp_millis()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub at: Millis,
    #[serde(flatten)]
    pub fact: Fact,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "fact", rename_all = "snake_case")]
pub enum Fact {
    /// Recorded when it is over.
    Fault {
        kind: String,
        target: String,
        from: Millis,
    },
    FaultsOver,
    /// Every client has been served, and all that they made is gone again.
    Settled,
    Unsettled {
        what: String,
    },
    Leaked {
        what: String,
    },
    /// A process ended or panicked by itself, or a client was refused for good.
    Broke {
        what: String,
    },
    Memory {
        process: String,
        pid: u32,
        bytes: u64,
    },
    /// From a trigger in Postgres: `role` raised a row's epoch, or else wrote what only its owner may.
    RowWritten {
        row: String,
        role: String,
        raised_epoch: bool,
        status: String,
    },

    /// A writer's ids end in `-N`, and it submits them in that order.
    Acked {
        session: String,
        id: String,
        cursor: String,
    },
    Read {
        session: String,
        reader: String,
        id: String,
    },
    Reset {
        session: String,
        reader: String,
    },
    /// An event of a session's log, as read at the end.
    Logged {
        session: String,
        id: String,
        cursor: String,
        kind: String,
        time: Millis,
        data: Value,
    },

    TaskAccepted {
        task: String,
        prompt: String,
        answer: String,
    },
    TaskCancelAsked {
        task: String,
    },
    /// Of the answers that raced for a task's input, those that were taken.
    InputAnswered {
        task: String,
        taken: Vec<String>,
    },
    TaskEnded {
        task: String,
        status: String,
        output: String,
    },
    AgentRan {
        prompt: String,
    },

    FileWritten {
        session: String,
        name: String,
    },
    FileRead {
        session: String,
        name: String,
        intact: bool,
    },
    /// As its caller was told. Each adds its number to a file.
    CommandEnded {
        session: String,
        id: String,
        number: u32,
        exit_code: Option<i32>,
    },
    /// That file, at the session's end.
    CommandsRan {
        session: String,
        numbers: Vec<u32>,
    },
    /// From a counter in the memory of a sandbox that only ever sleeps by freezing.
    Counted {
        session: String,
        count: u64,
    },
    /// A proxied answer was open from then until now.
    InUse {
        session: String,
        gateway: String,
        from: Millis,
    },
    /// These instances were all running at one moment.
    Running {
        session: String,
        instances: Vec<String>,
    },

    /// What the usage report says of a session, at the end.
    Billed {
        session: String,
        awake_seconds: f64,
        asleep_seconds: f64,
        tasks: usize,
        events: usize,
    },
    /// From a trigger in Postgres: how many of a thing the limited tenant had, as a transaction committed.
    Held {
        limit: String,
        count: i64,
    },
    RefusedAtLimit {
        message: String,
    },

    /// `link` numbers the connections that Holdfast accepted from the app.
    AppLinked {
        user: String,
        link: u64,
    },
    AppHeard {
        user: String,
        link: u64,
        message: u64,
    },
    /// After the faults, the app has one link, and messages reach it.
    AppAtRest {
        user: String,
    },

    /// At wolf-health's request.
    WolfRestarted {
        was_running: bool,
    },
    /// Wolf lists one lobby for the session, and in it only the keepalive that Holdfast names.
    LobbyKept {
        session: String,
    },
}

pub struct History(Mutex<File>);

impl History {
    pub fn create(dir: &Path) -> std::io::Result<Self> {
        Ok(Self(Mutex::new(File::create(dir.join(FILE))?)))
    }

    pub fn record(&self, fact: Fact) {
        self.record_at(now(), fact);
    }

    pub fn record_at(&self, at: Millis, fact: Fact) {
        let line = serde_json::to_string(&Entry { at, fact }).expect("a fact is JSON") + "\n";
        self.0.lock().write_all(line.as_bytes()).expect("the history can be written");
    }
}

pub fn read(path: &Path) -> anyhow::Result<Vec<Entry>> {
    Ok(fs::read_to_string(path)?.lines().map(serde_json::from_str).collect::<Result<_, _>>()?)
}
