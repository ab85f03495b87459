//! Starts a job for each kind of intent that has work: freeing deleted files and snapshots, and
//! compacting frames. These jobs need no lease and no budget, and run while the pool is paused.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::store::SharedIntent;
use crate::upkeep::job::{Job, is_fatal};
use crate::upkeep::running::{JobKind, RunningJobs};
use crate::upkeep::{Backoff, Shared};

/// Intents are known by their names.
#[derive(Default)]
pub(super) struct IntentJobs {
    running: BTreeSet<&'static str>,
    failed: BTreeMap<&'static str, Backoff>,
}

impl IntentJobs {
    pub fn start_due(&mut self, shared: &Shared, jobs: &mut RunningJobs) -> Result<()> {
        let Shared { store, fs, pacer, .. } = shared;
        for intent in fs.intents.kinds() {
            let backoff = self.failed.get(intent.name);
            let may_start = !self.running.contains(intent.name)
                && backoff.is_none_or(|it| it.is_over(pacer.now(), store.array.changes()));
            if may_start && intent.needs_job(store)? {
                self.running.insert(intent.name);
                let kind = if intent.is_owed { JobKind::Freeing } else { JobKind::Compaction };
                jobs.start(kind, Vec::new(), Job::Intent(intent.clone()));
            }
        }
        Ok(())
    }

    /// An error delays only its own intent, unless it ends all work.
    pub fn end(
        &mut self,
        shared: &Shared,
        intent: &SharedIntent,
        result: Result<()>,
    ) -> Result<()> {
        self.running.remove(intent.name);
        let previous = self.failed.remove(intent.name);
        match result {
            Err(error) if !is_fatal(&error) => {
                log::warn!("cannot {}: {error}", intent.name);
                let (now, changes) = (shared.pacer.now(), shared.store.array.changes());
                self.failed.insert(intent.name, Backoff::after_failure(previous, now, changes));
                Ok(())
            }
            result => result,
        }
    }
}
