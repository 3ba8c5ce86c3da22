//! What holds for both providers.

use std::time::Duration;

use holdfast_sandbox::conformance::{Outcome, Suite};
use holdfast_sandbox::{Error, Inventory, Observed, PortRange, Spec};

use crate::providers::fixture::{Fixture, on_both_providers, sandbox, snapshot};

on_both_providers!(conforms);
async fn conforms(fixture: Fixture) {
    let http = holdfast_http::plaintext().build().unwrap();
    let report = Suite { provider: &*fixture.provider, counter: &fixture.spec, http: &http }.run().await;
    println!("{report}");
    assert!(report.passed());
    let skipped = report.cases.iter().filter(|case| matches!(case.outcome, Outcome::Skipped(_))).count();
    assert_eq!(skipped, if fixture.podman.is_some() { 0 } else { 2 });
    assert_eq!(fixture.provider.list().await.unwrap(), Inventory::default());
    fixture.sweep_and_expect_nothing_left().await;
}

on_both_providers!(leaves_other_deployments_and_similar_names_alone);
async fn leaves_other_deployments_and_similar_names_alone(fixture: Fixture) {
    let longest = "x-".repeat(50);
    let (name, saved) = (sandbox(&longest), snapshot(&longest));
    let counter = fixture.start(&name, None).await;
    fixture.provider.snapshot(&name, &saved).await.unwrap();
    let before = fixture.provider.list().await.unwrap();
    assert!(before.sandboxes[0].created_at.elapsed().unwrap() < Duration::from_secs(120));

    for deployment in ["tes", "test-sandbox", &longest] {
        let other = fixture.settings.provider(deployment);
        assert_eq!(other.list().await.unwrap(), Inventory::default());
        assert_eq!(other.inspect(&name).await.unwrap(), Observed::Missing);
        assert!(matches!(other.create(&name, &fixture.spec, Some(&saved)).await, Err(Error::NotFound(_))));
        if deployment == longest {
            other.create(&name, &fixture.spec, None).await.unwrap();
            other.snapshot(&name, &saved).await.unwrap();
        }
        other.terminate(&name).await.unwrap();
        other.delete_snapshot(&saved).await.unwrap();
    }
    fixture.provider.terminate(&sandbox("x")).await.unwrap();
    fixture.provider.delete_snapshot(&snapshot("x")).await.unwrap();

    assert_eq!(fixture.provider.list().await.unwrap(), before);
    assert_eq!(counter.next().await.unwrap(), 1);
    fixture.sweep_and_expect_nothing_left().await;
}

on_both_providers!(refuses_what_cannot_run);
async fn refuses_what_cannot_run(fixture: Fixture) {
    let good = Spec { env: [("TOKEN".into(), "hunter2".into())].into(), ..fixture.spec.clone() };
    let mut bad = vec![
        Spec { command: vec!["/no/such/program".into()], ..good.clone() },
        Spec { command: vec!["no-such-program".into()], ..good.clone() },
        Spec { command: vec![], image: None, ..good.clone() },
    ];
    if fixture.spec.image.is_some() {
        bad.extend(
            ["localhost/unknown", "../info?"].map(|image| Spec { image: Some(image.into()), ..good.clone() }),
        );
    }
    for (index, spec) in bad.iter().enumerate() {
        let outcome = fixture.provider.create(&sandbox(&index.to_string()), spec, None).await;
        assert!(
            matches!(&outcome, Err(Error::Invalid(why)) if !why.contains("hunter2")),
            "{spec:?}: {outcome:?}"
        );
    }
    fixture.sweep_and_expect_nothing_left().await;
}

#[tokio::test]
async fn a_process_keeps_its_port_while_it_is_down() {
    keeps_its_port(Fixture::process_with(|config| config.ports = PortRange { first: 11_000, last: 11_000 }))
        .await;
}

#[tokio::test]
async fn a_container_keeps_its_port_while_it_is_down() {
    keeps_its_port(Fixture::container_with(|config, _| config.ports.last = config.ports.first)).await;
}

async fn keeps_its_port(fixture: Fixture) {
    let (first, second) = (sandbox("first"), sandbox("second"));
    fixture.start(&first, None).await.exit().await.unwrap();
    fixture.await_exit(&first).await;

    let refused = fixture.settings.provider("other").create(&second, &fixture.spec, None).await;
    assert!(matches!(refused, Err(Error::Unavailable(_))), "{refused:?}");

    fixture.provider.terminate(&first).await.unwrap();
    assert_eq!(fixture.start(&second, None).await.next().await.unwrap(), 1);
    fixture.sweep_and_expect_nothing_left().await;
}
