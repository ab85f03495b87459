//! Which segment a mount goes on filling. The data of any other that is incomplete has to be copied.
//!
//! A block's checksum covers its shard and its place, and not when it was written. So no block may
//! ever be written with two different contents, and a segment is resumed only if nothing has been,
//! or can still be, written past the rows that the records know.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::disk::{Completion, DiskId, Drive, FileName, Lane};
use crate::error::Result;
use crate::meta::OwnSegments;
use crate::meta::schema::{SegmentId, Stripe};
use crate::store::{State, Store};

/// The segment that a clean stop left open, if its disks are as they were.
pub fn after_stop(state: &State, left_open: Option<SegmentId>) -> Result<Option<SegmentId>> {
    let (catalog, Some(id)) = (state.catalog(), left_open) else { return Ok(None) };
    let is_as_it_was =
        |disk| catalog.takes_shards(disk) && !catalog.unaudited().contains_key(&disk);
    Ok(catalog.stripe_of(id)?.1.disks().all(is_as_it_was).then_some(id))
}

/// The fullest of the crashed mount's segments whose shards end where the records say. `own` is
/// `None` if that mount might be alive on another host. The disks in `behind` missed some of it.
pub fn after_crash(
    store: &Store,
    own: Option<OwnSegments>,
    behind: &[DiskId],
) -> Result<Option<SegmentId>> {
    // An upload that the crashed mount began may still arrive.
    let Some(own) = own.filter(|_| store.array.can().appends) else { return Ok(None) };
    let mut candidates = store.view(|state| {
        let catalog = state.catalog();
        let is_fit = |disk| catalog.takes_shards(disk) && !behind.contains(&disk);
        let is_whole = |stripe: &Stripe| {
            stripe.shards.iter().all(|shard| !shard.damaged && shard.disk.is_some_and(is_fit))
        };
        let mut candidates = Vec::new();
        for (stripe, fill) in catalog.incomplete()? {
            let live_bytes = catalog.segment(stripe.id())?.live_bytes;
            if own.contains(stripe.id())
                && is_whole(&stripe)
                && fill.lost.is_empty()
                && live_bytes > 0
                && !catalog.may_be_outdated()
            {
                candidates.push((live_bytes, stripe, fill.rows));
            }
        }
        Ok(candidates)
    })?;
    candidates.sort_by_key(|(live_bytes, ..)| *live_bytes);
    let is_ready = |(_, stripe, rows): &&(u64, Stripe, u64)| make_ready(store, stripe, *rows);
    Ok(candidates.iter().rfind(is_ready).map(|(_, stripe, _)| stripe.id()))
}

/// Whether each shard holds exactly `rows` rows. If that is none, it deletes the empty files, which
/// the writer expects to make.
fn make_ready(store: &Store, stripe: &Stripe, rows: u64) -> bool {
    let wanted_bytes = rows * store.geometry.cell_bytes() as u64;
    let is_exact = on_each_shard(store, stripe, |drive, name| {
        drive.with_shards(Lane::Scan, move |disk| match disk.len(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(wanted_bytes == 0),
            len => Ok(len? == wanted_bytes),
        })
    });
    is_exact.is_some_and(|all| !all.contains(&false))
        && (rows > 0 || on_each_shard(store, stripe, |drive, name| drive.delete(name)).is_some())
}

/// `None` unless the job succeeds for every shard.
fn on_each_shard<T>(
    store: &Store,
    stripe: &Stripe,
    job: impl Fn(&Arc<Drive>, FileName) -> Completion<T>,
) -> Option<Vec<T>> {
    let start = |place: usize| {
        let drive = store.array.writable(stripe.shards[place].disk?)?;
        Some(job(&drive, FileName::Shard(stripe.shard_name(place))))
    };
    let started = Vec::from_iter((0..stripe.shards.len()).map(start));
    started.into_iter().map(|completion| completion?.wait().ok()).collect()
}
