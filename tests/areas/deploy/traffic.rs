//! Events, tasks and plain requests that keep coming while the deployment changes.

use std::{sync::Arc, time::Duration};

use holdfast_client::{
    Client, LinkOptions, Update,
    protocol::{
        api::Start,
        task::{NewTask, TaskStatus},
    },
};
use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Api, within};
use tokio::{sync::watch, task::JoinHandle};

const PACE: Duration = Duration::from_millis(100);

pub struct Traffic {
    going: watch::Sender<bool>,
    workers: [JoinHandle<u64>; 3],
}

impl Traffic {
    pub fn start(api: &Api, double: Arc<Double>) -> Self {
        let (going, client) = (watch::Sender::new(true), Client::new([&api.url], &api.token).unwrap());
        let workers = [
            tokio::spawn(events(client.clone(), going.subscribe())),
            tokio::spawn(tasks(client, double, going.subscribe())),
            tokio::spawn(requests(api.url.clone(), going.subscribe())),
        ];
        Self { going, workers }
    }

    /// Fails if anything was lost, repeated or refused.
    pub async fn finish(self) {
        self.going.send_replace(false);
        for worker in self.workers {
            assert!(within("the traffic to end", worker).await.unwrap() > 3);
        }
    }
}

async fn events(client: Client, going: watch::Receiver<bool>) -> u64 {
    let session = client.create_session(&Default::default()).await.unwrap().id;
    let link = || client.link(session, LinkOptions { start: Start::Oldest, ..LinkOptions::default() });
    let (mut writer, mut reader, mut count) = (link(), link(), 0);
    while *going.borrow() {
        writer.writer().publish(&count).await.unwrap();
        for link in [&mut reader, &mut writer] {
            let event = loop {
                match within("an event", link.next()).await.unwrap().unwrap() {
                    Update::Event(event) => break event,
                    Update::Reset(reset) => panic!("{reset:?}"),
                    _ => {}
                }
            };
            assert_eq!(event.data.parse::<u64>().unwrap(), count);
        }
        count += 1;
        tokio::time::sleep(PACE).await;
    }
    count
}

async fn tasks(client: Client, double: Arc<Double>, going: watch::Receiver<bool>) -> u64 {
    let (session, mut count) = (client.create_session(&Default::default()).await.unwrap().id, 0);
    while *going.borrow() {
        let prompt = format!("task {count}.");
        let id = client
            .create_task(session, &NewTask { prompt: prompt.clone(), ..NewTask::default() })
            .await
            .unwrap()
            .state
            .id;
        double.say(&prompt, "half, ");
        // Long enough that whichever runner is stopped is likely to have a task.
        tokio::time::sleep(10 * PACE).await;
        double.say(&prompt, "whole");
        double.finish(&prompt);
        let task = loop {
            match client.task(id).await.unwrap() {
                task if task.ended_at.is_some() => break task,
                _ => tokio::time::sleep(PACE).await,
            }
        };
        assert_eq!((task.state.status, task.output.as_deref()), (TaskStatus::Completed, Some("half, whole")));
        assert_eq!(double.prompts().iter().filter(|run| **run == prompt).count(), 1);
        count += 1;
    }
    count
}

/// These are never retried.
async fn requests(url: String, going: watch::Receiver<bool>) -> u64 {
    let mut count = 0;
    while *going.borrow() {
        let answer = Api::http().get(format!("{url}/healthz")).send().await.unwrap();
        assert_eq!(answer.status(), 200, "{:?}", answer.text().await);
        count += 1;
        tokio::time::sleep(PACE / 2).await;
    }
    count
}
