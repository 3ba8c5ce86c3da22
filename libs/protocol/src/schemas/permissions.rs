//! What each service may say and hear on NATS, as a part of the server's configuration.

use crate::{messages::*, sandbox::Sweep};

/// The user of the operator's command, for `doctor` and for backups.
const OPERATOR: &str = "holdfast";

#[derive(Default)]
struct Service {
    name: &'static str,
    enqueues: &'static [&'static str],
    works: &'static [&'static str],
    calls: &'static [&'static str],
    answers: &'static [&'static str],
    also_publishes: Vec<String>,
    also_subscribes: Vec<String>,
}

fn services() -> [Service; 10] {
    let (live, log_api) = (format!("{LIVE_PREFIX}.*"), |verb| format!("$JS.API.STREAM.{verb}.{LOG_STREAM}"));
    let trims_the_log = vec![log_api("UPDATE"), log_api("PURGE")];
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
            also_publishes: [live.clone()].into_iter().chain(reply_subjects("FC", LOG_STREAM)).collect(),
            also_subscribes: vec![live],
            ..named("ws-gateway")
        },
        Service {
            works: &[LinkReport::QUEUE],
            calls: &[StopLink::NAME],
            answers: &[Beacon::NAME],
            // The heartbeat of release 0.1.0 trims, and must be able to during an upgrade and after a rollback.
            also_publishes: trims_the_log.clone(),
            ..named("heartbeat")
        },
        Service { also_publishes: trims_the_log, ..named("log-keeper") },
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
    fn publishes(&self) -> Vec<String> {
        // Every service relays the outbox, and so appends to the log and may have to search it.
        let mut subjects = vec![
            format!("{LOG_PREFIX}.>"),
            format!("$JS.API.STREAM.MSG.GET.{LOG_STREAM}"),
            format!("$JS.API.CONSUMER.*.{LOG_STREAM}"),
            format!("$JS.API.CONSUMER.*.{LOG_STREAM}.>"),
            format!("$JS.API.CONSUMER.MSG.NEXT.{LOG_STREAM}.*"),
        ];
        // Nobody acknowledges these, but `allow_responses` would remember each delivery that may not be answered.
        subjects.extend(reply_subjects("ACK", LOG_STREAM));
        let uses_queues = !(self.enqueues.is_empty() && self.works.is_empty());
        for stream in [LOG_STREAM].into_iter().chain(uses_queues.then_some(WORK_STREAM)) {
            subjects.extend(["INFO", "CREATE"].map(|verb| format!("$JS.API.STREAM.{verb}.{stream}")));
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
        let (publish, subscribe) = (list(self.publishes()), list(self.subscribes()));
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
