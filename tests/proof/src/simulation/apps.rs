//! An app whose server crashes and refuses, behind webhooks and reports that are lost, late or repeated.

use anyhow::{Result, ensure};
use holdfast_machines::app::{Answer, Attachment, Effect, Input, Order, Policy, State, Webhook};
use holdfast_protocol::{
    GatewayId, LinkId, Timestamp,
    app::{AppReason, AppStatus},
};

use super::{Net, Sim, secs};

#[derive(Clone, Debug)]
enum Message {
    ToApp(Webhook),
    ToHoldfast(Input),
}

struct Scene {
    policy: Policy,
    state: State,
    net: Net<Message>,
    links_made: u128,
    /// Those that Holdfast has let in, and whose instance still runs.
    live: Vec<LinkId>,
    is_wanted: bool,
    /// The webhook that has no answer yet, until the clock has passed its timeout.
    unanswered: Option<(u64, Timestamp)>,
}

pub fn play(sim: &mut Sim) -> Result<()> {
    let policy = Policy {
        webhook_timeout: secs(5),
        connection_timeout: secs(7),
        grace: secs(5),
        auto_restart: true,
        restart_delay: secs(1),
        retry_after: vec![secs(2), secs(10), secs(30)],
        max_resurrections: 5,
        crash_loop_window: secs(60),
        user_grace: secs(20),
    };
    let (state, net) = (State::new("app".parse()?), Net::new());
    let mut scene =
        Scene { policy, state, net, links_made: 0, live: Vec::new(), is_wanted: true, unanswered: None };
    scene.handle(sim, Input::Start)?;
    while !sim.is_calm() || !scene.net.is_empty() || scene.state.due_at().is_some() {
        sim.step(1)?;
        match sim.below(3) {
            _ if sim.mishap(15) => {
                let (here, away) = (Input::User { present: true }, Input::User { present: false });
                let input =
                    sim.pick(&[Input::Start, Input::Start, Input::Stop(AppReason::Stopped), here, away]);
                scene.handle(sim, input)?;
            }
            _ if sim.mishap(15) => scene.crash(),
            // The SDK reconnects by itself, at times long after it was given up on.
            _ if sim.mishap(30) => scene.dial(sim, 0),
            _ if sim.is_calm() && scene.state.is_user_away() => {
                scene.handle(sim, Input::User { present: true })?
            }
            0 if scene.state.due_at().is_some_and(|due| due <= sim.clock()) => {
                scene.handle(sim, Input::Due { user_seen: false })?;
            }
            _ => scene.receive(sim)?,
        }
    }

    let app = scene.state.describe();
    ensure!(
        scene.live == Vec::from_iter(app.link),
        "{:?} are live, and the record has {:?}",
        scene.live,
        app.link
    );
    let was_given_up = app.status == AppStatus::Disconnected && app.reason != AppReason::Stopped;
    ensure!(
        scene.is_wanted == (app.status == AppStatus::Running || was_given_up),
        "it came to rest as {app:?}"
    );
    Ok(())
}

impl Scene {
    fn crash(&mut self) {
        self.live.drain(..).for_each(|link| self.net.send(Message::ToHoldfast(Input::LinkLost(link))));
    }

    fn dial(&mut self, sim: &mut Sim, generation: u32) {
        self.links_made += 1;
        let (link, gateway) = (LinkId::from_u128(self.links_made), GatewayId::from_u128(1));
        self.net.send_or_lose(
            sim,
            Message::ToHoldfast(Input::Connected(Attachment { link, gateway, generation })),
        );
    }

    fn receive(&mut self, sim: &mut Sim) -> Result<()> {
        match self.net.receive(sim) {
            None => {}
            Some(Message::ToHoldfast(input)) => self.handle(sim, input)?,
            Some(Message::ToApp(Webhook { number, order })) => {
                let failures =
                    [Answer::TimedOut, Answer::Unreachable("no".into()), Answer::Refused("no".into())];
                let answer = if sim.mishap(4) { sim.pick(&failures) } else { Answer::Accepted };
                match order {
                    _ if matches!(answer, Answer::Unreachable(_)) => {}
                    Order::Start { generation } => self.dial(sim, generation),
                    Order::Stop(_) => self.crash(),
                }
                self.net.send_or_lose(sim, Message::ToHoldfast(Input::Answered { webhook: number, answer }));
            }
        }
        Ok(())
    }

    fn handle(&mut self, sim: &mut Sim, input: Input) -> Result<()> {
        let (before, now) = (self.state.describe(), sim.clock());
        let effects = self.state.handle(input.clone(), &self.policy, now);
        let after = self.state.describe();
        sim.note(&(&input, after.status, after.reason, after.link));

        self.unanswered.take_if(|(_, timeout)| *timeout <= now);
        match input {
            Input::Start | Input::Stop(_) => self.is_wanted = input == Input::Start,
            Input::Answered { webhook, .. } => {
                self.unanswered.take_if(|(number, _)| *number == webhook);
            }
            Input::LinkLost(link) if before.link != Some(link) => {
                ensure!(after == before, "the loss of a replaced link changed the app");
            }
            Input::Connected(new) if after.link == Some(new.link) && before.link != after.link => {
                self.live.push(new.link)
            }
            _ => {}
        }
        // A gateway closes a link when the log says that it is no longer the app's.
        if effects.iter().any(|effect| matches!(effect, Effect::Announce(_))) {
            ensure!(
                after.revision >= before.revision + u64::from(after != before),
                "a change kept its revision"
            );
            for link in self.live.extract_if(.., |link| Some(*link) != after.link) {
                self.net.send(Message::ToHoldfast(Input::LinkLost(link)));
            }
        }
        ensure!(self.live.len() <= 1, "two live instances");
        let is_off = matches!(after.status, AppStatus::Stopping | AppStatus::Disconnected);
        ensure!(self.is_wanted || is_off, "an app that was stopped is {}", after.status);

        for effect in effects {
            let Effect::Send(webhook) = effect else { continue };
            let earlier = self.unanswered.replace((webhook.number, now + self.policy.webhook_timeout));
            ensure!(earlier.is_none(), "webhooks overlap");
            self.net.send_or_lose(sim, Message::ToApp(webhook));
        }
        Ok(())
    }
}
