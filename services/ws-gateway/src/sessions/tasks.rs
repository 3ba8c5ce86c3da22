//! Submitting, reading and cancelling tasks.

use std::path::{Component, Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use holdfast_machines::{
    limits::allows,
    task::{
        self, Input,
        admission::{Place, is_sandbox_lane},
    },
};
use holdfast_protocol::{
    Change, ErrorCode, Name, SessionId, TaskId,
    api::Role,
    messages::TaskNudge,
    task::{
        AllTasksQuery, Budget, MAX_PROMPT_BYTES, MAX_PROMPT_FILE_BYTES, MAX_PROMPT_FILES, NewTask,
        PromptFile, Task, TaskCode, TaskPage, TaskQuery, TaskStatus,
    },
    tenant::Limit,
};
use holdfast_settings::{SandboxAgent, sandbox_lane};
use holdfast_store::{Labels, NewTaskRow, SessionRow, TaskFilter, TaskRow, Tx};

use super::{
    access::{Access, owner_of},
    idempotency::Idempotency,
    lifecycle::not_allowed,
    paging::{cut_page, page_size},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, invalid, no_such, session_ended},
};

const MAX_EXPECTED: usize = 32;
const MAX_PATH_BYTES: usize = 1024;

/// A task that has passed every check but that for room.
pub struct Submission<'a> {
    pub id: TaskId,
    request: &'a NewTask,
    lane: String,
    labels: Labels,
    /// Its transaction has made its session too, which must then be within the limits.
    pub makes_session: bool,
}

impl Gateway {
    pub async fn create_task(
        &self,
        access: Access,
        idempotency: &Idempotency,
        request: NewTask,
    ) -> Result<Task> {
        let session = access.visible()?;
        let submission = self.check_task(Some(session), &request, Labels::new()).await?;
        let mut tx = self.backends.begin().await?;
        if let Some(earlier) = idempotency.earlier(&mut tx, &access.caller, &request, &submission.id).await? {
            drop(tx);
            return self.describe_task_whole(self.task(access.caller, earlier).await?).await;
        }
        let row = self.submit_task(tx, session.id, &access.caller.user, submission).await?;
        Ok(Task { output: Some(String::new()), prompt: Some(request.prompt), ..self.describe_task(row) })
    }

