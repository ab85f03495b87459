//! Checks that a pool's records agree, and that its disks hold nothing else.

use std::collections::BTreeSet;

use super::disks::Disks;
use super::rig::{Outcome, require};
use crate::disk::FileName;
use crate::engine::Engine;

/// For a pool that has nothing left to do.
pub fn check(engine: &Engine) -> Outcome {
    let report = engine.check()?;
    require(report.disagreements.is_empty() && report.pending.is_empty(), || format!("{report:?}"))
}

/// Checks that no piece is left of a log or a shard that the pool has dropped. Seals stay.
pub fn check_pieces(engine: &Engine, disks: &Disks) -> Outcome {
    let store = &engine.store;
    for drive in store.array.writable_drives() {
        let pieces = disks.room().media[&drive.path].pieces.clone();
        let pieces = pieces.iter().filter(|(_, piece)| !piece.bytes.is_empty());
        let files =
            BTreeSet::from_iter(pieces.filter_map(|(key, _)| Some(key.rsplit_once('.')?.0)));
        let logs = files.iter().filter(|file| file.starts_with("log/")).count();
        require(logs <= store.metadata_layout().files_on(drive.id), || {
            format!("a log leaked: {files:?}")
        })?;
        let mut shards =
            BTreeSet::from_iter(files.iter().filter_map(|it| it.strip_prefix("pieces/")));
        store.each_group(|_, _, group| {
            for stripe in &group.stripes {
                let place = stripe.shards.iter().position(|shard| shard.disk == Some(drive.id));
                let path = place.map(|at| FileName::Shard(stripe.shard_name(at)).path());
                shards.retain(|file| path.as_ref().is_none_or(|path| !path.ends_with(file)));
            }
            Ok(())
        })?;
        require(shards.is_empty(), || format!("pieces of {shards:?} leaked on {:?}", drive.path))?;
    }
    Ok(())
}
