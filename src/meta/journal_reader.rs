//! Reading one journal: the commits that are known to have been acknowledged, and how it ends.

use super::Changes;
use super::mirror::{MetadataFiles, MirrorReader};
use crate::disk::label::LogFile;

/// Why no more commits follow.
pub(super) enum End {
    /// It reached the commit at which the labels say that it ends.
    Closed,
    /// A crash ended it. Its last whole batch may be on only some of its disks.
    Torn { last: Changes },
    /// A commit that was acknowledged is damaged in every copy that is present.
    Gap,
    /// No copy is present, or each gave a read error where the next batch would be.
    Unreadable,
}

pub(super) struct JournalReader {
    batches: MirrorReader,
    /// The number of the commit after its last, if the labels give it.
    closed_at: Option<u64>,
    /// The batch after those that have been handed out.
    ahead: Option<Changes>,
    number: u64,
}

pub(super) enum Entry {
    /// A commit's number and its changes.
    Commit(u64, Changes),
    End(End),
}

impl JournalReader {
    pub fn open(files: &MetadataFiles, file: &LogFile, closed_at: Option<u64>) -> Self {
        let mut batches = MirrorReader::new(files, file, &file.disks, file.first_commit);
        JournalReader { ahead: batches.next(), batches, closed_at, number: file.first_commit }
    }

    /// The number of the first commit that has not been handed out.
    pub fn next_commit(&self) -> u64 {
        self.number
    }

    /// After `End::Torn`: whether the last batch stays, or has been cut off.
    pub fn keep_or_truncate_last(&mut self) -> bool {
        self.batches.keep_or_truncate_last()
    }

    pub fn read(&mut self) -> Entry {
        if Some(self.number) == self.closed_at {
            return Entry::End(End::Closed);
        }
        // A journal gets its first batch before a label names it, so it is never empty.
        let Some(changes) = self.ahead.take() else {
            return Entry::End(if self.batches.has_seen_end() {
                End::Gap
            } else {
                End::Unreadable
            });
        };
        self.ahead = self.batches.next();
        let is_last = self.ahead.is_none() && self.closed_at.is_none();
        if is_last && self.batches.has_seen_end() && !self.batches.was_acknowledged() {
            return Entry::End(End::Torn { last: changes });
        }
        if is_last && !self.batches.has_seen_end() {
            return Entry::End(End::Unreadable);
        }
        self.number += 1;
        Entry::Commit(self.number - 1, changes)
    }
}
