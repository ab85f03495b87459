//! Stripes: file data is placed, appended, read, converted, repaired and reclaimed here.
//!
//! - A shard is durable before a commit names it as complete, and is deleted only after the commit
//!   that drops it. Shard ids are never reused, so a reader that loses a race finds nothing rather
//!   than something else, and looks again.
//! - Everything a commit refers to is durable with it: on the shards, or in the commit itself.
//! - Only the holder of [`Maintenance`] changes or drops a stripe. Writers only add stripes.
//!
//! Lock order: maintenance, committing, settling, the log's locks, state. No disk is waited for
//! while the state is locked.

mod audit;
mod census;
mod commit;
mod convert;
mod execute;
mod extents;
mod geometry;
mod lifecycle;
mod maintenance;
mod members;
mod placement;
mod read;
mod readahead;
mod reclaim;
mod rungs;
mod space;
mod state;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

pub use census::{Census, Losses};
pub use convert::Piece;
pub use geometry::Geometry;
pub use lifecycle::{Blueprint, OpenOptions};
pub use maintenance::{Cost, Maintenance};
pub use placement::{Picker, Risk};
pub use rungs::Rungs;
pub use state::State;

use crate::bell::Bell;
use crate::disk::{Array, DiskId, FileName, ShardName};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId};
use crate::meta::{Index, Log};

pub struct Store {
    pub geometry: Geometry,
    pub array: Arc<Array>,
    pub log: Arc<Log>,
    index: Arc<Index>,
    /// Holds the shards that are waiting for a commit before they can be deleted.
    maintenance: Mutex<Vec<(DiskId, FileName)>>,
    committing: Mutex<()>,
    settling: Mutex<()>,
    state: RwLock<State>,
    durable_generation: AtomicU64,
    /// Rises before shards are deleted.
    deletions: AtomicU64,
    /// Shards that failed a read, until maintenance records it.
    suspects: Mutex<BTreeSet<(DiskId, ShardName)>>,
    plans: execute::Plans,
    streams: readahead::Streams,
    foreground_calls: AtomicU64,
    /// Writers that are waiting for space.
    starved: AtomicUsize,
    /// How much garbage there was when a search for space last came up empty.
    futile_at_garbage: Mutex<Option<u64>>,
    /// Rings when a commit is worth making early.
    pub commit_bell: Bell,
    /// Rings when `tidy` has work.
    pub tidy_bell: Bell,
}

impl Store {
    pub fn view<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        let result = look(&self.state.read());
        if let Err(error @ Error::Index(_)) = &result {
            self.state.write().halt(error);
        }
        result
    }

    /// For what cannot fail.
    pub fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.read())
    }

    /// Runs `change` alone, and commits all that it does or none.
    ///
    /// There is no undo: `change` makes its checks first. If it fails after changing a record, the
    /// pool stops committing, and the next mount starts from the last whole state.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.state.write();
        state.check_running()?;
        let edits = state.tables.edits();
        let result = change(&mut state);
        if let Err(error) = &result {
            state.torn |= state.tables.edits() != edits;
            if state.torn || matches!(error, Error::Index(_)) {
                state.halt(error);
            }
        }
        let load = state.load();
        drop(state);
        self.relieve(load);
        result
    }

    /// Visits every group, holding the state for a few at a time.
    pub fn each_group(
        &self,
        mut visit: impl FnMut(&State, GroupId, &Group) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(GroupId(0));
        while let Some(first) = next {
            next = self.view(|state| {
                let groups = state.tables.range::<Group>(first..=GroupId(u64::MAX), 32)?;
                groups.iter().try_for_each(|(id, group)| visit(state, *id, group))?;
                Ok(groups.last().map(|(id, _)| GroupId(id.0 + 1)))
            })?;
        }
        Ok(())
    }

    pub fn note_foreground_call(&self) {
        self.foreground_calls.fetch_add(1, Relaxed);
    }

    /// Rises while programs use the pool.
    pub fn foreground_calls(&self) -> u64 {
        self.foreground_calls.load(Relaxed)
    }

    /// Whether a writer is waiting for maintenance to finish.
    pub fn is_starved(&self) -> bool {
        self.starved.load(Relaxed) > 0
    }
}
