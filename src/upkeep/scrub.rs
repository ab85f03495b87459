//! Scrubs: on a schedule and across restarts, or on request. Several groups are checked at once, and
//! the stored position is the first group that is not done.

mod tags;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::pace::Pacer;
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::schema::{GroupId, Ino, Owner, Reference, Scrub, Stripe};
use crate::report::{Progress, ScrubReport, ScrubStatus};
use crate::store::{Cost, LostFiles, State, Step, Store, StripeScrub, TagCheck, Work};
use tags::TagPass;

pub(super) const ACTIVITY: &str = "scrubbing";
/// A report lists at most this many lost files.
const LOST_FILES_LISTED: usize = 100_000;
const LEASE_POLL: Duration = Duration::from_millis(10);

/// One pass through all encrypted frames, and then all groups.
pub(super) struct Pass {
    pub is_requested: bool,
    tags: TagPass,
    /// The first group that has not been started, and the last that the pass covers.
    next: GroupId,
    last: GroupId,
    under_way: BTreeSet<GroupId>,
    done: u64,
    read_bytes: u64,
}

impl Pass {
    /// Without a `position` to go on from, it starts at the beginning.
    fn new(store: &Store, position: Option<(GroupId, u64)>, is_requested: bool) -> Result<Pass> {
        if position.is_none() {
            TagPass::restart(store)?;
        }
        let (tags, (next, done)) = (TagPass::stored(store)?, position.unwrap_or_default());
        let last = store.peek(|state| GroupId(state.catalog().totals().next_id));
        let pass = Pass {
            is_requested,
            tags,
            next,
            last,
            under_way: BTreeSet::new(),
            done,
            read_bytes: 0,
        };
        pass.store_position(store).map(|()| pass)
    }

    pub fn requested(store: &Store) -> Result<Pass> {
        Pass::new(store, None, true)
    }

    /// The pass that an earlier mount left unfinished, or a new one if `interval` has gone by.
    pub fn if_due(store: &Store, interval: Option<Duration>) -> Result<Option<Pass>> {
        let (position, is_due) = store.view(|state| {
            let scrub = state.notes().get::<Scrub>()?;
            let idle_s = idle_s(state, &scrub);
            let is_due = interval.is_some_and(|interval| idle_s >= interval.as_secs().max(1));
            Ok((scrub.position, is_due))
        })?;
        (position.is_some() || is_due).then(|| Pass::new(store, position, false)).transpose()
    }

    fn store_position(&self, store: &Store) -> Result<()> {
        let position = Some((self.under_way.first().copied().unwrap_or(self.next), self.done));
        store.update(|state| state.notes_mut().edit(|scrub: &mut Scrub| scrub.position = position))
    }

    pub fn done(&self) -> u64 {
        self.done
    }

    /// The next job, which `begin` then counts as started. There may be more once those under way
    /// have ended.
    pub fn peek(&self, store: &Store) -> Result<Option<ScrubJob>> {
        let check = self.tags.peek(store)?;
        if check.is_some() || self.tags.is_under_way() {
            return Ok(check.map(ScrubJob::Tags));
        }
        let found = store.view(|state| state.catalog().groups_from(self.next, 1))?;
        let Some(&(group, _)) = found.first().filter(|(id, _)| *id <= self.last) else {
            return Ok(None);
        };
        let stripes = store.inspection().stripes_with_rows(group)?;
        Ok(Some(ScrubJob::Group(Box::new(GroupScrub {
            group,
            stripes,
            work: None,
            read_bytes: 0,
        }))))
    }

    pub fn begin(&mut self, job: &ScrubJob) {
        match job {
            ScrubJob::Tags(check) => self.tags.begin(check),
            ScrubJob::Group(job) => {
                self.next = GroupId(job.group.0 + 1);
                self.under_way.insert(job.group);
            }
        }
    }

    pub fn end(&mut self, store: &Store, job: &ScrubJob) -> Result<()> {
        match job {
            ScrubJob::Tags(check) => self.tags.end(store, check),
            ScrubJob::Group(job) => {
                self.done += u64::from(self.under_way.remove(&job.group));
                self.read_bytes += job.read_bytes;
                self.store_position(store)
            }
        }
    }

    /// Records the end, and returns the bytes that were checked.
    pub fn finish(self, store: &Store) -> Result<u64> {
        let reason = if self.is_requested { "it was asked for" } else { "it was due" };
        let cost = Cost { read_bytes: self.read_bytes, ..Cost::default() };
        store.update(|state| {
            let notes = state.notes_mut();
            let finished_s = Some(notes.clock().now_s());
            notes.edit(|scrub| *scrub = Scrub { position: None, finished_s })?;
            notes.record("scrub", "the whole pool".into(), reason.into(), cost)
        })?;
        Ok(self.read_bytes)
    }
}

