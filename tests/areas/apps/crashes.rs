//! Holdfast's own processes die.

use super::{PATIENT, QUICK, Rig, network::Flow};

/// Each kill comes with a webhook on its way, or a deadline pending. The webhook still arrives.
#[tokio::test]
async fn app_lifecycle_is_killed_in_each_state_and_one_instance_is_left() {
    let mut rig =
        Rig::new(&format!("{QUICK}\napps.webhook_timeout = '1s'\napps.connection_timeout = '30s'")).await;
    let kill_with_webhook_held = async |rig: &Rig, sent_before: usize, status: &str| {
        rig.webhooks.has_had(sent_before + 1).await;
        assert_eq!(rig.app().await["status"], status);
        rig.stack.without("app-lifecycle", async { rig.webhooks.set(Flow::Open) }).await;
    };

    rig.webhooks.set(Flow::Held);
    rig.ask("start").await;
    kill_with_webhook_held(&rig, 0, "connecting").await;
    rig.one_instance().await;

    rig.stack.crash("app-lifecycle", 0).await;
    rig.one_instance().await;

    let Rig { stack, echo, phone, .. } = &mut rig;
    let in_grace = async {
        echo.kill().await;
        phone.until(|frame| frame["userSession"]["reconnectingApps"][0].is_string()).await;
        echo.start_again().await;
    };
    stack.without("app-lifecycle", in_grace).await;
    rig.one_instance().await;

    rig.webhooks.set(Flow::Held);
    let sent = rig.webhooks.arrived();
    rig.echo.kill().await;
    rig.echo.start_again().await;
    kill_with_webhook_held(&rig, sent, "resurrecting").await;
    rig.one_instance().await;

    rig.webhooks.set(Flow::Held);
    rig.ask("stop").await;
    rig.stack.without("app-lifecycle", async { rig.webhooks.set(Flow::Open) }).await;
    rig.app_is("disconnected").await;
    holdfast_tests::until("the app's link to close", async || rig.links.open() == 0).await;

    rig.stack.without("app-lifecycle", rig.ask("start")).await;
    rig.one_instance().await;
}

#[tokio::test]
async fn a_webhook_that_died_with_its_sender_is_sent_again() {
    let mut rig = Rig::new("apps.webhook_timeout = '3s'\napps.connection_timeout = '1h'").await;
    rig.webhooks.set(Flow::Held);
    rig.ask("start").await;
    rig.webhooks.has_had(1).await;
    rig.stack.without("app-lifecycle", async { rig.webhooks.set(Flow::Refused) }).await;
    rig.webhooks.set(Flow::Open);
    assert_eq!(rig.one_instance().await, "1");
}

#[tokio::test]
async fn a_gateway_that_is_stopped_or_killed_resumes_the_app_with_no_new_session() {
    let mut rig = Rig::running(PATIENT).await;
    for signal in [holdfast_tests::Signal::TERM, holdfast_tests::Signal::KILL] {
        // The SDK's few retries must not depend on how fast this machine restarts a process.
        rig.links.set(Flow::Held);
        let (before, gateway) = (rig.app().await["link"].clone(), rig.stack.pids("ws-gateway")[0]);
        holdfast_tests::signal(gateway, signal);
        rig.stack.recovered("ws-gateway", gateway).await;
        rig.links.set(Flow::Open);
        rig.app_where("a new link", |app| app["link"].is_string() && app["link"] != before).await;
        assert_eq!(rig.one_instance().await, "1");
    }
    assert_eq!((rig.webhooks.arrived(), rig.echo.said("stop").len()), (1, 0));
}

#[tokio::test]
async fn an_app_that_dies_together_with_its_gateway_is_resurrected() {
    let mut rig = Rig::running(&format!("{QUICK}\nredis.lease = '1s'")).await;
    rig.echo.process.signal(holdfast_tests::Signal::STOP);
    rig.stack.crash("ws-gateway", 0).await;
    rig.echo.kill().await;
    rig.echo.start_again().await;
    rig.story("app_resurrection_success").await;
    assert_eq!(rig.one_instance().await, "1");
}
