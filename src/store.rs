//! Stripes: file data is placed, appended, read, converted, repaired and reclaimed here. The parts
//! each own their state and their records. [`Store`] is the front that orders work across them.
//!
//! - A shard is durable before a commit names it as complete, and is deleted only after the commit
//!   that drops it. Shard ids are never reused, so a reader that loses a race finds nothing rather
//!   than something else, and looks again.
//! - Everything a commit refers to is durable with it: on the shards, or in the commit itself.
//! - Only the holder of a group's [`Lease`] rewrites or drops its stripes. Others may add a stripe,
//!   drop one that never held data, or mark a shard as damaged.
//!
//! No disk is waited for while the state is locked. `lock.rs` has the order of all locks.

mod activity;
mod files;
mod housekeeping;
mod intents;
mod lifecycle;
mod log;
mod notes;
mod space;
mod state;
mod state_lock;
mod stripes;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use activity::Activity;
pub use files::{
    ACL_NAMES, Bytes, Comparison, CopyRange, Encoding, Files, FragmentJoining, FrameCompaction,
    Holding, LostFiles, Payload, Progress, Reading, SnapshotSweep, TagCheck,
};
pub use intents::{Intent, Intents, SharedIntent, Stepped};
pub use lifecycle::{Blueprint, OpenOptions, unlock};
pub use log::StreamLimits;
pub use notes::{MERGE, Notes, SPLIT};
pub use space::{Capacities, Capacity, Claim, Domains, Guidance, Picker, Risk, Widths};
pub use state::State;
pub use stripes::{
    Catalog, Census, Change, Geometry, Inspection, LadderChange, Lease, Losses, Members,
    PlannedStripe, Reclaim, Rungs, StripeScrub, Target, Watcher, best_victims, sparse_segments,
    wasteful_open_segment,
};

use crate::bell::Bell;
use crate::disk::Array;
use crate::error::{Error, Result};
use crate::lock::{RwLock, rank};
use crate::meta::schema::{Group, GroupId, SnapshotId, Stripe};
use crate::meta::{Index, Journal, MetadataLayout};
use files::{FileReader, contents};
use state_lock::LockedState;

pub struct Store {
    pub geometry: Geometry,
    pub array: Arc<Array>,
    journal: Arc<Journal>,
    index: Arc<Index>,
    state: RwLock<State, rank::State>,
    stripes: Arc<stripes::ShardReader>,
    leases: Arc<stripes::Leases>,
    #[cfg(test)]
    pub timer: Arc<crate::clock::Timer>,
    committer: log::Committer,
    housekeeping: housekeeping::Housekeeping,
    retired: Arc<stripes::Retired>,
    streams: files::Streams,
    codec: contents::Codec,
    private_bytes: files::PrivateBytes,
    pub activity: Activity,
    /// Rings when a commit is worth making early.
    pub commit_bell: Bell,
    /// Rings when `tidy` has work.
    pub tidy_bell: Bell,
}

/// Bytes moved at the disks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// What a conversion would have read by re-encoding.
    pub reencode_read_bytes: u64,
}

pub enum Step {
    /// There is more to do. The step read and wrote this many bytes.
    Moved(u64),
    Done(Cost),
}

/// Background work, done in short steps between which it holds no lock. Dropping it before it is
/// done undoes whatever no record names yet.
pub trait Work: Send {
    fn step(&mut self) -> Result<Step>;
}

impl Store {
    pub fn view<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.state.view(look)
    }

    /// For what cannot fail.
    pub fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        self.state.peek(look)
    }

    /// For bookkeeping that has to be done even if the pool takes no changes.
    fn update_even_if_halted<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        change(&mut self.state.write())
    }

    /// Visits every group, holding the state for a few at a time.
    pub fn each_group(
        &self,
        mut visit: impl FnMut(&State, GroupId, &Group) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(GroupId(0));
        while let Some(first) = next {
            next = self.visit_groups(first, &mut visit)?;
        }
        Ok(())
    }

    /// Visits a few groups from `first` on, and returns where to go on.
    pub fn visit_groups(
        &self,
        first: GroupId,
        mut visit: impl FnMut(&State, GroupId, &Group) -> Result<()>,
    ) -> Result<Option<GroupId>> {
        const GROUPS: usize = 32;
        self.view(|state| {
            let groups = state.catalog().groups_from(first, GROUPS)?;
            groups.iter().try_for_each(|(id, group)| visit(state, *id, group))?;
            Ok(groups.get(GROUPS - 1).map(|(id, _)| GroupId(id.0 + 1)))
        })
    }

    /// `None` if someone else has the group.
    pub fn lease(self: &Arc<Self>, group: GroupId) -> Option<Lease> {
        Lease::take(group, &self.leases, self, &self.stripes, &self.retired)
    }

    /// Where the metadata is.
    pub fn metadata_layout(&self) -> &MetadataLayout {
        &self.journal.layout
    }

    /// The committed records.
    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn admission(&self) -> space::Admission<'_> {
        space::Admission::new(self, &self.index, &self.committer)
    }

    pub fn members(&self) -> Members<'_> {
        Members::new(self, &self.journal)
    }

    pub fn inspection(&self) -> Inspection<'_> {
        Inspection::new(self, &self.journal, &self.stripes, &self.retired)
    }

    /// Starts checking the first `rows` rows of a stripe on the media.
    pub fn scrub_stripe(self: &Arc<Self>, stripe: Stripe, rows: u64) -> StripeScrub {
        StripeScrub::new(self, &self.stripes, stripe, rows)
    }

    pub fn reader(&self) -> FileReader<'_> {
        let Store { state, retired, codec, streams, .. } = self;
        let drives =
            files::Drives { array: &self.array, geometry: self.geometry, shards: &self.stripes };
        FileReader { state, drives, retired, codec, streams }
    }

    /// Compresses and encrypts file data.
    pub fn codec(&self) -> &contents::Codec {
        &self.codec
    }

    pub fn is_encrypted(&self) -> bool {
        self.codec.key.is_some()
    }

    /// In version 3 of the format, encryption implies authentication.
    pub fn check_takes_version_3(&self, purpose: &str) -> Result<()> {
        if self.is_encrypted() && !self.metadata_layout().versions().has_authentication() {
            return Err(Error::Refused(format!(
                "this encrypted pool needs `ebbfs upgrade` before {purpose}"
            )));
        }
        Ok(())
    }

    /// Whether new data is compressed.
    pub fn compresses(&self) -> bool {
        self.codec.compresses
    }

    /// The room that deleting each snapshot would give back.
    pub fn private_bytes(&self) -> Result<BTreeMap<SnapshotId, u64>> {
        self.private_bytes.count(self)
    }

    /// Commits, and deletes the shards that have been dropped from their stripes.
    pub fn release(&self) -> Result<()> {
        self.retired.release(self)
    }

    /// How many dropped shards are waiting for `release`.
    pub fn retired_shards(&self) -> usize {
        self.retired.len()
    }

    /// Tells placement what the tuner knows.
    pub fn guide(&self, guidance: Guidance) {
        self.state.write().guide(guidance);
    }

    /// The time on the pool's own clock.
    pub fn now_s(&self) -> u64 {
        self.peek(|state| state.notes().clock().now_s())
    }
}
