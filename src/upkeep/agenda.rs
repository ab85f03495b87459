//! The groups that have work, in the order of urgency.
//!
//! Every list here is bounded. A survey goes through all groups once, with a cursor. Where the list
//! of one urgency is full, it notes the first group that it had to leave out, and that list is
//! later refilled from there. So the work of listing grows in proportion to the pool, and groups
//! that cannot be helped never keep others off the agenda.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::task::Urgency;
use crate::meta::schema::GroupId;

const GROUPS_LISTED: usize = 1 << 14;
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// The groups of one urgency.
#[derive(Default)]
struct List {
    groups: BTreeSet<GroupId>,
    /// The first group that did not fit, and about how many did not.
    left_out: Option<(GroupId, u64)>,
}

/// A part of the groups that has to be gone through.
#[derive(Clone, Copy)]
pub(super) struct Scan {
    pub first: GroupId,
    /// The list that it refills, or `None` for the survey.
    pub refills: Option<Urgency>,
}

#[derive(Default)]
pub(super) struct Agenda {
    /// Where the survey goes on.
    cursor: Option<GroupId>,
    lists: BTreeMap<Urgency, List>,
    listed: BTreeMap<GroupId, Urgency>,
    /// Groups to look at again, and when, on the pool's clock.
    postponed: BTreeSet<(u64, GroupId)>,
    /// Groups whose work failed, and may succeed later. They are tried again together.
    failed: BTreeSet<GroupId>,
    /// Some groups fitted neither of those two, so a survey has to find them again.
    has_forgotten: bool,
    last_failure: Option<Instant>,
    futile_retries: u32,
    /// Groups with too little left to work from. Only a change of disks or of the group helps them.
    hopeless: BTreeSet<GroupId>,
    /// Groups with free slots, which might be joined.
    partial: BTreeSet<GroupId>,
}

impl Agenda {
    /// Empties every list and starts a survey.
    pub fn restart(&mut self, keeps_hopeless: bool) {
        let hopeless =
            if keeps_hopeless { std::mem::take(&mut self.hopeless) } else { BTreeSet::new() };
        *self = Agenda { cursor: Some(GroupId(0)), hopeless, ..Agenda::default() };
    }

    pub fn is_surveying(&self) -> bool {
        self.cursor.is_some()
    }

    /// The groups to go through next, if there are any.
    pub fn next_scan(&self) -> Option<Scan> {
        if let Some(first) = self.cursor {
            return Some(Scan { first, refills: None });
        }
        let (urgency, list) = self.lists.first_key_value()?;
        let (first, _) = list.left_out.filter(|_| list.groups.len() < GROUPS_LISTED / 2)?;
        Some(Scan { first, refills: Some(*urgency) })
    }

    /// Notes that `scan` is to go on at `next`, and has listed `found` more groups.
    pub fn advance(&mut self, scan: Scan, next: Option<GroupId>, found: u64) {
        match scan.refills {
            None => self.cursor = next,
            Some(urgency) => {
                let list = self.lists.entry(urgency).or_default();
                let count = list.left_out.map_or(0, |(_, count)| count.saturating_sub(found));
                list.left_out = next.map(|next| (next, count));
                self.drop_if_empty(urgency);
            }
        }
    }

    fn drop_if_empty(&mut self, urgency: Urgency) {
        if self.lists.get(&urgency).is_some_and(|it| it.groups.is_empty() && it.left_out.is_none())
        {
            self.lists.remove(&urgency);
        }
    }

    /// About how many groups have work.
    pub fn len(&self) -> u64 {
        let left_out = self.lists.values().filter_map(|list| list.left_out).map(|(_, count)| count);
        self.listed.len() as u64 + left_out.sum::<u64>()
    }

    /// About how many groups have work of one phase.
    pub fn len_of(&self, phase: &str) -> u64 {
        let lists = self.lists.iter().filter(|(urgency, _)| urgency.phase() == phase);
        lists
            .map(|(_, it)| it.groups.len() as u64 + it.left_out.map_or(0, |(_, count)| count))
            .sum()
    }

    pub fn urgency(&self, group: GroupId) -> Option<Urgency> {
        self.listed.get(&group).copied()
    }

    pub fn most_urgent(&self) -> Option<Urgency> {
        self.lists.keys().next().copied()
    }

    /// The first `count` groups of one urgency.
    pub fn first(&self, urgency: Urgency, count: usize) -> Vec<GroupId> {
        let list = self.lists.get(&urgency).into_iter();
        list.flat_map(|list| list.groups.iter().take(count).copied()).collect()
    }

    /// Gives a group its place on the agenda, or takes it off.
    pub fn set(&mut self, group: GroupId, urgency: Option<Urgency>) {
        if let Some(old) = self.listed.remove(&group) {
            self.lists.entry(old).or_default().groups.remove(&group);
            self.drop_if_empty(old);
        }
        let Some(urgency) = urgency else { return };
        let list = self.lists.entry(urgency).or_default();
        if list.groups.len() < GROUPS_LISTED {
            list.groups.insert(group);
            self.listed.insert(group, urgency);
        } else {
            let (first, count) = list.left_out.unwrap_or((group, 0));
            list.left_out = Some((first.min(group), count + 1));
        }
    }

