//! Opening the metadata: the index is reused, caught up or rebuilt, as the evidence allows.
//!
//! After a crash the journal's last commit may be on fewer disks than it should. It is therefore
//! not applied but carried: it returns to the tables as uncommitted, and is written again, in full,
//! with the first commit of the new mount. Where the disks have no room for that, it is decided in
//! place: it is kept if it may have been acknowledged, and truncated away if not.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use super::chain::{Chain, link_in};
use super::index_dir::{IndexDir, Trust};
use super::journal_reader::{End, Entry, JournalReader};
use super::mirror::{MetadataFiles, MirrorReader};
use super::{Changes, Index, Journal};
use crate::crypto::Key;
use crate::disk::Array;
use crate::disk::label::{Label, LogFile, LogMap};
use crate::error::{Error, Result};

/// Replay hands sled its changes after about this many bytes.
const REPLAY_BATCH_BYTES: usize = 8 << 20;

/// What a mount is going to do with the journal.
#[derive(Clone, Copy, PartialEq)]
pub enum Opening {
    Read,
    Write,
    /// Write, although there is no room to write the last commit again.
    WriteWhenFull,
}

pub struct Recovered {
    pub journal: Journal,
    pub index: Index,
    /// Changes that the tables are to start with.
    pub carried: Changes,
    /// Set when a read-only mount had to settle for an older state.
    pub warning: Option<String>,
}

/// How far the journals could be read.
struct Replayed {
    next_commit: u64,
    carried: Changes,
    /// Set unless every commit that was acknowledged has been found.
    problem: Option<String>,
}

pub fn recover(
    array: &Arc<Array>,
    label: &Label,
    key: Option<Arc<Key>>,
    path: &Path,
    opening: Opening,
) -> Result<Recovered> {
    let dir = IndexDir::new(path)?;
    let files = MetadataFiles { array: array.clone(), key };
    check_label(&files, &dir, label)?;
    let mut index = match reuse(&files, &dir, &label.log) {
        Some(index) => index,
        None => {
            log::info!("rebuilding the index from the disks");
            rebuild(&files, &dir, &label.log)?
        }
    };
    let replayed = replay(&files, &index, &label.log, opening)?;
    if replayed.problem.is_none() || index.position().session == label.log.session {
        dir.mark_open();
    }
    if let Some(problem) = replayed.problem.as_ref().filter(|_| opening != Opening::Read) {
        return Err(Error::Refused(format!(
            "{problem}; bring one of those disks back, or mount with `-o ro` to copy out an older \
             state"
        )));
    }
    let warning = replayed.problem.map(|problem| format!("{problem}: this is an older state"));
    let last_link = match link_in(&replayed.carried) {
        Some(carried) => carried.previous,
        None => index.link()?.map(|link| link.id),
    };
    if opening == Opening::Read {
        index.unapplied = replayed.carried.clone();
    }
    let journal = Journal::new(files, label, replayed.next_commit, last_link);
    Ok(Recovered { journal, index, carried: replayed.carried, warning })
}

/// Fails unless the label is the pool's own, and as new as the last that the pool directory saw.
fn check_label(files: &MetadataFiles, dir: &IndexDir, label: &Label) -> Result<()> {
    let is_authenticated = label.log.is_authenticated();
    if is_authenticated && !files.key.as_ref().is_some_and(|key| label.is_signed_with(key)) {
        let path = files.array.get(label.disk).map(|drive| drive.path.clone()).unwrap_or_default();
        return Err(Error::Refused(format!(
            "the label of disk {path:?} is not authentic: someone without the key has changed it; \
             take that disk away, and try again"
        )));
    }
    match dir.last_seen(files.array.pool) {
        Some(seen) if seen.epoch > label.epoch => Err(Error::Refused(
            "the disks that are present are older than the pool was when it was last used; bring \
             back the others, or run `ebbfs recover` to go back to this older state"
                .into(),
        )),
        Some(seen) if seen.is_authenticated && !is_authenticated => Err(stripped_label()),
        _ => Ok(()),
    }
}

fn stripped_label() -> Error {
    Error::Refused(
        "the pool's labels are authenticated, and the newest one on these disks is not: someone \
         without the key has replaced it; take away the disks that they could write, and try again"
            .into(),
    )
}

/// The existing index, if it is whole and the journals reach back to it.
fn reuse(files: &MetadataFiles, dir: &IndexDir, map: &LogMap) -> Option<Index> {
    let trust = dir.take_trust()?;
    let open = || {
        let index = Index::new(dir.clone(), dir.open().ok()?, files.key.clone()).ok()?;
        let position = index.position();
        let follows = position.session == map.session
            && position.next_commit >= map.journals.first()?.first_commit;
        (follows && (trust == Trust::Sealed || index.scan().all(|chunk| chunk.is_ok())))
            .then_some(index)
    };
    catch_unwind(AssertUnwindSafe(open)).ok()?
}

