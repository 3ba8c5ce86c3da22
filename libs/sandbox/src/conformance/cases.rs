use std::fmt::Debug;

use anyhow::{Result, ensure};
use futures_util::future::BoxFuture;
use tokio::try_join;

use super::case::{Case, expect, expect_answer, expect_not_found};
use crate::{Error, Method, Observed};

type Check = for<'a> fn(&'a Case<'a>) -> BoxFuture<'a, Result<()>>;

macro_rules! cases {
    ($($check:ident),* $(,)?) => {
        pub const ALL: &[(&str, Check)] = &[$((stringify!($check), |case| Box::pin($check(case)))),*];
    };
}

cases![
    repeated_calls_change_nothing,
    what_is_missing_is_never_made_blank,
    pause_keeps_memory,
    memory_snapshots_survive_five_cycles,
    a_checkpoint_survives_a_late_restart_and_is_restored_only_once,
    halting_keeps_the_files,
    an_exited_sandbox_keeps_its_files,
    filesystem_snapshots_are_faithful,
    a_sandbox_outlives_its_snapshot,
    rivals_agree,
];

async fn repeated_calls_change_nothing(case: &Case<'_>) -> Result<()> {
    let (provider, name) = (case.provider, case.sandbox("a")?);
    let mut spec = case.spec.clone();
    spec.env.insert("GREETING".into(), "a b=$c\n'd'".into());
    let endpoints = provider.create(&name, &spec, None).await?;
    let counter = case.connect(&endpoints).await?;
    expect_answer(&counter, "env/GREETING", Some("a b=$c\n'd'")).await?;
    expect("the count", counter.next().await?, 1)?;

    expect("a second create", &provider.create(&name, &spec, None).await?, &endpoints)?;
    expect("a needless resume", &provider.resume(&name).await?, &endpoints)?;
    expect("a needless restart", &provider.restart(&name).await?, &endpoints)?;
    case.expect_state(&name, Observed::Running(endpoints)).await?;
    expect("the count", counter.next().await?, 2)?;
    expect("the list", case.listed().await?, (vec![name.clone()], vec![]))?;

    provider.terminate(&name).await?;
    provider.terminate(&name).await?;
    ensure!(counter.next().await.is_err(), "a terminated sandbox still answers");
    case.expect_state(&name, Observed::Missing).await
}

async fn what_is_missing_is_never_made_blank(case: &Case<'_>) -> Result<()> {
    let (provider, name, snapshot) = (case.provider, case.sandbox("a")?, case.snapshot("a")?);
    expect_not_found("create", provider.create(&name, case.spec, Some(&snapshot)).await)?;
    let checkpointed = provider.checkpoint(&name).await;
    if provider.capabilities().offers(Method::Memory) {
        expect_not_found("checkpoint", checkpointed)?;
    }
    if provider.capabilities().offers(Method::Pause) {
        expect_not_found("freeze", provider.freeze(&name).await)?;
    }
    expect_not_found("resume", provider.resume(&name).await)?;
    expect_not_found("restart", provider.restart(&name).await)?;
    expect_not_found("snapshot", provider.snapshot(&name, &snapshot).await)?;
    expect("has_snapshot", provider.has_snapshot(&snapshot).await?, false)?;
    expect("the list", case.listed().await?, Default::default())?;
    provider.delete_snapshot(&snapshot).await?;
    case.expect_state(&name, Observed::Missing).await
}

async fn pause_keeps_memory(case: &Case<'_>) -> Result<()> {
    let (provider, (name, mut counter)) = (case.provider, case.start("a", None).await?);
    for count in 1..=5 {
        expect("the count", counter.next().await?, count)?;
        case.freeze_if_offered(&name).await?;
        provider.freeze(&name).await?;
        case.expect_state(&name, Observed::Frozen).await?;
        counter = case.connect(&provider.resume(&name).await?).await?;
    }
    expect("the count", counter.next().await?, 6)?;

    provider.freeze(&name).await?;
    provider.snapshot(&name, &case.snapshot("a")?).await?;
    ensure!(
        provider.create(&name, case.spec, None).await.is_err(),
        "a late create passed a frozen sandbox off as new"
    );
    case.expect_state(&name, Observed::Frozen).await
}

