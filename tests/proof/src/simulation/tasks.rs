//! One lane, runners that crash and are taken over, an agent whose reports come in any order, and users who answer and pause.

use anyhow::{Result, ensure};
use holdfast_machines::shares::Owner;
use holdfast_machines::task::{
    Ask, Claim, Duty, Input, Limits, Rule, Task,
    admission::{Entry, Place, Rotation},
    text,
};
use holdfast_protocol::{
    Change, TaskId, Timestamp,
    task::{Answer, InputKind, SettledBy, TaskCode, TaskStatus},
};

use super::{Net, Sim, secs};

const ANSWER: [&str; 4] = ["", "Grü", "Grüße, ", "Grüße, 世界"];
const LIMITS: Limits =
    Limits { queue_wait: secs(90), budget: secs(90), silence: secs(45), user_wait: secs(60) };
/// The agent goes no further than this without an answer.
const ASKS_AT: usize = 1;
const MAX_ACTIVE: u32 = 2;
const MAX_TASKS: usize = 4;

#[derive(Clone, Copy, Debug)]
struct Report {
    task: usize,
    /// Of the runner whose connection it came on.
    epoch: u32,
    progress: usize,
}

struct Row {
    state: Task,
    session: usize,
    epoch: u32,
    taken_at: Timestamp,
    output: String,
    outcomes_logged: usize,
    /// At the agent: how far it has come, as an index into [`ANSWER`].
    progress: Option<usize>,
    is_aborted: bool,
    /// The answer that the agent has had.
    answer: Option<Answer>,
    answers_logged: Vec<Answer>,
}

struct Scene {
    rows: Vec<Row>,
    rotation: Rotation,
    reports: Net<Report>,
}

pub fn play(sim: &mut Sim) -> Result<()> {
    let mut scene = Scene { rows: Vec::new(), rotation: Rotation::default(), reports: Net::new() };
    while !sim.is_calm() || scene.rows.iter().any(|row| !row.state.is_released()) {
        sim.step(3)?;
        if scene.rows.is_empty() || (scene.rows.len() < MAX_TASKS && sim.mishap(12)) {
            scene.submit(sim)?;
        }
        let task = sim.below(scene.rows.len());
        match sim.below(3) {
            _ if sim.mishap(60) => scene.store(sim, task, Input::End(TaskCode::Requested, None))?,
            _ if sim.mishap(15) => {
                let row = &mut scene.rows[task];
                (row.epoch, row.taken_at) = (row.epoch + 1, sim.clock());
            }
            _ if sim.mishap(30) => scene.store(sim, task, Input::Pause)?,
            _ if sim.below(12) == 0 => scene.store(sim, task, Input::Resume)?,
            _ if sim.below(12) == 0 => {
                let answer =
                    Answer { text: Some(sim.below(1000).to_string()), ..Answer::none(SettledBy::User) };
                scene.store(sim, task, Input::Answer(answer))?;
            }
            0 => scene.receive(sim)?,
            _ => scene.run(sim, task)?,
        }
    }
    ensure!(scene.rows.iter().all(|row| row.outcomes_logged == 1), "a task left with no outcome");
    Ok(())
}

impl Scene {
    fn submit(&mut self, sim: &mut Sim) -> Result<()> {
        let state = Task::new(TaskId::from_u128(self.rows.len() as u128), LIMITS, sim.clock());
        let (epoch, output, outcomes_logged, progress, is_aborted, answer, answers_logged) =
            Default::default();
        let (session, taken_at) = (sim.below(3), sim.clock());
        self.rows.push(Row {
            state,
            session,
            epoch,
            taken_at,
            output,
            outcomes_logged,
            progress,
            is_aborted,
            answer,
            answers_logged,
        });
        self.admit(sim)
    }