    pub fn is_hopeless(&self, group: GroupId) -> bool {
        self.hopeless.contains(&group)
    }

    /// One that does not fit is tried once more by each survey, after every repair.
    pub fn set_hopeless(&mut self, group: GroupId, is_hopeless: bool) {
        if !is_hopeless {
            self.hopeless.remove(&group);
        } else if self.hopeless.len() < 4 * GROUPS_LISTED {
            self.hopeless.insert(group);
        }
    }

    pub fn partial(&self) -> &BTreeSet<GroupId> {
        &self.partial
    }

    pub fn set_partial(&mut self, group: GroupId, is_partial: bool) {
        if !is_partial {
            self.partial.remove(&group);
        } else if self.partial.len() < 4 * GROUPS_LISTED {
            self.partial.insert(group);
        }
    }

    pub fn postpone(&mut self, group: GroupId, until_s: u64) {
        self.postponed.insert((until_s, group));
        if self.postponed.len() > GROUPS_LISTED {
            self.postponed.pop_first();
            self.has_forgotten = true;
        }
    }

    /// Returns whether this is the first failure in a while.
    pub fn retry_later(&mut self, group: GroupId) -> bool {
        if self.failed.len() < GROUPS_LISTED {
            self.failed.insert(group);
        } else {
            self.has_forgotten = true;
        }
        self.last_failure.replace(Instant::now()).is_none()
    }

    /// Whatever worked may have freed the space that the failed work lacked.
    pub fn note_success(&mut self) {
        self.futile_retries = 0;
    }

    /// The groups to look at again. Failed work is due ever more rarely, for as long as nothing
    /// works. With `is_impatient`, it is due at once, and so is all that was put off.
    pub fn take_due(&mut self, now_s: u64, is_impatient: bool) -> BTreeSet<GroupId> {
        let now_s = if is_impatient { u64::MAX - 1 } else { now_s };
        let later = self.postponed.split_off(&(now_s + 1, GroupId(0)));
        let postponed = std::mem::replace(&mut self.postponed, later);
        let mut due: BTreeSet<_> = postponed.into_iter().map(|(_, group)| group).collect();
        let pause = LAST_RETRY.min(FIRST_RETRY * 2u32.saturating_pow(self.futile_retries));
        let has_paused = self.last_failure.is_some_and(|at| at.elapsed() >= pause);
        if !self.failed.is_empty() && (is_impatient || has_paused && self.lists.is_empty()) {
            self.futile_retries += 1;
            due.append(&mut self.failed);
        }
        if !due.is_empty() && self.postponed.is_empty() && std::mem::take(&mut self.has_forgotten) {
            self.cursor = Some(GroupId(0));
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
        let order = [
            Repair(0),
            Repair(2),
            Salvage,
            Narrow(-3),
            Narrow(0),
            Drain,
            Reclaim,
            Rebalance,
            Merge,
        ];
        for (id, urgency) in order.iter().rev().enumerate() {
            agenda.set(GroupId(id as u64), Some(*urgency));
        }
        let take = || {
            let urgency = agenda.most_urgent()?;
            agenda.set(agenda.first(urgency, 1)[0], None);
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
        assert_eq!(agenda.take_due(0, false).len(), 50);
        fail(&mut agenda);
        agenda.futile_retries = 100;
        assert!(agenda.take_due(0, false).is_empty());
        agenda.note_success();
        assert_eq!(agenda.take_due(0, false).len(), 50);
    }

    #[test]
    fn more_groups_than_fit_are_each_handed_out_once_and_looked_at_twice_at_most() {
        let (mut agenda, groups) = (Agenda::default(), 5 * GROUPS_LISTED as u64);
        let urgency =
            |id: u64| if id.is_multiple_of(2) { Urgency::Salvage } else { Urgency::Repair(1) };
        let (mut looks, mut handed_out) = (0, Vec::new());
        agenda.restart(false);
        loop {
            if let Some(scan) = agenda.next_scan() {
                let (id, next) = (scan.first, Some(GroupId(scan.first.0 + 1)));
                let is_listed = scan.refills.is_none_or(|wanted| wanted == urgency(id.0));
                if is_listed {
                    agenda.set(id, Some(urgency(id.0)));
                    looks += 1;
                }
                agenda.advance(scan, next.filter(|next| next.0 < groups), u64::from(is_listed));
            } else if let Some(urgency) = agenda.most_urgent() {
                let id = agenda.first(urgency, 1)[0];
                agenda.set(id, None);
                handed_out.push(id.0);
            } else {
                break;
            }
        }
        let expected = (1..groups).step_by(2).chain((0..groups).step_by(2));
        assert!(handed_out.into_iter().eq(expected) && looks <= 2 * groups);
    }
}
