//! Clearing a disk's errors, and keeping a copy of the settings on the disks.

use std::path::Path;
use std::time::{Duration, Instant};

use super::Engine;
use crate::error::{Error, Result};
use crate::meta::schema::SavedSettings;
use crate::store::Cost;

/// How long a disk that has been cleared may take to answer. That allows for a spin-up.
const RETURN_PATIENCE: Duration = Duration::from_secs(15);
const RETURN_POLL: Duration = Duration::from_millis(200);

impl Engine {
    /// Resets a disk's error counts, accepts its SMART counts, and takes it back into service.
    pub fn clear_disk(&self, path: &Path) -> Result<()> {
        let _alone = self.changing_disks.lock();
        let id = *self.disks_at(path)?.last().expect("it is not empty");
        if self.store.peek(|state| state.catalog().is_offline(id)) {
            return Err(Error::Refused(format!(
                "{path:?} is offline; run `ebbfs disk online` first"
            )));
        }
        // A pool that has halted for lack of disks needs this one back before it can change.
        let could_return = self.store.array.get(id).inspect(|drive| drive.forgive()).is_some();
        let deadline = Instant::now() + RETURN_PATIENCE;
        loop {
            self.store.array.expire_probes();
            self.store.members().probe()?;
            if self.store.array.writable(id).is_some() {
                break;
            }
            if !could_return || Instant::now() > deadline {
                return Err(Error::Refused(format!(
                    "{path:?} is absent or does not answer, so it keeps its errors; check its \
                     connection and mount its drive again, or use `ebbfs disk replace`"
                )));
            }
            std::thread::sleep(RETURN_POLL);
        }
        self.store.inspection().record_suspects()?;
        self.order(|state| {
            let (what, reason) = (path.to_string_lossy().into(), "its errors were cleared".into());
            state.notes_mut().record("disk", what, reason, Cost::default())?;
            state.catalog_mut().edit_member(id, |member| member.errors = 0);
            state.notes_mut().edit_drive_facts(id, |facts| {
                facts.accepted = facts.failing.take().or(facts.accepted.take());
            })
        })?;
        self.forget_findings();
        Ok(())
    }

    pub fn saved_settings(&self) -> Result<String> {
        self.store.view(|state| Ok(state.notes().get::<SavedSettings>()?.0))
    }

    /// Writes nothing if they are as they were. Otherwise they go out with the next commit.
    pub fn save_settings(&self, text: &str) -> Result<()> {
        if self.saved_settings()? == text {
            return Ok(());
        }
        self.store.update(|state| state.notes_mut().edit(|it| *it = SavedSettings(text.into())))
    }
}
