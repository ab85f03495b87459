//! Which segments a mount goes on filling. The data of any other that is incomplete has to be copied.
//!
//! A block's checksum covers its shard and its place, and not when it was written. So no block may
//! ever be written with two different contents, and a segment is resumed only if nothing has been,
//! or can still be, written past the rows that the records know.

use std::cmp::Reverse;
use std::io::ErrorKind;
use std::sync::Arc;

use super::stream::MOST_OPEN_SEGMENTS;
use crate::disk::{Completion, DiskId, Drive, FileName, Lane};
use crate::error::Result;
use crate::meta::OwnSegments;
use crate::meta::schema::{SegmentId, Stripe};
use crate::store::{State, Store};

/// The segments to resume, in the order in which they are to take data. `left_open` is the one that
/// a clean stop has recorded. `own` is `None` if the last mount might be alive on another host. The
/// disks in `behind` missed some of that mount.
pub fn choose(
    store: &Store,
    left_open: Option<SegmentId>,
    own: Option<OwnSegments>,
    behind: &[DiskId],
) -> Result<Vec<SegmentId>> {
    let recorded = store.view(|state| if_as_it_was(state, left_open))?;
    let others =
        candidates(store, own, behind)?.into_iter().filter(|it| Some(it.0.id()) != left_open);
    let ready = others.filter(|(stripe, rows)| make_ready(store, stripe, *rows));
    Ok(recorded
        .into_iter()
        .chain(ready.map(|(stripe, _)| stripe.id()))
        .take(MOST_OPEN_SEGMENTS)
        .collect())
}

fn if_as_it_was(state: &State, left_open: Option<SegmentId>) -> Result<Option<SegmentId>> {
    let (catalog, Some(id)) = (state.catalog(), left_open) else { return Ok(None) };
    let is_as_it_was =
        |disk| catalog.takes_shards(disk) && !catalog.unaudited().contains_key(&disk);
    Ok(catalog.stripe_of(id)?.1.disks().all(is_as_it_was).then_some(id))
}

/// The last mount's incomplete stripes that have all their shards, each with its rows, the fullest first.
fn candidates(
    store: &Store,
    own: Option<OwnSegments>,
    behind: &[DiskId],
) -> Result<Vec<(Stripe, u64)>> {
    // An upload that a crashed mount began may still arrive.
    let Some(own) = own.filter(|_| store.array.can().appends) else { return Ok(Vec::new()) };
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
    candidates.sort_by_key(|(live_bytes, ..)| Reverse(*live_bytes));
    Ok(candidates.into_iter().map(|(_, stripe, rows)| (stripe, rows)).collect())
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