fn rebuild(files: &MetadataFiles, dir: &IndexDir, map: &LogMap) -> Result<Index> {
    let index = Index::new(dir.clone(), dir.open_empty()?, files.key.clone())?;
    let Some(checkpoint) = &map.checkpoint else { return Ok(index) };
    let mut reader = MirrorReader::new(files, checkpoint, &checkpoint.disks, 0);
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

/// Applies to the index every acknowledged commit that it lacks, as far as the journals are whole.
fn replay(
    files: &MetadataFiles,
    index: &Index,
    map: &LogMap,
    opening: Opening,
) -> Result<Replayed> {
    let position = index.position();
    let mut chain = Chain::new(index.link()?, position.next_commit);
    let mut replayed =
        Replayed { next_commit: position.next_commit, carried: Changes::new(), problem: None };
    let ends = map.journals.iter().skip(1).map(|next| Some(next.first_commit));
    for (file, end) in map.journals.iter().zip(ends.chain([map.closed_at])) {
        if end.is_some_and(|end| end <= position.next_commit) {
            continue;
        }
        if file.first_commit > replayed.next_commit {
            replayed.problem = Some(format!(
                "the labels name no journal for commit {}, so someone has changed them",
                replayed.next_commit
            ));
            break;
        }
        let mut journal = JournalReader::open(files, file, end);
        let (number, end) = apply(&mut journal, index, &mut chain)?;
        replayed.problem = judge(file, &end, number, position.next_commit);
        if replayed.problem.is_some() {
            replayed.next_commit = replayed.next_commit.max(number);
            break;
        }
        replayed.next_commit = number;
        let covered_to = map.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.first_commit);
        match end {
            End::Torn { .. } if replayed.next_commit < covered_to => {
                replayed.next_commit = covered_to
            }
            End::Torn { last } if opening == Opening::WriteWhenFull => {
                let is_indexed = replayed.next_commit < position.next_commit;
                if is_indexed || journal.keep_or_truncate_last() {
                    replayed.next_commit += 1;
                    index.accept(last, position.session, replayed.next_commit, 0);
                }
            }
            End::Torn { last } => replayed.carried = last,
            _ => {}
        }
    }
    if chain.has_links() && !map.is_authenticated() {
        return Err(stripped_label());
    }
    if chain.falls_short() {
        let cause = replayed.problem.unwrap_or("every copy of the journal is cut short".into());
        replayed.problem = Some(format!(
            "{cause}, and files that changed while the last checkpoint was written may be incomplete"
        ));
    }
    let session = if replayed.problem.is_none() { map.session } else { position.session };
    if (session, replayed.next_commit) != (position.session, position.next_commit) {
        index.accept(Changes::new(), session, replayed.next_commit.max(position.next_commit), 0);
    }
    index.flush()?;
    Ok(replayed)
}

/// Returns before which commit the journal ends, and how. A commit that breaks the chain is a gap.
fn apply(journal: &mut JournalReader, index: &Index, chain: &mut Chain) -> Result<(u64, End)> {
    let (position, mut batch_bytes) = (index.position(), 0);
    loop {
        let number = journal.next_commit();
        let is_indexed = number < position.next_commit;
        match journal.read() {
            Entry::Commit(_, changes) | Entry::End(End::Torn { last: changes })
                if !is_indexed && !chain.follow(&changes) =>
            {
                return Ok((number, End::Gap));
            }
            Entry::End(end) => return Ok((number, end)),
            Entry::Commit(..) if is_indexed => {}
            Entry::Commit(number, changes) => {
                for (key, value) in &changes {
                    batch_bytes += 128 + key.len() + value.as_ref().map_or(0, |value| value.len());
                }
                index.accept(changes, position.session, number + 1, 0);
                if batch_bytes > REPLAY_BATCH_BYTES {
                    batch_bytes = 0;
                    index.flush()?;
                }
            }
        }
    }
}

/// Why a journal that ended before commit `number` is not whole. The index holds only commits that
/// were acknowledged, so the journal must reach `indexed_to`.
fn judge(file: &LogFile, end: &End, number: u64, indexed_to: u64) -> Option<String> {
    let disks = Vec::from_iter(file.disks.iter().map(|disk| disk.0.to_string())).join(", ");
    match end {
        End::Closed => None,
        End::Torn { .. } if number + 1 >= indexed_to => None,
        End::Torn { .. } | End::Gap => Some(format!(
            "the latest journal has a gap at commit {number} in every copy that is present (it is \
             on disks {disks})"
        )),
        End::Unreadable => {
            Some(format!("no copy of the latest journal can be read (it is on disks {disks})"))
        }
    }
}
