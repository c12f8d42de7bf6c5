//! Showing, purging and moving chosen messages of a queue, in any state. It runs on the queue's owner.

mod finder;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::finder::{Finder, Page, Sighting, Visitor};
use super::moves;
use crate::actors::ABSENT;
use crate::actors::queue::{Extract, Extracted, Extraction, Replies};
use crate::broker::Broker;
use crate::broker::remote::owner::OwnerSearch;
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Broken, Location, Member, PeerAnswer};
use crate::model::{Aim, Findings, Move, MoveReport, Position, Refusal, Run, Search, Time};

/// A move looks for this many messages at a time.
const MOVE_PAGE: usize = 1000;

/// How long it waits for the memory to load a run, and how often it looks.
const LOADING_TIMEOUT: Duration = Duration::from_secs(10);
const LOADING_PAUSE: Duration = Duration::from_millis(2);

/// `cancel` ends it after the slice that is under way. What a move has done is told even if it fails.
pub async fn run(
    broker: &Broker,
    search: &Search,
    cancel: &CancellationToken,
) -> Result<Findings, Refusal> {
    let Some(cluster) = broker.cluster() else { return run_here(broker, search, cancel).await };
    broker.check_upgraded()?;
    let is_repeatable = matches!(search.aim, Aim::Show { .. });
    let attempt = async |member: Arc<Member>, location| {
        let result = match location {
            Location::Here => run_here(broker, search, cancel).await,
            Location::There(owner) => {
                let call = Call::Search(Cow::Borrowed(search));
                match member.link.call_until(owner, call, cancel.cancelled()).await {
                    Ok(PeerAnswer { answer: Answer::Findings(result), .. }) => result,
                    Err(Broken::Unknown) if !is_repeatable => Err(Refusal::Unknown),
                    _ => Err(Refusal::Unavailable),
                }
            }
        };
        (result != Err(Refusal::Unavailable) || cancel.is_cancelled()).then_some(result)
    };
    OwnerSearch::new(cluster, &search.queue).on_owner(attempt).await?
}

pub async fn run_here(
    broker: &Broker,
    search: &Search,
    cancel: &CancellationToken,
) -> Result<Findings, Refusal> {
    let mut finder = Finder::new(broker, search, cancel)?;
    let mut findings = Findings::default();
    let result = match &search.aim {
        &Aim::Show { after, most } => finder.page(after, most).await.map(|page| {
            findings.has_more = page.has_more();
            findings.shown = page.into_found().map(|(found, _)| found).collect();
        }),
        Aim::Purge => finder.visit(Position::default(), &mut Purge(&mut findings.purged)).await,
        Aim::Move(request) => move_all(&mut finder, request, &mut findings.moves).await,
    };
    match result.or_else(|why| if why == ABSENT { Ok(()) } else { Err(why) }) {
        Err(refusal) if findings.moves.moved > 0 => findings.moves.refusal = Some(refusal),
        // The next owner would not count those that have gone.
        Err(Refusal::Unavailable) if findings.purged > 0 => return Err(Refusal::Unknown),
        result => result?,
    }
    Ok(findings)
}

/// Purges the messages that it is shown, and counts them.
struct Purge<'a>(&'a mut usize);

impl Visitor for Purge<'_> {
    async fn visit(
        &mut self,
        finder: &Finder<'_>,
        chosen: &[Sighting<'_>],
        run: Option<&Arc<Run>>,
    ) -> Result<bool, Refusal> {
        let positions = chosen.iter().map(|sighting| sighting.entry.position()).collect();
        let (count, _) = extract(finder, positions, run).await?;
        *self.0 += count;
        Ok(count == chosen.len())
    }
}

/// It goes page by page, since a finder meets messages in no order, and a move must keep theirs.
async fn move_all(
    finder: &mut Finder<'_>,
    request: &Move,
    report: &mut MoveReport,
) -> Result<(), Refusal> {
    let mut after = Position::default();
    while report.moved < request.most && !finder.is_cancelled() {
        let page = finder.page(after, MOVE_PAGE).await?;
        let has_more = page.has_more();
        if move_page(finder, request, page, &mut after, report).await? && !has_more {
            break;
        }
    }
    Ok(())
}

/// Advances `after` over the messages that it has dealt with. Returns whether those are all.
async fn move_page(
    finder: &Finder<'_>,
    request: &Move,
    page: Page,
    after: &mut Position,
    report: &mut MoveReport,
) -> Result<bool, Refusal> {
    struct Candidate {
        place: Position,
        position: Position,
        /// What it must share with its neighbours to be dealt with together.
        kind: (bool, Option<Arc<Run>>),
    }
    let candidates = Vec::from_iter(page.into_found().map(|(found, run)| {
        let is_homeless = moves::destination(request, &found.copy.entry).is_none();
        Candidate {
            place: found.place,
            position: found.copy.entry.position(),
            kind: (is_homeless, run),
        }
    }));
    for stretch in candidates.chunk_by(|a, b| a.kind == b.kind && a.position < b.position) {
        let (is_homeless, run) = &stretch[0].kind;
        let left = request.most - report.moved;
        let count = if left == 0 || finder.is_cancelled() {
            0
        } else if *is_homeless {
            report.homeless += stretch.len();
            stretch.len()
        } else {
            // A stop in the middle would leave the messages in both queues.
            let _unfinished = finder.broker.runtime.unfinished.token();
            let positions = stretch.iter().take(left).map(|it| it.position).collect();
            let (count, mut taken) = extract(finder, positions, run.as_ref()).await?;
            let now = finder.broker.runtime.clock.now();
            moves::carry(finder.broker, request, &mut taken, Time::NEVER, now, report).await?;
            count
        };
        *after = stretch[..count].last().map_or(*after, |last| last.place);
        if count < stretch.len() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Takes messages out of the queue, and out of the `run` in which they were seen. Returns how many.
async fn extract(
    finder: &Finder<'_>,
    positions: Vec<Position>,
    run: Option<&Arc<Run>>,
) -> Result<(usize, Replies), Refusal> {
    let Search { states, aim, .. } = finder.search;
    let wanted = Extraction {
        positions,
        states: states.clone(),
        run: run.cloned(),
        purges: *aim == Aim::Purge,
    };
    let give_up = Instant::now() + LOADING_TIMEOUT;
    let mut hold = None;
    let (count, mut replies) = loop {
        let asking = finder.queue().await?.ask(|done| Extract(wanted.clone(), done));
        match asking.await?? {
            Extracted::Done(count, replies) => break (count, replies),
            Extracted::Loading(_) if Instant::now() > give_up => return Err(Refusal::Memory),
            Extracted::Loading(token) => hold = Some(token),
        }
        sleep(LOADING_PAUSE).await;
    };
    drop(hold);
    replies.confirm().await;
    replies.refusal().cloned().map_or(Ok((count, replies)), Err)
}
