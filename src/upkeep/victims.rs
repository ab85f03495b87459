//! The groups that would win a full pool the most, kept ranked so that a search need not scan.
//!
//! One scan after the mount fills the ranking, and from then on only groups that change are judged
//! again. The ranking is bounded. If it has had to leave groups out, the scan starts again once it
//! runs empty.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::meta::schema::{Group, GroupId};
use crate::store::{State, Store, Watcher, best_victims};

const GROUPS_RANKED: usize = 1 << 16;
/// Before it takes a victim, a search scans at least this many more groups if any are left.
const GROUPS_PER_SEARCH: usize = 1024;

pub(super) struct Victims {
    ranked: BTreeSet<(u64, GroupId)>,
    gains: BTreeMap<GroupId, u64>,
    /// Groups to judge again.
    stale: BTreeSet<GroupId>,
    /// Where the scan goes on.
    cursor: Option<GroupId>,
    has_left_out: bool,
    /// How many groups have been judged.
    pub judged: u64,
}

impl Default for Victims {
    fn default() -> Self {
        let (ranked, gains, stale) = Default::default();
        let cursor = Some(GroupId(0));
        Victims { ranked, gains, stale, cursor, has_left_out: false, judged: 0 }
    }
}

impl Victims {
    fn judge(&mut self, state: &State, id: GroupId, group: &Group) -> Result<()> {
        self.judged += 1;
        if let Some(gain) = self.gains.remove(&id) {
            self.ranked.remove(&(gain, id));
        }
        if let Some((gain, _)) = best_victims(state, group)? {
            self.gains.insert(id, gain);
            self.ranked.insert((gain, id));
        }
        if self.ranked.len() > GROUPS_RANKED
            && let Some((_, least)) = self.ranked.pop_first()
        {
            self.gains.remove(&least);
            self.has_left_out = true;
        }
        Ok(())
    }

    /// Judges the groups that have changed, and scans on a little. False once the scan is done.
    pub fn catch_up(&mut self, store: &Store) -> Result<bool> {
        match store.update(|state| Ok(state.catalog_mut().take_changed(Watcher::Reclaim)))? {
            Some(mut changed) => self.stale.append(&mut changed),
            None => self.cursor = Some(GroupId(0)),
        }
        while let Some(id) = self.stale.pop_first() {
            store.view(|state| self.judge(state, id, &state.catalog().group(id)?))?;
        }
        if self.cursor.is_none() && self.ranked.is_empty() && std::mem::take(&mut self.has_left_out)
        {
            self.cursor = Some(GroupId(0));
        }
        let end = self.judged + GROUPS_PER_SEARCH as u64;
        while let Some(first) = self.cursor.filter(|_| self.judged < end) {
            self.cursor =
                store.visit_groups(first, |state, id, group| self.judge(state, id, group))?;
        }
        Ok(self.cursor.is_some())
    }

    /// Takes the most rewarding group that is not among `failed` out of the ranking.
    pub fn take_best(&mut self, store: &Store, failed: &[GroupId]) -> Result<Option<GroupId>> {
        loop {
            let has_more = self.catch_up(store)?;
            if let Some(best) = self.ranked.iter().rfind(|(_, id)| !failed.contains(id)).copied() {
                self.ranked.remove(&best);
                self.gains.remove(&best.1);
                return Ok(Some(best.1));
            }
            if !has_more {
                return Ok(None);
            }
        }
    }

    pub fn put_back(&mut self, groups: Vec<GroupId>) {
        self.stale.extend(groups);
    }
}
