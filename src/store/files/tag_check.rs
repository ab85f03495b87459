//! Checking that the frames of an encrypted pool are authentic.
//!
//! A block's checksum needs no key, so a shard can be changed with every checksum fitting. Only a
//! frame's tag shows that. If the frame is authentic once one of its shards is rebuilt from the
//! others, that shard is marked as damaged, and is repaired like any other.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::meta::schema::Reference;
use crate::store::Store;

/// The drives are given this many frames at once.
const FRAMES_PER_STEP: usize = 4;

/// Decrypts some frames that follow each other in the shared space.
pub struct TagCheck {
    /// The addresses at which its frames begin.
    pub addresses: Range<u64>,
    unchecked: Vec<Reference>,
    /// The frames that are not authentic, and cannot be repaired.
    pub failed: Vec<Reference>,
}

impl TagCheck {
    /// For the first frames that begin within `addresses`. `None` if there is none.
    pub fn first_within(store: &Store, addresses: Range<u64>) -> Result<Option<TagCheck>> {
        let (frames, _) = store.view(|it| it.resolver().find_frames(addresses.start, |_| true))?;
        let frames = frames.into_iter().take_while(|frame| frame.start < addresses.end);
        let unchecked = Vec::from_iter(
            frames.map(|it| Reference { address: it.start, len: it.end - it.start }),
        );
        let addresses = unchecked.last().map(|last| addresses.start..last.range().end);
        Ok(addresses.map(|addresses| TagCheck { addresses, unchecked, failed: Vec::new() }))
    }

    /// Returns the bytes that the step read, or `None` once all frames are checked.
    pub fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        let count = self.unchecked.len().min(FRAMES_PER_STEP);
        let start = |frame| Ok((frame, store.reader().start_frame(frame, None)?));
        let readings: Vec<_> = self.unchecked.drain(..count).map(start).collect::<Result<_>>()?;
        let mut read_bytes = 0;
        for (frame, reading) in readings {
            read_bytes += frame.len;
            match store.reader().finish(reading) {
                Err(Error::Corrupt) if !mark_changed_shard(store, frame)? => {
                    self.failed.push(frame)
                }
                // Shards that cannot be read are for the scrub of the stripes to find.
                Ok(_) | Err(Error::Corrupt | Error::Unreadable) => {}
                Err(error) => return Err(error),
            }
        }
        Ok((count > 0).then_some(read_bytes))
    }
}

/// Looks for a shard without which `frame` is authentic, and returns whether there is one.
fn mark_changed_shard(store: &Store, frame: Reference) -> Result<bool> {
    let reading = store.reader().start_frame(frame, None)?;
    let shards = reading.shards();
    // The shard may have been marked since, for another frame.
    if store.reader().finish(reading).is_ok() {
        return Ok(true);
    }
    for (disk, name) in shards {
        if store.reader().read_frame(frame, Some(name.id)).is_ok() {
            store.update(|state| state.catalog_mut().mark_damaged(disk, name))?;
            return Ok(true);
        }
    }
    Ok(false)
}
