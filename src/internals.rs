//! What the benchmarks need of the engine. Not a stable interface.

pub use crate::disk::{Backend, Disk, DiskFile, FileName, Folder, Space};
pub use crate::engine::{Access, Engine, NewDisk, Settings, directories, format};
pub use crate::fs::{NewInode, ROOT};
pub use crate::meta::schema::Ino;

use crate::error::Result;
use crate::store::Piece;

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
    for id in groups {
        if reencodes {
            maintenance.reencode(id, piece)
        } else {
            maintenance.convert(id, &[piece])
        }?;
    }
    maintenance.release()
}
