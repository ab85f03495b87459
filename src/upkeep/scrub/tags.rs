//! The first part of an encrypted pool's scrub, which decrypts every frame.
//!
//! It ends before any group is checked. A parity that disagrees with its data is written anew, which
//! would lose the only true copy of a data shard that someone has changed.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::error::Result;
use crate::meta::schema::{Reference, TagScrub};
use crate::store::{Store, TagCheck};

pub(super) struct TagPass {
    /// The addresses that no job has been given.
    unstarted: Range<u64>,
    /// The first address of each job.
    under_way: BTreeSet<u64>,
}

impl TagPass {
    /// Starts anew. A pool that is not encrypted has nothing to check.
    pub fn restart(store: &Store) -> Result<()> {
        if !store.is_encrypted() {
            return Ok(());
        }
        store.update(|state| {
            let unchecked = 0..state.contents().totals().next_address;
            state.notes_mut().edit(|stored| *stored = TagScrub { unchecked, failed: None })
        })
    }

    pub fn stored(store: &Store) -> Result<TagPass> {
        let unstarted = store.view(|state| state.notes().get::<TagScrub>())?.unchecked;
        Ok(TagPass { unstarted, under_way: BTreeSet::new() })
    }

    pub fn peek(&self, store: &Store) -> Result<Option<TagCheck>> {
        match self.unstarted.is_empty() {
            true => Ok(None),
            false => TagCheck::first_within(store, self.unstarted.clone()),
        }
    }

    pub fn is_under_way(&self) -> bool {
        !self.under_way.is_empty()
    }

    pub fn begin(&mut self, check: &TagCheck) {
        self.unstarted.start = check.addresses.end;
        self.under_way.insert(check.addresses.start);
    }

    pub fn end(&mut self, store: &Store, check: &TagCheck) -> Result<()> {
        self.under_way.remove(&check.addresses.start);
        let next = self.under_way.first().copied().unwrap_or(self.unstarted.start);
        if !check.failed.is_empty() {
            let count = check.failed.len();
            log::warn!(
                "{count} encrypted frames are not authentic; `ebbfs scrub` names their files"
            );
        }
        let span = |a: Range<u64>, b: Range<u64>| a.start.min(b.start)..a.end.max(b.end);
        store.update(|state| {
            state.notes_mut().edit(|stored: &mut TagScrub| {
                let failed = check.failed.iter().map(Reference::range).chain(stored.failed.take());
                (stored.unchecked.start, stored.failed) = (next, failed.reduce(span));
            })
        })
    }
}

/// Checks again where the last scrub met frames that it could not repair, and tells `visit` each
/// that still fails. `check_going` is called between the steps.
pub(super) fn find_failures(
    store: &Store,
    check_going: impl Fn() -> Result<()>,
    mut visit: impl FnMut(Reference) -> Result<()>,
) -> Result<()> {
    let failed = store.view(|state| state.notes().get::<TagScrub>())?.failed;
    let Some(mut addresses) = failed else { return Ok(()) };
    while let Some(mut check) = TagCheck::first_within(store, addresses.clone())? {
        while check.step(store)?.is_some() {
            check_going()?;
        }
        addresses.start = check.addresses.end;
        check.failed.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}
