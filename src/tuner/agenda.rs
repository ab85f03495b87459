//! The groups that have work, in the order of urgency. Every list here is bounded: what does not
//! fit is found again by the next survey of all groups.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Outlook;
use super::tasks::Urgency;
use crate::disk::DiskId;
use crate::meta::schema::GroupId;

const GROUPS_LISTED: usize = 1 << 16;
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// What the last survey saw. While this holds, only groups that change need a look.
pub(super) struct Basis {
    pub array_changes: u64,
    pub outlook: Arc<Outlook>,
}

#[derive(Default)]
pub(super) struct Agenda {
    pub basis: Option<Basis>,
    queue: BTreeSet<(Urgency, GroupId)>,
    queued: BTreeMap<GroupId, Urgency>,
    overflowed: bool,
    /// Groups finished since the queue was last empty.
    pub done: u64,
    /// Tasks that worked, or that may work at once because a disk has just refused a write.
    pub advances: u64,
    /// Groups to look at again, and when, in seconds since the Unix epoch.
    postponed: BTreeSet<(u64, GroupId)>,
    /// Groups whose work failed. They are tried again together.
    failed: BTreeSet<GroupId>,
    last_failure: Option<Instant>,
    futile_retries: u32,
    /// Groups with free slots, which might be joined.
    pub partial: BTreeSet<GroupId>,
    /// The count of changes to the records, and when it last rose.
    pub last_edit: Option<(u64, Instant)>,
    pub regrouped_at_edits: Option<u64>,
    /// Since when joining has been put off because the pool is busy.
    pub busy_since: Option<Instant>,
    /// The disks whose files are being checked, the next group, and how many are done.
    pub audit: Option<(BTreeSet<DiskId>, GroupId, u64)>,
}

impl Agenda {
    pub fn restart(&mut self, basis: Basis) {
        let audit = self.audit.take().filter(|_| {
            self.basis.as_ref().is_some_and(|old| old.array_changes == basis.array_changes)
        });
        *self = Agenda {
            basis: Some(basis),
            audit,
            done: self.done,
            advances: self.advances,
            busy_since: self.busy_since,
            last_edit: self.last_edit,
            ..Agenda::default()
        };
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn most_urgent(&self) -> Option<(Urgency, GroupId)> {
        self.queue.first().copied()
    }

    pub fn first(&self, count: usize) -> Vec<GroupId> {
        self.queue.iter().take(count).map(|(_, group)| *group).collect()
    }

    /// Gives a group its place in the queue, or takes it out.
    pub fn set(&mut self, group: GroupId, urgency: Option<Urgency>) {
        if let Some(old) = self.queued.remove(&group) {
            self.queue.remove(&(old, group));
        }
        if let Some(urgency) = urgency {
            self.queued.insert(group, urgency);
            self.queue.insert((urgency, group));
        }
        if self.queue.len() > GROUPS_LISTED
            && let Some((_, least_urgent)) = self.queue.pop_last()
        {
            self.queued.remove(&least_urgent);
            self.overflowed = true;
        }
    }

    /// Whether groups were left out that are now worth a survey.
    pub fn has_more(&self) -> bool {
        self.overflowed && self.queue.is_empty() && self.done > 0
    }

    pub fn note_partial(&mut self, group: GroupId) {
        if self.partial.len() < GROUPS_LISTED {
            self.partial.insert(group);
        }
    }

    pub fn postpone(&mut self, group: GroupId, until_s: u64) {
        self.postponed.insert((until_s, group));
        if self.postponed.len() > GROUPS_LISTED {
            self.postponed.pop_last();
            self.overflowed = true;
        }
    }

    /// Returns whether this is the first failure in a while.
    pub fn retry_later(&mut self, group: GroupId) -> bool {
        if self.failed.len() < GROUPS_LISTED {
            self.failed.insert(group);
        } else {
            self.overflowed = true;
        }
        self.last_failure.replace(Instant::now()).is_none()
    }

    /// Whatever worked may have freed the space that the failed work lacked.
    pub fn note_success(&mut self) {
        self.advances += 1;
        self.futile_retries = 0;
    }

    /// Failed work is due ever more rarely, for as long as nothing works.
    pub fn take_due(&mut self, now_s: u64) -> BTreeSet<GroupId> {
        let later = self.postponed.split_off(&(now_s + 1, GroupId(0)));
        let postponed = std::mem::replace(&mut self.postponed, later);
        let mut due: BTreeSet<_> = postponed.into_iter().map(|(_, group)| group).collect();
        let pause = LAST_RETRY.min(FIRST_RETRY * 2u32.saturating_pow(self.futile_retries));
        if !self.failed.is_empty() && self.last_failure.is_some_and(|at| at.elapsed() >= pause) {
            self.futile_retries += 1;
            due.append(&mut self.failed);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weakest_stripe_comes_first_and_merges_last() {
        use Urgency::*;
        let mut agenda = Agenda::default();
        let order = [Repair(0), Repair(2), Narrow, Drain, Reclaim, Merge];
        for (id, urgency) in order.iter().rev().enumerate() {
            agenda.set(GroupId(id as u64), Some(*urgency));
        }
        let take = || {
            let (urgency, id) = agenda.most_urgent()?;
            agenda.set(id, None);
            Some(urgency)
        };
        assert_eq!(Vec::from_iter(std::iter::from_fn(take)), order);
    }

    #[test]
    fn failed_work_backs_off_by_rounds_and_is_due_again_after_a_success() {
        let fail = |agenda: &mut Agenda| {
            (0..50).for_each(|id| _ = agenda.retry_later(GroupId(id)));
            agenda.last_failure = Instant::now().checked_sub(FIRST_RETRY);
        };
        let mut agenda = Agenda::default();
        fail(&mut agenda);
        assert_eq!(agenda.take_due(0).len(), 50);
        fail(&mut agenda);
        agenda.futile_retries = 100;
        assert!(agenda.take_due(0).is_empty());
        agenda.note_success();
        assert_eq!(agenda.take_due(0).len(), 50);
    }
}