async fn memory_snapshots_survive_five_cycles(case: &Case<'_>) -> Result<()> {
    let (provider, (name, mut counter)) = (case.provider, case.start("a", None).await?);
    for count in 1..=5 {
        expect("the count", counter.next().await?, count)?;
        counter.put("files/note", &count.to_string()).await?;
        if count == 3 {
            case.freeze_if_offered(&name).await?;
        }
        case.checkpoint(&name).await?;
        case.checkpoint(&name).await?;
        if count == 4 {
            provider.snapshot(&name, &case.snapshot("a")?).await?;
        }
        case.expect_state(&name, Observed::Checkpointed).await?;
        counter = case.connect(&provider.resume(&name).await?).await?;
        expect_answer(&counter, "files/note", Some(&count.to_string())).await?;
    }
    expect("the count", counter.next().await?, 6)?;

    let (_, copy) = case.start("b", Some(&case.snapshot("a")?)).await?;
    expect_answer(&copy, "files/note", Some("4")).await
}

async fn a_checkpoint_survives_a_late_restart_and_is_restored_only_once(case: &Case<'_>) -> Result<()> {
    let (provider, (name, counter)) = (case.provider, case.start("a", None).await?);
    counter.next().await?;
    case.checkpoint(&name).await?;

    ensure!(provider.restart(&name).await.is_err(), "a checkpointed sandbox was restarted");
    let counter = case.connect(&provider.resume(&name).await?).await?;
    expect("the count", counter.next().await?, 2)?;
    case.exit(&name, &counter).await?;
    ensure!(provider.resume(&name).await.is_err(), "a stale checkpoint was restored");
    Ok(())
}

async fn halting_keeps_the_files(case: &Case<'_>) -> Result<()> {
    let (provider, (name, counter)) = (case.provider, case.start("a", None).await?);
    counter.put("files/note", "kept").await?;
    case.freeze_if_offered(&name).await?;
    for _ in 0..2 {
        provider.halt(&name).await?;
        case.expect_state(&name, Observed::Exited).await?;
    }
    expect_answer(&case.connect(&provider.restart(&name).await?).await?, "files/note", Some("kept")).await
}

async fn an_exited_sandbox_keeps_its_files(case: &Case<'_>) -> Result<()> {
    let (provider, (name, counter)) = (case.provider, case.start("a", None).await?);
    counter.next().await?;
    counter.put("files/note", "kept").await?;
    case.exit(&name, &counter).await?;

    let resumed = provider.resume(&name).await;
    ensure!(matches!(resumed, Err(Error::Failed(_))), "resuming an exited sandbox gave {resumed:?}");
    case.freeze_if_offered(&name).await?;
    provider.snapshot(&name, &case.snapshot("a")?).await?;
    case.expect_state(&name, Observed::Exited).await?;

    let restarted = case.connect(&provider.restart(&name).await?).await?;
    let (_, copy) = case.start("b", Some(&case.snapshot("a")?)).await?;
    for counter in [restarted, copy] {
        expect("the count", counter.next().await?, 1)?;
        expect_answer(&counter, "files/note", Some("kept")).await?;
    }
    Ok(())
}

async fn filesystem_snapshots_are_faithful(case: &Case<'_>) -> Result<()> {
    const TREE: [(&str, &str); 9] = [
        ("files/note", "before"),
        ("files/~/.profile", "in home"),
        ("files/deep/er/run", "#!/bin/sh"),
        ("modes/deep/er/run", "751"),
        ("modes/deep/er", "555"),
        ("modes/empty", "750"),
        ("links/near", "deep/er/run"),
        ("links/root", "/"),
        ("links/outside", "../../../nowhere"),
    ];
    let (provider, (name, counter), snapshot) =
        (case.provider, case.start("a", None).await?, case.snapshot("a")?);
    counter.next().await?;
    counter.put("folders/deep/er", "").await?;
    counter.put("folders/empty", "").await?;
    for (path, value) in TREE {
        counter.put(path, value).await?;
    }

    provider.snapshot(&name, &snapshot).await?;
    expect("the count after a snapshot", counter.next().await?, 2)?;
    counter.put("files/note", "after").await?;
    provider.snapshot(&name, &snapshot).await?;
    provider.terminate(&name).await?;
    provider.snapshot(&name, &snapshot).await?;
    expect("has_snapshot", provider.has_snapshot(&snapshot).await?, true)?;
    expect("the list", case.listed().await?, (vec![], vec![snapshot.clone()]))?;

    // The second copy shows that the first one's writes did not reach the snapshot.
    for copy in ["b", "c"] {
        let (_, counter) = case.start(copy, Some(&snapshot)).await?;
        expect("the count of a copy", counter.next().await?, 1)?;
        for (path, value) in TREE {
            expect_answer(&counter, path, Some(value)).await?;
        }
        counter.put("files/note", "changed in a copy").await?;
    }
    Ok(())
}

