//! The search for room, on behalf of a parked call or of repairs and splits that found none.
//!
//! The dispatcher first runs the reclaims, merges and moves on its agenda. A search supplies what
//! the agenda lacks: a recount of the free space, further attempts at work that has failed, and
//! stripes that are too little dead to be reclaimed in a pool with room. Then it says that there is
//! no more room to be had.

use std::collections::BTreeMap;

use super::victims::Victims;
use crate::error::Result;
use crate::meta::schema::GroupId;
use crate::store::{Capacity, State, Store, wasteful_open_segment};

/// A search gives up after this many stripes in a row that won nothing.
const FRUITLESS_VICTIMS: usize = 64;
/// A call waits for this many jobs in a row that succeed and free nothing. Disks that refuse files
/// although they have bytes to spare can have shards moved between them without end.
const FRUITLESS_JOBS: usize = 256;
/// A group is passed over once its work has been due this often and could not begin. The disks'
/// room can look different at every attempt while they refuse files in turn.
const FALSE_STARTS: u8 = 3;
/// A search that a checkpoint has disturbed is repeated, up to this many times in all.
const ATTEMPTS: usize = 8;

/// What a search asks the dispatcher to do next.
pub(super) enum Move {
    /// Commit, finish deletions, and measure the disks again.
    Recount,
    /// Put the work that has failed or was put off back on the agenda.
    Retry,
    Reclaim(GroupId),
    /// The work that was tried again has yet to show whether it still lacks room.
    Wait,
    GiveUp,
}

/// What the outcome of a search depends on, apart from other users of the disks.
#[derive(Clone, Copy, PartialEq)]
struct Conditions {
    garbage_bytes: u64,
    stripe_edits: u64,
    array_changes: u64,
}

impl Conditions {
    fn of(store: &Store) -> Self {
        store.peek(|state| Conditions {
            garbage_bytes: state.garbage_bytes(),
            stripe_edits: state.catalog().stripe_edits(),
            array_changes: store.array.changes(),
        })
    }
}

fn shards(state: &State) -> u64 {
    state.catalog().totals().shards.values().sum()
}

/// How far one search has come.
struct Search {
    is_counted: bool,
    has_retried: bool,
    /// The checkpoint at the last recount.
    checkpoint: Option<u64>,
    attempts_left: usize,
    least_garbage_bytes: u64,
    least_shards: u64,
    /// The jobs that have succeeded since either of those last fell.
    fruitless_jobs: usize,
    /// For each group, how often its work could not begin since the last success.
    false_starts: BTreeMap<GroupId, u8>,
    /// The surveys that have begun since the last success.
    new_surveys: usize,
    /// The victims since garbage was last that low.
    tried: Vec<GroupId>,
}

#[derive(Default)]
pub(super) struct RoomFinder {
    /// A call is waiting for room.
    has_call: bool,
    /// A repair, a split or a drain has failed for lack of room since it was last tried again.
    has_starved_work: bool,
    search: Option<Search>,
    victims: Victims,
    /// The conditions under which the last search gave up.
    futile_under: Option<Conditions>,
}

impl RoomFinder {
    pub fn is_searching(&self) -> bool {
        self.search.is_some()
    }

    /// Whether a call is waiting for a search that has not given up.
    pub fn is_holding_up_a_call(&self) -> bool {
        self.has_call
            && self
                .search
                .as_ref()
                .is_some_and(|it| it.fruitless_jobs.max(it.new_surveys) < FRUITLESS_JOBS)
    }

    pub fn begin_call(&mut self, store: &Store) {
        self.has_call = true;
        self.end_search();
        self.begin_search(store);
    }

    pub fn end_call(&mut self) {
        self.has_call = false;
        if !self.has_starved_work {
            self.end_search();
        }
    }

    pub fn note_starved_work(&mut self, store: &Store) {
        self.has_starved_work = true;
        if !self.is_searching() && self.futile_under != Some(Conditions::of(store)) {
            self.begin_search(store);
        }
    }

    fn begin_search(&mut self, store: &Store) {
        self.search = Some(Search {
            is_counted: false,
            has_retried: false,
            checkpoint: None,
            attempts_left: ATTEMPTS,
            least_garbage_bytes: store.peek(State::garbage_bytes),
            least_shards: store.peek(shards),
            fruitless_jobs: 0,
            false_starts: BTreeMap::new(),
            new_surveys: 0,
            tried: Vec::new(),
        });
    }

