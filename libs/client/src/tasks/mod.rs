//! Tasks: the calls, a follower for an answer, and a journal that outlives the program.

mod follow;
mod journal;

use bytes::Bytes;
use holdfast_protocol::{
    EventId, SessionId, TaskId,
    task::{AllTasksQuery, NewAnswer, NewTask, Task, TaskPage, TaskQuery, TurnPage, TurnQuery},
};
use reqwest::{Method, RequestBuilder};

pub use self::{
    follow::{TaskFollower, TaskUpdate},
    journal::{Journal, Recovered},
};
use crate::{
    Client, Error,
    api::{parse, segment},
};

impl Client {
    /// Returns once the task is stored. To survive a crash of this program too, use a [`Journal`].
    pub async fn create_task(&self, session: SessionId, request: &NewTask) -> Result<Task, Error> {
        self.create_task_once(session, request, &EventId::generate()).await
    }

    async fn create_task_once(
        &self,
        session: SessionId,
        request: &NewTask,
        key: &EventId,
    ) -> Result<Task, Error> {
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str()).json(request);
        parse(self.call(Method::POST, &format!("/sessions/{session}/tasks"), build).await?)
    }

    pub async fn task(&self, id: TaskId) -> Result<Task, Error> {
        self.get(&format!("/tasks/{id}"), &()).await
    }

    pub async fn tasks(&self, session: SessionId, query: &TaskQuery) -> Result<TaskPage, Error> {
        self.get(&format!("/sessions/{session}/tasks"), query).await
    }

    /// Those of all the sessions that the token reaches.
    pub async fn all_tasks(&self, query: &AllTasksQuery) -> Result<TaskPage, Error> {
        self.get("/tasks", query).await
    }

    /// Returns the task as it then is, which may be with an earlier outcome.
    pub async fn cancel_task(&self, id: TaskId) -> Result<Task, Error> {
        parse(self.call(Method::POST, &format!("/tasks/{id}/cancel"), |call| call).await?)
    }

    /// Answers the task's `waiting_for`. It fails with `already_answered` only if another answer came first.
    pub async fn answer_input(&self, task: TaskId, input: &str, answer: &NewAnswer) -> Result<Task, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str()).json(answer);
        parse(self.call(Method::POST, &format!("/tasks/{task}/inputs/{}", segment(input)?), build).await?)
    }

    /// The conversation, newest first.
    pub async fn turns(&self, session: SessionId, query: &TurnQuery) -> Result<TurnPage, Error> {
        self.get(&format!("/sessions/{session}/turns"), query).await
    }

    pub async fn artifact(&self, task: TaskId, number: u32) -> Result<Bytes, Error> {
        self.call(Method::GET, &format!("/tasks/{task}/artifacts/{number}"), |call| call).await
    }
}