    /// `session` is `None` for a dialect whose sessions have no sandbox.
    pub async fn check_task<'a>(
        &self,
        session: Option<&SessionRow>,
        request: &'a NewTask,
        labels: Labels,
    ) -> Result<Submission<'a>> {
        if request.prompt.trim().is_empty() {
            return Err(Failure::new(ErrorCode::EmptyPrompt, "the prompt is empty"));
        }
        if request.prompt.len() > MAX_PROMPT_BYTES {
            return Err(Failure::new(
                ErrorCode::TooLarge,
                format!("a prompt may be at most {MAX_PROMPT_BYTES} bytes"),
            ));
        }
        if request.artifacts.len() > MAX_EXPECTED || !request.artifacts.iter().all(|path| is_plain_path(path))
        {
            let rule = format!("`artifacts` is at most {MAX_EXPECTED} relative paths with no `..`");
            return Err(Failure::new(ErrorCode::InvalidRequest, rule));
        }
        check_files(&request.files)?;
        let lane = self.lane(session, request.agent.as_ref()).await?;
        match (self.settings().template_of_lane(&lane).and_then(|template| template.agent), &request.model) {
            (None, model) if model.is_some() || request.mode.is_some() => {
                Err(invalid("OpenClaw takes no `model` or `mode`"))
            }
            (Some(SandboxAgent::Opencode), Some(model)) if !model.as_str().contains('/') => {
                Err(invalid("OpenCode's `model` is like PROVIDER/MODEL"))
            }
            _ => Ok(Submission { id: TaskId::generate(), request, lane, labels, makes_session: false }),
        }
    }

    async fn lane(&self, session: Option<&SessionRow>, agent: Option<&Name>) -> Result<String> {
        let settings = self.settings();
        if let (None, Some(session)) = (agent, session.filter(|session| session.has_sandbox)) {
            let template = self.sandbox(session.id).await?.template;
            if settings
                .sandboxes
                .templates
                .get(template.as_str())
                .is_some_and(|template| template.agent.is_some())
            {
                return Ok(sandbox_lane(&template));
            }
        }
        let name = agent.map(Name::as_str).or(settings.default_agent().map(String::as_str));
        name.filter(|name| settings.agents.contains_key(*name)).map(str::to_owned).ok_or_else(|| {
            let why = name.map_or("this session has no agent of its own".into(), |name| {
                format!("there is no agent named {name}")
            });
            let with_agent =
                settings.sandboxes.templates.iter().filter(|(_, template)| template.agent.is_some());
            let (agents, templates) =
                (Vec::from_iter(settings.agents.keys()), Vec::from_iter(with_agent.map(|(name, _)| name)));
            let choices = format!(
                "name one of the agents {agents:?}, or give the session one of the sandboxes {templates:?}"
            );
            Failure::new(ErrorCode::UnknownAgent, format!("{why}; {choices}"))
        })
    }

    /// Stores the task with its place in the queue, and commits `tx`; or refuses it, and stores nothing.
    pub async fn submit_task(
        &self,
        mut tx: Tx,
        session: SessionId,
        from: &Name,
        submission: Submission<'_>,
    ) -> Result<TaskRow> {
        let Submission { id, request, lane, labels, makes_session } = submission;
        self.count_as_costly();
        // Under the session's lock, so that its end either comes first or finds this task.
        let owner = tx
            .session_lock(&[session])
            .await?
            .pop()
            .filter(|row| !row.state.is_over())
            .ok_or_else(session_ended)?;
        self.keys.revocations.tenants.check_stored_bytes(owner_of(&owner))?;
        let policy = self.use_tenant(&mut tx, &owner.tenant).await?;
        if !is_sandbox_lane(&lane) && !allows(policy.agents.as_deref(), &lane) {
            return Err(not_allowed("agent", &lane));
        }
        tx.admission_lock(session, &lane).await?;
        let mut to_run = vec![id];
        if request.interrupt {
            let why = format!("it was interrupted by {id}");
            to_run.extend(tx.task_cancel_all(session, TaskCode::Requested, Some(&why)).await?);
        }
        let state = task::Task::new(
            id,
            self.settings().tasks.limits(request.budget.unwrap_or(Budget::Long)),
            tx.now(),
        );
        tx.task_insert(NewTaskRow {
            session,
            lane: &lane,
            labels: &labels,
            request,
            by: from,
            state: &state,
        })
        .await?;
        tx.emit(
            session,
            Change::TaskCreated {
                id,
                from: from.clone(),
                lane: lane.clone(),
                prompt: request.prompt.clone(),
            },
        );

        let size = self.settings().lane_size(&lane);
        let place = tx.admission_settle(&lane, size.max_active).await?.pop().map(|settled| settled.place);
        let row = tx.task_get_for_update(id).await?.ok_or_else(|| no_such("task"))?;
        tx.limit_check(
            session,
            if makes_session { &[Limit::Sessions, Limit::Tasks] } else { &[Limit::Tasks] },
        )
        .await??;
        if is_sandbox_lane(&lane) {
            tx.limit_check_wake(session).await??;
        }
        // Whoever has most in the queue comes last in it. Those whom this one has pushed further back keep their places.
        if matches!(place, Some(Place::Waiting(position)) if position > size.max_waiting) {
            return Err(Failure::new(
                ErrorCode::QueueFull,
                format!(
                    "{} tasks would wait ahead of this one for {lane}; try again when one has begun",
                    size.max_waiting
                ),
            ));
        }
        tx.commit().await?;
        to_run.into_iter().for_each(|task| self.backends.nudge(TaskNudge { task }));
        Ok(row)
    }

    /// Someone else's task is not found, like one that does not exist.
    pub async fn task(&self, caller: Caller, id: TaskId) -> Result<TaskRow> {
        let row = self.backends.store.task_get(id).await?.ok_or_else(|| no_such("task"))?;
        let allowed =
            Access::check(self, caller, row.session).await.and_then(|access| access.on_record().map(drop));
        allowed
            .map(|()| row)
            .map_err(|failure| if failure.0.code == ErrorCode::NotFound { no_such("task") } else { failure })
    }

    pub async fn list_tasks(&self, access: &Access, query: TaskQuery) -> Result<TaskPage> {
        let (session, limit) = (access.on_record()?.id, page_size(query.limit)?);
        let mut rows = self.backends.store.task_list(session, query.pending, query.after, limit + 1).await?;
        let next = cut_page(&mut rows, limit).map(|row| row.state.id);
        Ok(TaskPage { tasks: rows.into_iter().map(|row| self.describe_task(row)).collect(), next })
    }

    pub async fn list_all_tasks(&self, caller: &Caller, query: AllTasksQuery) -> Result<TaskPage> {
        let is_wanted = |status: &TaskStatus| {
            query.status.is_none_or(|it| it == *status) && !(query.pending && status.is_final())
        };
        let filter = TaskFilter {
            statuses: TaskStatus::ALL.iter().copied().filter(is_wanted).collect(),
            tenant: query.tenant.or_else(|| (caller.role != Role::Admin).then(|| caller.tenant.clone())),
            user: query.user.or_else(|| (caller.role == Role::User).then(|| caller.user.clone())),
        };
        if !caller.may_reach(
            filter.tenant.as_ref().unwrap_or(&caller.tenant),
            filter.user.as_ref().unwrap_or(&caller.user),
        ) {
            return Err(Failure::new(
                ErrorCode::Forbidden,
                "this token cannot list that user's or tenant's tasks",
            ));
        }
        let limit = page_size(query.limit)?;
        let mut rows = self.backends.store.task_list_all(&filter, query.after, limit + 1).await?;
        let next = cut_page(&mut rows, limit).map(|row| row.state.id);
        Ok(TaskPage { tasks: rows.into_iter().map(|row| self.describe_task(row)).collect(), next })
    }

    /// Returns the task as it then is. One that has an outcome keeps it.
    pub async fn cancel_task(&self, id: TaskId) -> Result<TaskRow> {
        let mut tx = self.backends.begin().await?;
        let mut row = tx.task_get_for_update(id).await?.ok_or_else(|| no_such("task"))?;
        tx.task_advance(&mut row, [Input::End(TaskCode::Requested, None)]).await?;
        tx.commit().await?;
        self.backends.nudge(TaskNudge { task: id });
        Ok(row)
    }

    pub async fn describe_task_whole(&self, row: TaskRow) -> Result<Task> {
        let body = self.backends.store.task_get_body(row.state.id).await?;
        Ok(Task { output: Some(body.output), prompt: Some(body.prompt), ..self.describe_task(row) })
    }

    pub fn describe_task(&self, TaskRow { session, lane, state, artifacts, .. }: TaskRow) -> Task {
        let millis = |duration: std::time::Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        Task {
            state: state.describe(),
            session,
            lane,
            budget_ms: millis(state.limits.budget),
            created_at: state.created_at,
            started_at: state.run.as_ref().map(|run| run.started_at),
            ended_at: state.ended_at(),
            poll_after_ms: (!state.status().is_final()).then(|| millis(self.settings().tasks.poll_interval)),
            output: None,
            prompt: None,
            artifacts,
            usage: state.run.and_then(|run| run.progress.usage),
        }
    }
}

fn check_files(files: &[PromptFile]) -> Result<()> {
    let is_word = |word: &str| {
        (1..=127).contains(&word.len())
            && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".+-_".contains(&byte))
    };
    let mut bytes = 0;
    for PromptFile { name, media_type, data } in files {
        if !media_type.split_once('/').is_some_and(|(kind, subtype)| is_word(kind) && is_word(subtype)) {
            return Err(invalid(format!("the `media_type` of {name} must be like image/png")));
        }
        bytes += BASE64_STANDARD
            .decode(data)
            .map_err(|_| invalid(format!("the `data` of {name} is not base64")))?
            .len();
    }
    if files.len() > MAX_PROMPT_FILES || bytes > MAX_PROMPT_FILE_BYTES {
        let rule = format!(
            "a prompt may have at most {MAX_PROMPT_FILES} files, of {MAX_PROMPT_FILE_BYTES} bytes in all"
        );
        return Err(Failure::new(ErrorCode::TooLarge, rule));
    }
    Ok(())
}

fn is_plain_path(path: &str) -> bool {
    (1..=MAX_PATH_BYTES).contains(&path.len())
        && !path.contains(char::is_control)
        && Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))
}
