//! What the benchmarks need of the engine. Not a stable interface.

pub use crate::disk::{Backend, Disk, DiskFile, FileName, Folder, Space};
pub use crate::engine::{Access, Engine, NewDisk, Settings, directories, format};
pub use crate::fs::{NewInode, ROOT};
pub use crate::meta::schema::Ino;

use crate::error::Result;
use crate::store::Piece;
use crate::tuner::TASKS_READ_AHEAD;

/// Turns each group that has two full stripes into one of the top rung.
pub fn merge_everything(engine: &Engine, reencodes: bool) -> Result<()> {
    let (store, mut groups) = (&engine.store, Vec::new());
    let rungs = store.peek(|state| state.rungs.clone());
    store.each_group(|_, id, group| {
        let is_due =
            group.stripes.len() == 2 && group.first_free_slot() == rungs.width(rungs.top());
        groups.extend(is_due.then_some(id));
        Ok(())
    })?;
    let (mut maintenance, piece) = (store.maintain_unpaced(), Piece { slot: 0, code: rungs.top() });
    for (at, &id) in groups.iter().enumerate() {
        // As the tuner does.
        for &next in groups[at..].iter().take(TASKS_READ_AHEAD) {
            match reencodes {
                true => maintenance.prepare_reencoding(next, piece)?,
                false => maintenance.prepare_conversion(next, &[piece])?,
            }
        }
        match reencodes {
            true => maintenance.reencode(id, piece)?,
            false => maintenance.convert(id, &[piece])?,
        };
    }
    maintenance.release()
}
