//! Wrong credentials, templates and settings.

use holdfast_sandbox::{Error, Observed, Spec};
use holdfast_tests::peers::Clouds;

use super::{
    doctor::verdict,
    rig::{Rig, contents, on_both_clouds, sandbox, snapshot},
};

on_both_clouds!(a_bad_key_or_an_unknown_template_is_named_and_loses_nothing);
async fn a_bad_key_or_an_unknown_template_is_named_and_loses_nothing(rig: Rig) {
    let (name, heir, saved) = (sandbox("a"), sandbox("b"), snapshot("a"));
    rig.start(&name).await;
    rig.provider.snapshot(&name, &saved).await.unwrap();
    rig.sleep(&name).await.unwrap();

    // To another account's key, the cloud says that all of it is gone.
    for key in ["mistyped", "theirs-1"] {
        let provider = rig.other(key, "");
        for error in [
            provider.resume(&name).await.unwrap_err(),
            provider.inspect(&name).await.unwrap_err(),
            provider.create(&heir, &rig.spec, Some(&saved)).await.unwrap_err(),
        ] {
            let section = format!("sandboxes.{}", rig.cloud);
            assert!(matches!(&error, Error::Denied(why) if why.contains(&section)), "{error}");
            assert!(!format!("{error} {provider:?}").contains(Clouds::SECRET), "{error} {provider:?}");
        }
    }

    let unknown = Spec { image: Some("im-nonesuch".into()), ..rig.spec.clone() };
    let refused = rig.provider.create(&sandbox("c"), &unknown, None).await;
    assert!(matches!(&refused, Err(Error::Invalid(why)) if why.contains("im-nonesuch")), "{refused:?}");

    // A new key of the same account takes over, and is then believed.
    let rotated = rig.other("ours-2", "");
    assert_eq!(contents(&rig.reach(rotated.resume(&name).await).await).await, (2, "kept".into()));
    let copy = rig.reach(rotated.create(&heir, &unknown, Some(&saved)).await).await;
    assert_eq!(contents(&copy).await, (1, "kept".into()));
    rotated.terminate(&name).await.unwrap();
    assert_eq!(rotated.inspect(&name).await, Ok(Observed::Missing));
}

#[tokio::test]
async fn bad_settings_are_named_before_anything_is_dialled() {
    let template = "sandboxes.templates.t = { provider = 'e2b', image = 'i', command = ['c'] }";
    for (settings, expected) in [
        (template, "sandboxes.e2b.url: not set"),
        (
            &format!("{template}\nsandboxes.e2b.url = 'https://127.0.0.1:1'"),
            "HOLDFAST_SANDBOXES__E2B__API_KEY",
        ),
        ("sandboxes.e2b.url = 'http://127.0.0.1:1'", "sandboxes.e2b.url: must be an https URL"),
        ("sandboxes.modal.max_run = '25h'", "sandboxes.modal.max_run: must be from 1s to 24h"),
        ("sandboxes.tls.ca_file = 'holdfast.toml'", "sandboxes.tls.ca_file: it has no PEM certificate"),
        (&template.replace("image = 'i', ", ""), "t.image: the e2b provider needs one"),
        (&template.replace("'i'", "'i', cpus = 2.0"), "limits are part of its template"),
        (&template.replace("'e2b'", "'modal', methods = ['pause']"), "Modal keeps memory with"),
        ("sandboxes.container.engines.a.weight = 2", "sandboxes.container.engines.a.socket: not set"),
        ("", "no template has provider"),
    ] {
        let (passed, said) = verdict("e2b", settings).await;
        assert!(!passed && said.contains(expected), "{settings}: {said}");
    }
}