    fn admit(&mut self, sim: &mut Sim) -> Result<()> {
        let unreleased =
            Vec::from_iter((0..self.rows.len()).filter(|&task| !self.rows[task].state.is_released()));
        let lane = Vec::from_iter(
            unreleased.iter().copied().filter(|&task| self.rows[task].state.claim() != Claim::GivenUp),
        );
        let entry = |&task: &usize| Entry {
            active: self.rows[task].state.claim() == Claim::Held,
            first_of_session: unreleased
                .iter()
                .all(|&it| it >= task || self.rows[it].session != self.rows[task].session),
            owner: Owner { tenant: 1, user: self.rows[task].session as u64 },
            weight: 1,
        };
        let entries = Vec::from_iter(lane.iter().map(entry));
        for ((&task, place), entry) in
            lane.iter().zip(self.rotation.places(&entries, MAX_ACTIVE)).zip(entries)
        {
            let is_follow_up = !entry.first_of_session;
            let input = if let Place::Waiting(position) = place {
                Input::Wait { position, is_follow_up }
            } else {
                Input::Admit
            };
            self.store(sim, task, input)?;
        }
        let mut begun =
            Vec::from_iter(unreleased.iter().map(|&it| &self.rows[it]).filter(|it| it.state.run.is_some()));
        let placed = begun.iter().filter(|it| it.state.claim() == Claim::Held).count();
        ensure!(placed <= MAX_ACTIVE as usize, "the lane is over its size");
        while let Some(row) = begun.pop() {
            ensure!(begun.iter().all(|other| other.session != row.session), "a session runs two tasks");
        }
        Ok(())
    }

    fn store(&mut self, sim: &mut Sim, task: usize, input: Input) -> Result<()> {
        sim.note(&(task, &input));
        let (row, moves_lane) =
            (&mut self.rows[task], matches!(input, Input::Release | Input::GiveUpPlace | Input::AskForPlace));
        let before = row.state.status();
        let changes = row.state.handle(input, sim.clock());
        ensure!(
            !before.is_final() || (changes.is_empty() && row.state.status() == before),
            "an outcome changed"
        );
        for change in changes {
            match change {
                Change::TaskCompleted(_) | Change::TaskFailed(_) | Change::TaskCancelled(_) => {
                    row.outcomes_logged += 1
                }
                Change::InputAnswered(it) => row.answers_logged.push(it.answer),
                _ => {}
            }
        }
        ensure!(row.answers_logged.len() <= 1, "an input was answered twice");
        if row.state.status() == TaskStatus::Completed {
            ensure!(row.output == ANSWER[3], "a hole in the answer");
            ensure!(
                row.answer.is_some() && row.answer.as_ref() == row.answers_logged.first(),
                "the agent had another answer"
            );
        }
        if moves_lane { self.admit(sim) } else { Ok(()) }
    }

    fn run(&mut self, sim: &mut Sim, task: usize) -> Result<()> {
        let row = &mut self.rows[task];
        let input = match (row.state.duty(row.taken_at, sim.clock()), &row.state.run) {
            (Duty::Store(input), _) => input,
            (Duty::Wait(_), _) | (_, None) => return Ok(()),
            _ if sim.mishap(5) => Input::Unreachable("away".into()),
            (Duty::Abort, _) => {
                row.is_aborted = true;
                Input::Release
            }
            (Duty::Follow, Some(run)) if run.conversation.is_none() => {
                Input::Sending { conversation: "c".into() }
            }
            // It asks the agent first, and sends only what that has never had.
            (Duty::Follow, Some(run)) => {
                ensure!(!row.is_aborted, "a task is followed after it was stopped");
                ensure!(row.progress.is_some() || run.accepted_at.is_none(), "accepted, and never sent");
                ensure!(row.state.claim() == Claim::Held, "a task is followed without a place");
                row.answer = row.answer.take().or(run.answers().next().map(|(_, answer)| answer.clone()));
                if row.progress == Some(ASKS_AT) && row.answer.is_none() {
                    let (key, title, detail, tool, call, options) = Default::default();
                    let ask = Ask {
                        key,
                        kind: InputKind::Question,
                        title,
                        detail,
                        tool,
                        call,
                        options,
                        takes_text: true,
                    };
                    return self.store(sim, task, Input::Ask(ask, Rule::Ask));
                }
                let progress = *row.progress.insert(row.progress.map_or(0, |so_far| (so_far + 1).min(3)));
                self.reports.send_or_lose(sim, Report { task, epoch: row.epoch, progress });
                return Ok(());
            }
        };
        self.store(sim, task, input)
    }

    fn receive(&mut self, sim: &mut Sim) -> Result<()> {
        let Some(Report { task, epoch, progress }) = self.reports.receive(sim) else { return Ok(()) };
        let row = &mut self.rows[task];
        if epoch != row.epoch {
            return Ok(());
        }
        for edit in text::edits(row.state.id, &row.output, ANSWER[progress]) {
            ensure!(edit.offset == row.output.len(), "a late report cut the answer");
            row.output += &edit.text;
        }
        let inputs = [Input::Heard, Input::Accepted, Input::Complete, Input::Release];
        inputs
            .into_iter()
            .take(if progress == 3 { 4 } else { 2 })
            .try_for_each(|input| self.store(sim, task, input))
    }
}
