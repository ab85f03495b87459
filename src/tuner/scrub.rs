//! Scrubs: on a schedule, a group at a time and across restarts, or all at once on request.

use std::collections::BTreeSet;

use super::{Scope, Tuner};
use crate::clock;
use crate::error::Result;
use crate::meta::schema::{Group, GroupId, Ino, Scrub};
use crate::report::{Progress, ScrubReport, ScrubStatus};
use crate::store::{Cost, State};

/// A report lists at most this many lost files.
pub const LOST_FILES_LISTED: usize = 100_000;

fn record(state: &State) -> Result<Scrub> {
    Ok(state.tables.get(&())?.unwrap_or_default())
}

impl Tuner {
    pub fn scrub_status(&self) -> Result<ScrubStatus> {
        self.store.view(|state| {
            let (scrub, total) = (record(state)?, state.totals().groups);
            let progress = |(_, done): (_, u64)| Progress {
                activity: "scrubbing".into(),
                done: done.min(total),
                total,
            };
            Ok(ScrubStatus {
                running: scrub.position.map(progress),
                last_finished: scrub.finished_s,
            })
        })
    }

    fn edit_scrub(&self, edit: impl FnOnce(&mut Scrub)) -> Result<()> {
        self.store.update(|state| {
            let mut scrub = record(state)?;
            edit(&mut scrub);
            state.tables.put(&(), &scrub);
            Ok(())
        })
    }

    /// Checks one more group if a scrub is under way or due. False if none is.
    pub(super) fn scrub_on_schedule(&self) -> Result<bool> {
        let Some(_alone) = self.scrubbing.try_lock().filter(|_| !self.outlook().paused) else {
            return Ok(false);
        };
        let position = self.store.view(|state| {
            let scrub = record(state)?;
            let made_s = state.roster().members.values().map(|member| member.added_s).min();
            let idle_s = clock::now_s().saturating_sub(scrub.finished_s.or(made_s).unwrap_or(0));
            let is_due = self
                .settings
                .scrub_interval
                .is_some_and(|interval| idle_s >= interval.as_secs().max(1));
            Ok(scrub.position.or(is_due.then_some((GroupId(0), 0))))
        })?;
        let Some(position) = position else { return Ok(false) };
        let mut report = ScrubReport::default();
        if self.scrub_from(position, GroupId(u64::MAX), &mut report)?.is_none() {
            self.finish_scrub(&mut report, "it was due")?;
        }
        Ok(true)
    }

    /// Checks everything, repairs what can be, and returns the files that have unreadable data.
    pub fn scrub(&self) -> Result<(ScrubReport, BTreeSet<Ino>)> {
        let _alone = self.scrubbing.lock();
        self.store.probe();
        self.store.commit()?;
        let last = self.store.peek(|state| GroupId(state.totals().next_id));
        let (mut report, mut position) = (ScrubReport::default(), Some((GroupId(0), 0)));
        while let Some(from) = position {
            position = self.scrub_from(from, last, &mut report)?;
        }
        self.finish_scrub(&mut report, "it was asked for")?;
        self.settle(Scope::Safety)?;
        let lost = self.find_losses(&mut report)?;
        Ok((report, lost))
    }

    /// Checks the first group from `next` to `last`, and returns where to go on.
    fn scrub_from(
        &self,
        (next, done): (GroupId, u64),
        last: GroupId,
        report: &mut ScrubReport,
    ) -> Result<Option<(GroupId, u64)>> {
        self.edit_scrub(|scrub| scrub.position = Some((next, done)))?;
        let found =
            self.store.view(|state| state.tables.range::<Group>(next..=last.max(next), 1))?;
        let Some(&(id, _)) = found.first().filter(|(id, _)| *id <= last) else { return Ok(None) };
        let (bytes, damaged) =
            self.store.maintain(&|bytes| self.pace(None, bytes)).scrub_group(id)?;
        report.checked_bytes += bytes;
        report.damaged_shards += damaged;
        if damaged > 0 {
            self.bell.ring();
        }
        let position = Some((GroupId(id.0 + 1), done + 1));
        self.edit_scrub(|scrub| scrub.position = position)?;
        Ok(position)
    }

    /// Checks the metadata too, and records the end.
    fn finish_scrub(&self, report: &mut ScrubReport, reason: &str) -> Result<()> {
        let log = &self.store.log;
        if log.count_damaged_copies() > 0 {
            log::warn!("a copy of the metadata is damaged; it is written again");
            log.doubt();
        }
        log.rewrite_labels()?;
        self.store.tidy()?;
        self.edit_scrub(|scrub| {
            *scrub = Scrub { position: None, finished_s: Some(clock::now_s()) }
        })?;
        let cost = Cost { read_bytes: report.checked_bytes, ..Cost::default() };
        self.note("scrub", "the whole pool".into(), reason.into(), cost)
    }

    fn find_losses(&self, report: &mut ScrubReport) -> Result<BTreeSet<Ino>> {
        let (mut groups, mut unrepaired) = (Vec::new(), 0);
        self.store.each_group(|state, id, group| {
            for stripe in &group.stripes {
                unrepaired += stripe.shards.iter().filter(|shard| shard.damaged).count() as u64;
                if groups.last() != Some(&id) && state.losses(stripe)?.is_damaged {
                    groups.push(id);
                }
            }
            Ok(())
        })?;
        report.repaired_shards = report.damaged_shards.saturating_sub(unrepaired);
        let (mut lost, mut last_unlisted) = (BTreeSet::new(), None);
        for id in groups {
            let pace = |_| self.check_going();
            self.store.maintain(&pace).find_lost_files(id, |ino| {
                if lost.len() < LOST_FILES_LISTED {
                    lost.insert(ino);
                } else if !lost.contains(&ino) && last_unlisted.replace(ino) != Some(ino) {
                    report.more_lost_files += 1;
                }
            })?;
        }
        Ok(lost)
    }
}
