//! What no client can see: processes, memory, rows and the disk.

use std::{collections::BTreeMap, convert::Infallible, fs, path::Path, time::Duration};

use crate::{
    cluster::{Cluster, PARTITIONS},
    history::{Fact, History},
};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const LOOKS_PER_WEIGHING: u64 = 20;
/// The one that shows its epoch.
const LOG_CONSUMERS: u64 = 1;

pub async fn watch(cluster: &Cluster, history: &History) -> Infallible {
    let mut looks = 0;
    loop {
        // A look takes time, and in that time one may end and the next begin. Those in both looks ran together.
        let first = running_sandboxes();
        if first.values().any(|instances| instances.len() > 1) {
            for (session, mut instances) in running_sandboxes() {
                instances.retain(|it| first.get(&session).is_some_and(|earlier| earlier.contains(it)));
                history.record(Fact::Running { session, instances });
            }
        } else if looks % LOOKS_PER_WEIGHING == 0 {
            first
                .into_iter()
                .for_each(|(session, instances)| history.record(Fact::Running { session, instances }));
        }
        for node in
            cluster.replicas.iter().map(|replica| &replica.node).filter(|_| looks % LOOKS_PER_WEIGHING == 0)
        {
            let pid = node.pid();
            if let Some(bytes) = private_memory(pid) {
                history.record(Fact::Memory { process: node.name.clone(), pid, bytes });
            }
        }
        looks += 1;
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// Without the pages of the program itself, which come and go with the page cache.
fn private_memory(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB"))?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

struct SandboxProcess {
    session: String,
    instance: String,
    is_frozen: bool,
}

/// A sandbox works in `…/SESSION-SERIAL/workspace`, and nothing else in the namespace does.
fn sandbox_processes() -> impl Iterator<Item = SandboxProcess> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| {
        entry.file_name().to_str()?.parse::<u32>().ok()?;
        let folder = fs::read_link(entry.path().join("cwd")).ok()?;
        folder.file_name()?.to_str()?.strip_prefix("workspace")?;
        let instance = folder.parent()?.file_stem()?.to_str()?.to_owned();
        let is_frozen =
            fs::read_to_string(entry.path().join("stat")).ok()?.rsplit(") ").next()?.starts_with('T');
        Some(SandboxProcess { session: instance.split_once('-')?.0.into(), instance, is_frozen })
    })
}

fn running_sandboxes() -> BTreeMap<String, Vec<String>> {
    let mut running = BTreeMap::<_, Vec<_>>::new();
    for SandboxProcess { session, instance, .. } in sandbox_processes().filter(|it| !it.is_frozen) {
        let instances = running.entry(session).or_default();
        if !instances.contains(&instance) {
            instances.push(instance);
        }
    }
    running
}

/// All that should be gone once every session has been deleted.
pub async fn leftovers(cluster: &Cluster) -> anyhow::Result<Vec<String>> {
    let rows = "
        SELECT 'the session ' || id FROM sessions WHERE status <> 'deleted'
        UNION ALL SELECT 'the open link ' || id FROM links WHERE status = 'open'
        UNION ALL SELECT 'an event in the outbox, of ' || session_id FROM outbox
        UNION ALL SELECT 'the ' || status || ' sandbox of ' || session_id FROM sandboxes
            WHERE status <> 'stopped' OR due_at IS NOT NULL OR locked_until > now()
        UNION ALL SELECT 'a wrong count of ' || status || ' sandboxes'
            FROM (TABLE sandbox_tally UNION ALL SELECT status, -1 FROM sandboxes) counts
            GROUP BY status HAVING sum(change) <> 0
        UNION ALL SELECT 'an unanswered request of ' || session_id FROM sandbox_requests WHERE answer IS NULL
        UNION ALL SELECT 'the running command ' || id FROM commands WHERE status = 'running'
        UNION ALL SELECT 'the place of the task ' || id FROM tasks WHERE due_at IS NOT NULL
        UNION ALL SELECT 'the ' || status || ' app of ' || session_id FROM apps
            WHERE status <> 'disconnected' OR due_at IS NOT NULL
        UNION ALL SELECT 'a wrong size of the archive of ' || session_id FROM archive_sizes a
            WHERE bytes <> (SELECT sum(bytes) FROM archive_runs WHERE session_id = a.session_id)
        UNION ALL SELECT 'a loss in the archive of partition ' || partition FROM archive_losses
        UNION ALL SELECT 'the lobby of ' || session_id FROM lobbies WHERE NOT stopped";
    let mut left: Vec<String> = sqlx::query_scalar(rows).fetch_all(&cluster.servers.database).await?;
    left.extend(sandbox_processes().map(|process| format!("a process of {}", process.instance)));
    left.extend(cluster.wolf_host.leftovers().await);
    for shelf in entries(&cluster.disk.path) {
        left.extend(entries(Path::new(&shelf)));
    }
    for partition in 0..PARTITIONS {
        match cluster
            .servers
            .log_stream(partition)
            .await
            .map(|(_, log)| log["state"]["consumer_count"].as_u64())
        {
            Ok(Some(..=LOG_CONSUMERS)) => {}
            other => left.push(format!("consumers of partition {partition}: {other:?}")),
        }
    }
    Ok(left)
}

fn entries(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path().display().to_string())
}

pub async fn record_audit(cluster: &Cluster, history: &History) -> anyhow::Result<()> {
    let select = sqlx::query_as("SELECT at, subject, role, raised_epoch, status FROM audit ORDER BY id");
    for (at, row, role, raised_epoch, status) in select.fetch_all(&cluster.servers.database).await? {
        history.record_at(at, Fact::RowWritten { row, role, raised_epoch, status });
    }
    let select = sqlx::query_as("SELECT DISTINCT name, count FROM audit_counts");
    for (limit, count) in select.fetch_all(&cluster.servers.database).await? {
        history.record(Fact::Held { limit, count });
    }
    Ok(())
}

pub fn record_panics(cluster: &Cluster, history: &History) -> anyhow::Result<()> {
    for name in cluster.replicas.iter().map(|replica| &replica.node.name) {
        let log = fs::read(cluster.dir.join(format!("logs/{name}.log")))?;
        for line in String::from_utf8_lossy(&log).lines().filter(|line| line.contains("panicked at")) {
            history.record(Fact::Broke { what: format!("{name}: {line}") });
        }
    }
    Ok(())
}
