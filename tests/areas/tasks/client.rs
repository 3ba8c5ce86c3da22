use std::time::Duration;

use holdfast_client::{Client, Recovered, protocol::task::NewTask};

use super::{agent_has, with_double};

#[tokio::test]
async fn the_journal_recovers_each_task_once_wherever_its_program_died() {
    let (double, stack, ann) = with_double("").await;
    let folder = stack.scratch("journal");
    let request = |prompt: &str| NewTask { prompt: prompt.into(), ..NewTask::default() };
    let session = async || ann.new_session().await.parse().unwrap();
    let journal = || stack.client(&ann, 0).journal(&folder);

    let acknowledged =
        journal().create_task(session().await, request("acknowledged")).await.unwrap().state.id;
    assert!(journal().create_task(session().await, request("")).await.is_err());
    let offline = Client::new(["http://127.0.0.1:1"], &ann.token)
        .unwrap()
        .with_patience(Duration::ZERO)
        .journal(&folder);
    assert!(offline.create_task(session().await, request("never sent")).await.is_err());
    assert!(offline.recover().await.is_err());

    // The second time, the folder is as it would be had the program died before it noted the answer.
    let files: Vec<_> = std::fs::read_dir(&folder)
        .unwrap()
        .map(|file| file.unwrap().path())
        .map(|path| (std::fs::read(&path).unwrap(), path))
        .collect();
    let recover = async || -> Vec<_> {
        let id = |found| if let Recovered::Task(task) = found { task.state.id } else { panic!("{found:?}") };
        journal().recover().await.unwrap().into_iter().map(id).collect()
    };
    let recovered = recover().await;
    files.iter().for_each(|(content, path)| std::fs::write(path, content).unwrap());
    assert_eq!((recover().await, recovered.len(), recovered[0]), (recovered.clone(), 2, acknowledged));

    agent_has(&double, "never sent").await;
    journal().forget(acknowledged).await.unwrap();
    assert_eq!(recover().await, recovered[1..]);
    assert_eq!(double.prompts().iter().filter(|prompt| *prompt == "never sent").count(), 1);
}
