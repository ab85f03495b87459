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
const LAST_RETRY: Duration = Duration::from_secs(900);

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
    /// Groups to look at again, and when, in seconds since the Unix epoch.
    postponed: BTreeSet<(u64, GroupId)>,
    retry_after: Duration,
    /// Groups with free slots, which might be joined.
    pub partial: BTreeSet<GroupId>,
    /// The count of changes to the records, and when it last rose.
    pub last_edit: Option<(u64, Instant)>,
    pub regrouped_at_edits: Option<u64>,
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

    /// Postpones work that failed, for longer the longer nothing has worked.
    pub fn retry_later(&mut self, group: GroupId, now_s: u64) {
        self.retry_after = (2 * self.retry_after).clamp(FIRST_RETRY, LAST_RETRY);
        self.postpone(group, now_s + self.retry_after.as_secs());
    }

    pub fn note_success(&mut self) {
        self.retry_after = Duration::ZERO;
    }

    pub fn take_due(&mut self, now_s: u64) -> impl Iterator<Item = GroupId> + use<> {
        let later = self.postponed.split_off(&(now_s + 1, GroupId(0)));
        std::mem::replace(&mut self.postponed, later).into_iter().map(|(_, group)| group)
    }
}
