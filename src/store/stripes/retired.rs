//! Shards that have been dropped from their stripes, and wait for the commit that makes that durable.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::disk::{Completion, DiskId, FileName};
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::meta::schema::Stripe;
use crate::store::{State, Store};

#[derive(Default)]
pub struct Retired {
    shards: Mutex<Vec<(DiskId, FileName)>>,
    /// Held through a release, so that a second caller returns only when the room is free.
    releasing: Mutex<(), rank::Release>,
    rounds: AtomicU64,
}

impl Retired {
    /// Takes the shards of `old` that `new` does not keep. The records no longer name them.
    pub fn add(&self, old: &[Stripe], new: &[Stripe]) {
        let is_kept = |id| new.iter().flat_map(|stripe| &stripe.shards).any(|shard| shard.id == id);
        let mut shards = self.shards.lock();
        for stripe in old {
            for (at, shard) in stripe.shards.iter().enumerate().filter(|(_, it)| !is_kept(it.id)) {
                let name = FileName::Shard(stripe.shard_name(at));
                shards.extend(shard.disk.map(|disk| (disk, name)));
            }
        }
    }

    pub fn len(&self) -> usize {
        self.shards.lock().len()
    }

    /// Rises before shards are deleted, which tells a reader that failed to look again.
    pub fn rounds(&self) -> u64 {
        self.rounds.load(SeqCst)
    }

    pub fn release(&self, store: &Store) -> Result<()> {
        let _alone = self.releasing.lock();
        let count = self.len();
        if count > 0 {
            store.commit()?;
            let shards = Vec::from_iter(self.shards.lock().drain(..count));
            self.delete(store, shards);
        }
        Ok(())
    }

    /// Deletes shard files that no durable record names.
    pub fn delete(&self, store: &Store, shards: Vec<(DiskId, FileName)>) {
        self.rounds.fetch_add(1, SeqCst);
        // A disk that misses a deletion is audited when it is back in service.
        let delete = |(disk, name)| Some(store.array.writable(disk)?.delete(name));
        let deletions = Vec::from_iter(shards.into_iter().filter_map(delete));
        Completion::wait_for_all(deletions);
        if store.peek(State::is_nearly_full) {
            // Some filesystems free a file's room only once its deletion is durable.
            store.array.sync_deletions();
        }
        store.array.drives().iter().for_each(|drive| drive.space.forget_refusal());
        store.members().measure();
    }
}