async fn a_sandbox_outlives_its_snapshot(case: &Case<'_>) -> Result<()> {
    let (provider, (first, counter), snapshot) =
        (case.provider, case.start("a", None).await?, case.snapshot("a")?);
    counter.put("files/note", "kept").await?;
    provider.snapshot(&first, &snapshot).await?;
    provider.terminate(&first).await?;
    let (second, counter) = case.start("b", Some(&snapshot)).await?;
    counter.next().await?;

    provider.delete_snapshot(&snapshot).await?;
    expect("has_snapshot", provider.has_snapshot(&snapshot).await?, false)?;
    provider.create(&second, case.spec, Some(&snapshot)).await?;
    expect("the list", case.listed().await?, (vec![second.clone()], vec![]))?;
    expect("the count", counter.next().await?, 2)?;
    expect_answer(&counter, "files/note", Some("kept")).await?;

    // So does a later snapshot, which a provider may keep as changes to the first.
    let (later, mut spec) = (case.snapshot("b")?, case.spec.clone());
    provider.snapshot(&second, &later).await?;
    provider.terminate(&second).await?;
    spec.env.insert("GREETING".into(), "today's".into());
    let counter = case.connect(&provider.create(&case.sandbox("c")?, &spec, Some(&later)).await?).await?;
    expect_answer(&counter, "env/GREETING", Some("today's")).await?;
    expect_answer(&counter, "files/note", Some("kept")).await
}

async fn rivals_agree(case: &Case<'_>) -> Result<()> {
    async fn twice<T: PartialEq + Debug, Call>(what: &str, call: impl Fn() -> Call) -> Result<T>
    where
        Call: Future<Output = crate::Result<T>>,
    {
        let (first, second) =
            try_join!(call(), call()).map_err(|error| anyhow::Error::new(error).context(what.to_owned()))?;
        expect(what, &first, &second)?;
        Ok(first)
    }

    let (provider, snapshot) = (case.provider, case.snapshot("a")?);
    let (name, copy) = (case.sandbox("a")?, case.sandbox("b")?);
    let counter = case.connect(&twice("create", || provider.create(&name, case.spec, None)).await?).await?;
    counter.next().await?;
    counter.put("files/note", "kept").await?;
    twice("freeze", || case.freeze_if_offered(&name)).await?;
    twice("resume from a pause", || provider.resume(&name)).await?;
    if provider.capabilities().offers(Method::Memory) {
        twice("checkpoint", || provider.checkpoint(&name)).await?;
    }
    let counter = case.connect(&twice("resume", || provider.resume(&name)).await?).await?;
    twice("snapshot", || provider.snapshot(&name, &snapshot)).await?;
    expect("the count", counter.next().await?, 2)?;
    case.exit(&name, &counter).await?;
    case.connect(&twice("restart", || provider.restart(&name)).await?).await?;
    twice("terminate", || provider.terminate(&name)).await?;

    let endpoints =
        twice("create from a snapshot", || provider.create(&copy, case.spec, Some(&snapshot))).await?;
    twice("delete_snapshot", || provider.delete_snapshot(&snapshot)).await?;
    expect_answer(&case.connect(&endpoints).await?, "files/note", Some("kept")).await?;
    expect("the list", case.listed().await?, (vec![copy], vec![]))
}
