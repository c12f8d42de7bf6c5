//! Moves that run in the background. Each is recorded in its queue's stored policy, so that every
//! replica can show and cancel it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::moves;
use crate::broker::{Broker, policies};
use crate::model::access::Right;
use crate::model::rules::{MoveTask, TaskStatus};
use crate::model::{Kind, Move, Name, Refusal, Time, text};
use crate::runtime::clock::Clock;

/// How many tasks a queue remembers.
const KEPT: usize = 10;

/// How often a task records its progress, and looks whether it is cancelled.
const BEAT: Duration = Duration::from_secs(1);

/// The most messages between two looks at the time.
const PORTION: usize = 10_000;

const BUSY: Refusal = Refusal::Malformed("this queue has a move task that is still running");
const NOT_RUNNING: Refusal = Refusal::Malformed("this move task is not running");

/// Returns the task's start time, which is also its id.
pub async fn start(
    broker: &Arc<Broker>,
    request: Move,
    rate: Option<usize>,
) -> Result<Time, Refusal> {
    let started = Clock::time_of_day();
    let task = MoveTask {
        started,
        updated: started,
        status: TaskStatus::Running,
        to: request.to.clone(),
        rate,
        moved: 0,
        total: request.most,
        failure: None,
    };
    edit(broker, &request.from, |tasks| {
        // A change may be tried again although it has been stored.
        tasks.retain(|other| other.started != started);
        if tasks.iter().any(|other| {
            matches!(other.status_at(started), TaskStatus::Running | TaskStatus::Cancelling)
        }) {
            return Err(BUSY);
        }
        tasks.insert(0, task.clone());
        tasks.truncate(KEPT);
        Ok(())
    })
    .await?;
    actix::spawn(broker.runtime.unfinished.track_future(run(Arc::clone(broker), request, task)));
    Ok(started)
}

pub async fn cancel(broker: &Arc<Broker>, queue: &Name, started: Time) -> Result<(), Refusal> {
    edit(broker, queue, |tasks| {
        let is_it = |task: &&mut MoveTask| {
            task.started == started && task.status_at(Clock::time_of_day()) == TaskStatus::Running
        };
        tasks.iter_mut().find(is_it).ok_or(NOT_RUNNING)?.status = TaskStatus::Cancelling;
        Ok(())
    })
    .await
}

async fn run(broker: Arc<Broker>, request: Move, mut task: MoveTask) {
    while task.status == TaskStatus::Running {
        if let Err(failure) = move_for_a_beat(&broker, &request, &mut task).await {
            task.status = TaskStatus::Failed;
            task.failure = Some(text::start(&failure, MoveTask::MAX_FAILURE).to_owned());
        }
        task.updated = Clock::time_of_day();
        let status = std::cell::Cell::new(task.status);
        let recording = edit(&broker, &request.from, |tasks| {
            let own =
                tasks.iter_mut().find(|own| own.started == task.started).ok_or(NOT_RUNNING)?;
            if own.status != TaskStatus::Running && task.status == TaskStatus::Running {
                status.set(TaskStatus::Cancelled);
            }
            *own = MoveTask { status: status.get(), ..task.clone() };
            Ok(())
        });
        // Its queue has been deleted.
        if recording.await == Err(NOT_RUNNING) {
            return;
        }
        task.status = status.get();
    }
}

async fn move_for_a_beat(
    broker: &Broker,
    request: &Move,
    task: &mut MoveTask,
) -> Result<(), String> {
    // A reload may have taken the right away meanwhile.
    if !broker.runtime.access.read().allows(
        &request.who,
        Right::Receive,
        Kind::Queue,
        &request.from,
    ) {
        return Err(Refusal::Permission.to_string());
    }
    let stopping = &broker.runtime.stopping;
    let end = Instant::now() + BEAT;
    let goal = task.rate.map_or(task.total, |rate| task.total.min(task.moved.saturating_add(rate)));
    while task.moved < goal && Instant::now() < end && !stopping.is_cancelled() {
        let most = PORTION.min(goal - task.moved);
        let report = moves::run(broker, &Move { most, ..request.clone() }, stopping).await;
        task.moved += report.moved;
        match report.refusal {
            Some(refusal) => return Err(refusal.to_string()),
            None if report.moved == most || stopping.is_cancelled() => {}
            None if report.homeless > 0 => return Err("CouldNotDetermineMessageSource".to_owned()),
            // Others have taken the rest.
            None => {
                task.status = TaskStatus::Completed;
                return Ok(());
            }
        }
    }
    if task.moved == task.total {
        task.status = TaskStatus::Completed;
    } else if stopping.run_until_cancelled(sleep_until(end)).await.is_none() {
        return Err(Refusal::Draining.to_string());
    }
    Ok(())
}

async fn edit(
    broker: &Arc<Broker>,
    queue: &Name,
    edit: impl Fn(&mut Vec<MoveTask>) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    policies::change(broker, queue, |_, keys| {
        let mut keys = keys.clone();
        edit(&mut keys.sqs.get_or_insert_default().move_tasks).map(|()| keys)
    })
    .await
}
