//! Several container engines in one deployment.

use futures_util::future::join_all;
use holdfast_provider_container::ContainerProvider;
use holdfast_sandbox::Provider;
use holdfast_tests::{Counter, Stack, peers::Podman, text};

use super::rig::{sandbox, session};
use crate::sandboxes::sweeper::{deployment, sweep};

async fn is_on(podman: &Podman, counter: &Counter) -> bool {
    podman.run(&["ps", "--format={{.Names}}"]).unwrap().contains(&text(&counter.state().await["sandbox_id"]))
}

mod long {
    use super::*;

    #[tokio::test]
    async fn a_container_goes_to_the_least_loaded_engine_that_answers_and_stays_there() {
        let (first, mut second) = (Podman::start().unwrap(), Podman::start().unwrap());
        let engine = |name: &str, podman: &Podman| {
            let (socket, ports) = (podman.socket(), podman.config().ports);
            format!(
                "[sandboxes.container{name}]\nsocket = {socket:?}\nports = [{}, {}]\n",
                ports.first, ports.last
            )
        };
        let template = format!(
            "[sandboxes.templates.web]\nprovider = 'container'\nimage = '{}'\nports.web = 8080\nmethods = ['filesystem']",
            Podman::COUNTER_IMAGE
        );
        // The first is written as a deployment with only one would have it.
        let stack =
            Stack::start(1, &[engine("", &first), engine(".engines.second", &second), template].concat())
                .await;

        let pair = join_all([(); 2].map(|()| session(&stack, "web"))).await;
        let (stays, sleeps) =
            if is_on(&first, &pair[0]).await { (&pair[0], &pair[1]) } else { (&pair[1], &pair[0]) };
        assert!(is_on(&first, stays).await && is_on(&second, sleeps).await);

        // With its only sandbox asleep, the second is the less loaded; but it is down.
        sleeps.ask("pause").await.ok();
        second.kill().unwrap();
        assert!(is_on(&first, &session(&stack, "web").await).await);
        assert_eq!(sleeps.get("next").await.refusal(), (503, "sandbox_failed"));
        second.serve(|_| {}).unwrap();
        assert!(is_on(&second, &session(&stack, "web").await).await);
        assert_eq!(sleeps.read("note").await, "kept");
        assert!(is_on(&second, sleeps).await);

        assert_eq!(sweep(&stack, true).await, [""; 0]);
        let provider =
            ContainerProvider::new(deployment(&stack).await.parse().unwrap(), second.config()).unwrap();
        provider.create(&sandbox("leak"), &Podman::counter(), None).await.unwrap();
        assert_eq!(sweep(&stack, false).await, ["remove_sandbox leak"]);
    }
}
