//! Checks that the records agree with each other, and with the files on the disks.

mod shared;

use std::collections::{BTreeMap, BTreeSet};

use super::disks::Disks;
use super::rig::{Outcome, require};
use crate::disk::FileName;
use crate::engine::Engine;
use crate::meta::schema::*;
use crate::store::State;

fn all<R: Record>(state: &State) -> Vec<(R::Key, R)> {
    state.all().unwrap()
}

fn by_key<R: Record<Key: Ord>>(state: &State) -> BTreeMap<R::Key, R> {
    all(state).into_iter().collect()
}

/// For a pool that has nothing left to do.
pub fn check(engine: &Engine, disks: &Disks) -> Outcome {
    engine.store.peek(|state| check_extents(state).and_then(|()| check_stripes(state)))?;
    engine.store.peek(shared::check)?;
    check_files(engine, disks)
}

fn check_extents(state: &State) -> Outcome {
    let (mut by_segment, mut by_file) =
        (BTreeMap::<SegmentId, u64>::new(), BTreeMap::<Ino, u64>::new());
    let (extents, owners) = (all::<Extent>(state), by_key::<Owner>(state));
    for &((ino, file_offset), extent) in &extents {
        *by_segment.entry(extent.segment).or_default() += extent.len;
        *by_file.entry(ino).or_default() += extent.len;
        let owner = owners.get(&(extent.segment, extent.offset)).copied();
        require(owner == Some(Owner { ino, file_offset }), || {
            format!("{extent:?} has the wrong owner")
        })?;
        let size = if ino.is_live() { state.files().inode(ino)?.size } else { u64::MAX };
        require(file_offset + extent.len <= size, || {
            format!("{extent:?} lies past the end of its file")
        })?;
    }
    require(owners.len() == extents.len(), || "an owner has no extent".into())?;
    require(state.catalog().totals().live_bytes == by_file.values().sum::<u64>(), || {
        "the live total is off".into()
    })?;
    for (id, segment) in all::<Segment>(state) {
        require(segment.live_bytes == by_segment.remove(&id).unwrap_or(0), || {
            format!("{id:?} miscounts")
        })?;
    }
    require(by_segment.is_empty(), || "an extent has no segment".into())?;
    for ((ino, file_offset), reference) in all::<Reference>(state) {
        *by_file.entry(ino).or_default() += reference.len;
        require(file_offset + reference.len <= state.files().inode(ino)?.size, || {
            format!("{reference:?} lies past the end of its file")
        })?;
    }
    let inodes = all::<Inode>(state);
    for (ino, inode) in &inodes {
        require(inode.data_bytes == by_file.get(ino).copied().unwrap_or(0), || {
            format!("{ino:?} miscounts")
        })?;
        let is_orphan = state.files().is_orphan(*ino)?;
        require(is_orphan == (inode.links == 0), || {
            format!("{ino:?} is wrongly listed as an orphan, or not")
        })?;
    }
    require(state.files().inode_count()? == inodes.len() as u64, || "inodes are miscounted".into())
}

fn check_stripes(state: &State) -> Outcome {
    let mut totals = Totals {
        next_id: state.catalog().totals().next_id,
        live_bytes: state.catalog().totals().live_bytes,
        ..Totals::default()
    };
    for (id, group) in all::<Group>(state) {
        totals.groups += 1;
        let is_ordered = group.stripes.windows(2).all(|pair| pair[0].slots().end <= pair[1].slot);
        require(is_ordered, || format!("stripes overlap in {group:?}"))?;
        for stripe in &group.stripes {
            let disks = BTreeSet::from_iter(stripe.disks());
            require(disks.len() == stripe.disks().count(), || {
                format!("{stripe:?} is twice on a disk")
            })?;
            disks.into_iter().for_each(|disk| *totals.shards.entry(disk).or_default() += 1);
            totals.unsound_shards +=
                stripe.shards.iter().filter(|shard| shard.damaged || shard.disk.is_none()).count()
                    as u64;
            totals.segments += stripe.segments.len() as u64;
            *totals.stripes.entry(stripe.code).or_default() += 1;
            for segment in &stripe.segments {
                require(state.catalog().segment(*segment)?.group == id, || {
                    format!("{segment:?} is astray")
                })?;
            }
        }
    }
    require(totals == *state.catalog().totals(), || {
        format!("{:?} should be {totals:?}", state.catalog().totals())
    })?;
    require(all::<Segment>(state).len() as u64 == totals.segments, || {
        "a segment has no stripe".into()
    })?;
    let (fills, row_bytes) = (by_key::<Fill>(state), state.catalog().geometry().row_bytes());
    for ((segment, offset), _) in all::<Tail>(state) {
        let sharded_bytes = fills.get(&segment).map(|fill| fill.rows * row_bytes);
        require(sharded_bytes.is_some_and(|bytes| bytes <= offset), || {
            format!("a tail of {segment:?} leaked")
        })?;
    }
    Ok(())
}

fn check_files(engine: &Engine, disks: &Disks) -> Outcome {
    let store = &engine.store;
    for drive in store.array.writable_drives() {
        let mut names = BTreeSet::from([FileName::Label, FileName::Owner]);
        store.each_group(|_, _, group| {
            for stripe in &group.stripes {
                let here = (0..stripe.shards.len())
                    .filter(|place| stripe.shards[*place].disk == Some(drive.id));
                names.extend(
                    here.map(|place| FileName::Shard(store.geometry.shard_name(stripe, place))),
                );
            }
            Ok(())
        })?;
        let files = Vec::from_iter(disks.room().media[&drive.path].files.keys().copied());
        let (logs, others): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|name| matches!(name, FileName::Log(_)));
        let leaked = others
            .iter()
            .find(|name| !names.contains(name) && !matches!(name, FileName::Ballast(_)));
        require(leaked.is_none(), || format!("{leaked:?} leaked on {:?}", drive.path))?;
        let held = store.metadata_layout().files_on(drive.id);
        require(logs.len() <= held, || format!("a log file leaked on {:?}", drive.path))?;
    }
    Ok(())
}