    fn end_search(&mut self) {
        if let Some(search) = self.search.take() {
            self.victims.put_back(search.tried);
        }
    }

    /// Some work has succeeded. What it freed may be enough for the work that has failed.
    pub fn note_success(&mut self, store: &Store) {
        let Some(search) = &mut self.search else { return };
        search.has_retried = false;
        let (garbage_bytes, shards) = store.peek(|state| (state.garbage_bytes(), shards(state)));
        let has_freed = garbage_bytes < search.least_garbage_bytes || shards < search.least_shards;
        search.fruitless_jobs = if has_freed { 0 } else { search.fruitless_jobs + 1 };
        (search.false_starts, search.new_surveys) = Default::default();
        search.least_shards = search.least_shards.min(shards);
        if garbage_bytes < search.least_garbage_bytes {
            search.least_garbage_bytes = garbage_bytes;
            self.victims.put_back(std::mem::take(&mut search.tried));
        }
    }

    pub fn note_false_start(&mut self, group: GroupId) {
        self.search.iter_mut().for_each(|it| *it.false_starts.entry(group).or_default() += 1);
    }

    pub fn is_worth_starting(&self, group: GroupId) -> bool {
        self.search.as_ref().is_none_or(|it| it.false_starts.get(&group) < Some(&FALSE_STARTS))
    }

    /// A new survey lists the work that has failed again. Each attempt of the call can cause one,
    /// if disks refuse it, so only a limited number are waited for.
    pub fn note_new_survey(&mut self) {
        self.search.iter_mut().for_each(|search| search.new_surveys += 1);
    }

    /// While a checkpoint is being replaced, its disks look fuller than they are. So a search
    /// counts only if the recounts before and after it saw the same checkpoint.
    pub fn note_recount(&mut self, checkpoint: u64) {
        let Some(search) = &mut self.search else { return };
        let is_disturbed = search.checkpoint.replace(checkpoint).is_some_and(|it| it != checkpoint);
        if is_disturbed && search.attempts_left > 0 {
            (search.attempts_left, search.has_retried) = (search.attempts_left - 1, false);
            self.victims.put_back(std::mem::take(&mut search.tried));
        }
    }

    /// Is asked when no work that could free room is under way or on the agenda.
    /// `has_other_work` says that a repair, a split or a drain is.
    pub fn next_move(&mut self, store: &Store, has_other_work: bool) -> Result<Move> {
        let Some(search) = &mut self.search else { return Ok(Move::GiveUp) };
        let is_wanted = self.has_call || self.has_starved_work;
        if !is_wanted && has_other_work {
            return Ok(Move::Wait);
        } else if !is_wanted {
            self.end_search();
            return Ok(Move::GiveUp);
        }
        let conditions = Conditions::of(store);
        let is_counted = std::mem::take(&mut search.is_counted);
        if search.checkpoint.is_some() && self.futile_under != Some(conditions) {
            if !std::mem::replace(&mut search.has_retried, true) {
                self.has_starved_work = false;
                return Ok(Move::Retry);
            }
            if search.tried.len() < FRUITLESS_VICTIMS && conditions.garbage_bytes > 0 {
                let open = store.view(wasteful_open_segment)?.map(|(group, _)| group);
                let open = open.filter(|group| !search.tried.contains(group));
                if let Some(group) = self.victims.take_best(store, &search.tried)?.or(open) {
                    search.tried.push(group);
                    return Ok(Move::Reclaim(group));
                }
            }
        }
        if !is_counted {
            search.is_counted = true;
            return Ok(Move::Recount);
        }
        self.futile_under = Some(conditions);
        if self.has_call {
            store.peek(Capacity::note_exhausted);
        }
        self.end_search();
        Ok(Move::GiveUp)
    }

    /// Ranks the stripes of a nearly full pool ahead of time, so that a call does not wait for
    /// that. Returns whether there is more to rank.
    pub fn rank_victims(&mut self, store: &Store) -> Result<bool> {
        let is_due = store.peek(|state| state.is_nearly_full() && state.garbage_bytes() > 0);
        if is_due { self.victims.catch_up(store) } else { Ok(false) }
    }

    #[cfg(test)]
    pub fn victims_judged(&self) -> u64 {
        self.victims.judged
    }
}
