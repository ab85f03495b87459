//! Opening the metadata: the index is reused, caught up or rebuilt, as the evidence allows.
//!
//! After a crash the journal's last commit may be on fewer disks than it should. It is therefore
//! not applied but carried: it returns to the tables as uncommitted, and is written again, in full,
//! with the first commit of the new mount.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use super::index_dir::{IndexDir, Trust};
use super::mirror::MirrorReader;
use super::{Changes, Index, Log, Tables};
use crate::disk::Array;
use crate::disk::label::{Label, LogMap};
use crate::error::{Error, Result};

/// Replay hands sled its changes after about this many bytes.
const REPLAY_BATCH_BYTES: usize = 8 << 20;

pub struct Recovered {
    pub log: Log,
    pub index: Index,
    pub tables: Tables,
    /// Set when a read-only mount had to settle for an older state.
    pub warning: Option<String>,
}

/// How far the log could be read.
struct Replayed {
    next_commit: u64,
    carried: Changes,
    /// Every commit that the labels or the index vouch for was found.
    complete: bool,
}

pub fn recover(
    array: &Arc<Array>,
    label: &Label,
    path: &Path,
    writable: bool,
) -> Result<Recovered> {
    let dir = IndexDir::new(path)?;
    if dir.epoch(array.pool).is_some_and(|seen| seen > label.epoch) {
        return Err(Error::Refused(
            "the disks that are present are older than the pool was when it was last used; bring \
             back the others, or run `ebbfs recover` to go back to this older state"
                .into(),
        ));
    }
    let index = match reuse(&dir, &label.log) {
        Some(index) => index,
        None => {
            log::info!("rebuilding the index from the disks");
            rebuild(array, &dir, &label.log)?
        }
    };
    let replayed = replay(array, &index, &label.log)?;
    if replayed.complete || index.position().session == label.log.session {
        dir.mark_open();
    }
    if !replayed.complete && writable {
        return Err(Error::Refused(format!(
            "no copy of the latest journal can be read (it is on {}); bring one of those disks \
             back, or mount with `-o ro` to copy out an older state",
            holders(&label.log)
        )));
    }
    let warning = (!replayed.complete).then(|| {
        format!(
            "the latest journal (on {}) is unreadable: this is an older state",
            holders(&label.log)
        )
    });
    let mut tables = index.tables();
    tables.extend(replayed.carried);
    let log = Log::new(array.clone(), label, replayed.next_commit);
    Ok(Recovered { log, index, tables, warning })
}

fn holders(map: &LogMap) -> String {
    let disks = map.journals.last().into_iter().flat_map(|journal| &journal.disks);
    format!("disks {}", disks.map(|disk| disk.0.to_string()).collect::<Vec<_>>().join(", "))
}

/// The existing index, if it is whole and the journals reach back to it.
fn reuse(dir: &IndexDir, map: &LogMap) -> Option<Index> {
    let trust = dir.take_trust()?;
    let open = || {
        let index = Index::new(dir.clone(), dir.open().ok()?).ok()?;
        let position = index.position();
        let follows = position.session == map.session
            && position.next_commit >= map.journals.first()?.first_commit;
        (follows && (trust == Trust::Sealed || index.scan(|_| Ok(())).is_ok())).then_some(index)
    };
    catch_unwind(AssertUnwindSafe(open)).ok()?
}

fn rebuild(array: &Array, dir: &IndexDir, map: &LogMap) -> Result<Index> {
    let index = Index::new(dir.clone(), dir.open_empty()?)?;
    let Some(checkpoint) = &map.checkpoint else { return Ok(index) };
    let mut reader = MirrorReader::new(array, checkpoint, &checkpoint.disks, 0);
    for changes in reader.by_ref() {
        // No session: until the journals are replayed too, this is not a state of the pool.
        index.accept(changes, 0, checkpoint.first_commit, 0);
        index.flush()?;
    }
    if !reader.finished {
        let disks: Vec<_> = checkpoint.disks.iter().map(|disk| disk.0.to_string()).collect();
        return Err(Error::Refused(format!(
            "no copy of the pool's metadata can be read; it is on disks {} (counted from 0 in \
             the order they were added): bring one of them back",
            disks.join(", ")
        )));
    }
    Ok(index)
}

fn replay(array: &Array, index: &Index, map: &LogMap) -> Result<Replayed> {
    let position = index.position();
    let mut session = position.session;
    let mut next_commit = position.next_commit;
    let mut carried = Changes::new();
    let mut complete = true;
    let mut batch_bytes = 0;
    let ends = map.journals.iter().skip(1).map(|next| Some(next.first_commit));
    for (journal, end) in map.journals.iter().zip(ends.chain([map.closed_at])) {
        if end.is_some_and(|end| end <= position.next_commit) {
            continue;
        }
        let mut frames = MirrorReader::new(array, journal, &journal.disks, journal.first_commit);
        let (mut number, mut next) = (journal.first_commit, frames.next());
        while let Some(changes) = next.take_if(|_| Some(number) != end) {
            next = frames.next();
            if end.is_none() && next.is_none() {
                // The index holds only commits that were acknowledged, so it cannot be ahead.
                complete = number + 1 >= position.next_commit && frames.has_seen_end();
                if complete {
                    (carried, next_commit) = (changes, number);
                }
                number += 1;
                break;
            }
            number += 1;
            if number > position.next_commit {
                let size = |(key, value): (&super::Bytes, &Option<super::Bytes>)| {
                    128 + key.len() + value.as_ref().map_or(0, |value| value.len())
                };
                batch_bytes += changes.iter().map(size).sum::<usize>();
                next_commit = number;
                index.accept(changes, session, next_commit, 0);
                if batch_bytes > REPLAY_BATCH_BYTES {
                    batch_bytes = 0;
                    index.flush()?;
                }
            }
        }
        // A journal gets its first frame before a label names it.
        complete &= end.map_or(number > journal.first_commit, |end| number == end);
        if !complete {
            break;
        }
    }
    if complete {
        session = map.session;
    }
    if (session, next_commit) != (position.session, position.next_commit) {
        index.accept(Changes::new(), session, next_commit.max(position.next_commit), 0);
    }
    index.flush()?;
    Ok(Replayed { next_commit, carried, complete })
}