pub(super) enum ScrubJob {
    Tags(TagCheck),
    Group(Box<GroupScrub>),
}

impl ScrubJob {
    /// The disks that it keeps busy. A check of tags moves from one to the next.
    pub fn sources(&self) -> Vec<DiskId> {
        let ScrubJob::Group(job) = self else { return Vec::new() };
        let disks = BTreeSet::from_iter(job.stripes.iter().flat_map(|(stripe, _)| stripe.disks()));
        disks.into_iter().collect()
    }

    pub fn step(&mut self, store: &Arc<Store>) -> Result<Option<u64>> {
        match self {
            ScrubJob::Tags(check) => check.step(store),
            ScrubJob::Group(job) => job.step(store),
        }
    }
}

pub(super) struct GroupScrub {
    group: GroupId,
    /// Those that are still to be checked, each with the rows that its shards hold.
    stripes: Vec<(Stripe, u64)>,
    work: Option<StripeScrub>,
    read_bytes: u64,
}

impl GroupScrub {
    fn step(&mut self, store: &Arc<Store>) -> Result<Option<u64>> {
        if self.work.is_none() {
            self.work = self.stripes.pop().map(|(stripe, rows)| store.scrub_stripe(stripe, rows));
        }
        match self.work.as_mut().map(Work::step).transpose()? {
            None => store.inspection().record_suspects().map(|_| None),
            Some(Step::Moved(bytes)) => Ok(Some(bytes)),
            Some(Step::Done(cost)) => {
                self.read_bytes += cost.read_bytes;
                self.work = None;
                Ok(Some(0))
            }
        }
    }
}

/// The time since the last scrub finished, or else since the pool was made.
fn idle_s(state: &State, scrub: &Scrub) -> u64 {
    let made_s = state.catalog().members().values().map(|member| member.added_s).min();
    state.notes().clock().now_s().saturating_sub(scrub.finished_s.or(made_s).unwrap_or(0))
}

pub(super) fn status(
    store: &Store,
    interval: Option<Duration>,
    seconds_left: Option<u64>,
) -> Result<ScrubStatus> {
    store.view(|state| {
        let (scrub, total) = (state.notes().get::<Scrub>()?, state.catalog().totals().groups);
        let progress = |(_, done): (_, u64)| Progress {
            activity: ACTIVITY.into(),
            task: None,
            done: done.min(total),
            total,
            seconds_left,
        };
        let now = state.notes().clock().now();
        let last_finished = scrub.finished_s.map(|pool_s| now.to_wall_s(pool_s as f64) as u64);
        Ok(ScrubStatus {
            running: scrub.position.map(progress),
            last_finished,
            interval_seconds: interval.map(|interval| interval.as_secs()),
            unscrubbed_seconds: idle_s(state, &scrub),
        })
    })
}

/// Finds the files that have unreadable data, and counts in `report` the shards that were repaired.
pub(super) fn find_losses(
    store: &Arc<Store>,
    pacer: &Pacer,
    report: &mut ScrubReport,
) -> Result<BTreeSet<Ino>> {
    let (mut groups, mut unrepaired) = (Vec::new(), 0);
    store.each_group(|state, id, group| {
        for stripe in &group.stripes {
            unrepaired += stripe.shards.iter().filter(|shard| shard.damaged).count() as u64;
            if groups.last() != Some(&id) && state.catalog().losses(stripe)?.is_damaged {
                groups.push(id);
            }
        }
        Ok(())
    })?;
    report.repaired_shards = report.damaged_shards.saturating_sub(unrepaired);
    let (mut lost, mut last_unlisted) = (BTreeSet::new(), None);
    let mut files = LostFiles::new(store, |ino| {
        if lost.len() < LOST_FILES_LISTED {
            lost.insert(ino);
        } else if !lost.contains(&ino) && last_unlisted.replace(ino) != Some(ino) {
            report.more_lost_files += 1;
        }
        pacer.check_going()
    });
    for id in groups {
        let lease = loop {
            pacer.check_going()?;
            match store.lease(id) {
                Some(lease) => break lease,
                None => std::thread::sleep(LEASE_POLL),
            }
        };
        let note = |owner, len| files.add(owner, len).and_then(|()| pacer.check_going());
        store.inspection().find_lost_extents(&lease, note)?;
    }
    let note = |Reference { address, len }| {
        files.add(Owner { ino: Ino::SHARED, file_offset: address }, len)
    };
    tags::find_failures(store, || pacer.check_going(), note)?;
    files.finish()?;
    Ok(lost)
}
