//! What each service may say and hear on NATS, as a part of the server's configuration.

use crate::{MAX_PARTITIONS, messages::*, sandbox::Sweep};

/// The user of the operator's command, for `doctor` and for backups.
const OPERATOR: &str = "holdfast";

#[derive(Default)]
struct Service {
    name: &'static str,
    enqueues: &'static [&'static str],
    works: &'static [&'static str],
    calls: &'static [&'static str],
    answers: &'static [&'static str],
    /// What it does with each of the log's streams, beside what all do.
    with_log: Option<fn(&str) -> Vec<String>>,
    also_publishes: Vec<String>,
    also_subscribes: Vec<String>,
}

fn services() -> [Service; 10] {
    let live = format!("{LIVE_PREFIX}.*");
    let update = |stream: &str| vec![format!("$JS.API.STREAM.UPDATE.{stream}")];
    let named = |name| Service { name, ..Service::default() };
    [
        Service {
            enqueues: &[LinkReport::QUEUE, AppNudge::QUEUE, SandboxNudge::QUEUE, TaskNudge::QUEUE],
            calls: &[
                Beacon::NAME,
                InspectLinks::NAME,
                StopLink::NAME,
                MessageApp::NAME,
                Sweep::NAME,
                JoinViewer::NAME,
                ReconcileKeepalives::NAME,
            ],
            answers: &[InspectLinks::NAME, StopLink::NAME, MessageApp::NAME],
            with_log: Some(|stream| reply_subjects("FC", stream).into()),
            also_publishes: vec![live.clone()],
            also_subscribes: vec![live, format!("{EVENT_PREFIX}.*")],
            ..named("ws-gateway")
        },
        Service {
            works: &[LinkReport::QUEUE],
            calls: &[StopLink::NAME],
            answers: &[Beacon::NAME],
            // The heartbeat of release 0.1.0 sets the log's limits, and must be able to during an upgrade and after a rollback.
            also_publishes: update(&log_stream(0)),
            ..named("heartbeat")
        },
        Service { with_log: Some(update), ..named("log-keeper") },
        Service { works: &[AppNudge::QUEUE], ..named("app-lifecycle") },
        Service {
            enqueues: &[SandboxNudge::QUEUE, TaskNudge::QUEUE],
            works: &[TaskNudge::QUEUE],
            ..named("task-runner")
        },
        Service {
            enqueues: &[SandboxNudge::QUEUE],
            works: &[SandboxNudge::QUEUE],
            ..named("snapshot-controller")
        },
        Service { enqueues: &[SandboxNudge::QUEUE], answers: &[Sweep::NAME], ..named("orphan-sweeper") },
        Service { answers: &[JoinViewer::NAME, ReconcileKeepalives::NAME], ..named("keepalive-manager") },
        named("wolf-health"),
        named(OPERATOR),
    ]
}

impl Service {
    /// Every service relays the outbox, and so opens the log, appends to it and may have to search it.
    fn publishes_about(&self, stream: &str) -> Vec<String> {
        let verbs = ["STREAM.INFO", "STREAM.CREATE", "STREAM.PURGE", "STREAM.MSG.GET", "CONSUMER.*"];
        let mut subjects = Vec::from(verbs.map(|verb| format!("$JS.API.{verb}.{stream}")));
        subjects.extend([
            format!("$JS.API.CONSUMER.*.{stream}.>"),
            format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.*"),
        ]);
        // Nobody acknowledges these, but `allow_responses` would remember each delivery that may not be answered.
        subjects.extend(reply_subjects("ACK", stream));
        subjects.extend(self.with_log.into_iter().flat_map(|more| more(stream)));
        subjects
    }

    fn publishes(&self) -> Vec<String> {
        let mut subjects = vec![format!("{LOG_PREFIX}.>")];
        if !(self.enqueues.is_empty() && self.works.is_empty()) {
            subjects.extend(["INFO", "CREATE"].map(|verb| format!("$JS.API.STREAM.{verb}.{WORK_STREAM}")));
        }
        subjects.extend(self.enqueues.iter().map(|queue| format!("{WORK_PREFIX}.{queue}")));
        for queue in self.works {
            subjects.extend([
                format!("$JS.API.CONSUMER.INFO.{WORK_STREAM}.{queue}"),
                format!("$JS.API.CONSUMER.CREATE.{WORK_STREAM}.{queue}.{WORK_PREFIX}.{queue}"),
                format!("$JS.API.CONSUMER.MSG.NEXT.{WORK_STREAM}.{queue}"),
            ]);
            subjects.extend(reply_subjects("ACK", &format!("{WORK_STREAM}.{queue}")));
        }
        subjects.into_iter().chain(call_subjects(self.calls)).chain(self.also_publishes.clone()).collect()
    }

    fn permissions(&self) -> String {
        let list = |subjects: Vec<String>| {
            String::from_iter(subjects.iter().map(|subject| format!("\n          \"{subject}\"")))
        };
        // A line for each, since no wildcard matches part of a stream's name.
        let partitions = (0..MAX_PARTITIONS).map(|it| self.publishes_about(&log_stream(it)).join("\", \""));
        let (publish, subscribe) =
            (list(self.publishes()) + &list(partitions.collect()), list(self.subscribes()));
        format!(
            r#"      permissions {{
        publish: [{publish}
        ]
        subscribe: [{subscribe}
        ]
        allow_responses {{ max: 1, expires: "10m" }}
      }}
"#
        )
    }

    fn subscribes(&self) -> Vec<String> {
        let inbox = format!("{INBOX_PREFIX}.{}.>", self.name);
        [inbox].into_iter().chain(call_subjects(self.answers)).chain(self.also_subscribes.clone()).collect()
    }
}

fn call_subjects(names: &[&str]) -> impl Iterator<Item = String> {
    names.iter().flat_map(|name| [format!("{CALL_PREFIX}.{name}"), format!("{CALL_PREFIX}.{name}.*")])
}

/// Both forms of the subjects that deliveries are answered on. The newer has a domain and an account first.
fn reply_subjects(kind: &str, source: &str) -> [String; 2] {
    [format!("$JS.{kind}.{source}.>"), format!("$JS.{kind}.*.*.{source}.>")]
}

/// `deploy/nats/users.conf`, which takes each password from the environment.
pub fn nats_users() -> String {
    let user = |service: &Service| {
        let variable = format!("$NATS_PASSWORD_{}", service.name.to_uppercase().replace('-', "_"));
        user(service.name, &variable, &service.permissions())
    };
    let users = authorization(services().iter().map(user));
    format!("# Written by `./dev schemas` from libs/protocol/src/schemas/permissions.rs.\n{users}")
}

/// The same users for `holdfast up`, with one password of letters and digits. The operator may do anything.
pub fn nats_users_sharing(password: &str) -> String {
    let user = |service: &Service| {
        let permissions = if service.name == OPERATOR { String::new() } else { service.permissions() };
        user(service.name, &format!("\"{password}\""), &permissions)
    };
    authorization(services().iter().map(user))
}

fn authorization(users: impl Iterator<Item = String>) -> String {
    format!("authorization {{\n  users: [\n{}  ]\n}}\n", String::from_iter(users))
}

fn user(name: &str, password: &str, permissions: &str) -> String {
    format!("    {{\n      user: \"{name}\"\n      password: {password}\n{permissions}    }}\n")
}
