//! The data log: the parts that adding data goes through, and the placing of new segments.

mod backlog;
mod commit;
pub(super) mod resumption;
mod row;
mod segment;
mod stream;
mod syncs;
mod tails;
mod window;
mod writer;

use std::sync::Arc;

pub(super) use backlog::{Backlog, Level};
pub(super) use commit::{Commit, CommitSource, Committer};
pub(super) use stream::Stream;
pub use stream::StreamLimits;
pub(super) use window::Window;
pub(super) use writer::{CommitPoint, Writer};

use super::contents::Segments;
use super::space::Reserve;
use super::space::{Accounts, Pending, Summary};
use super::{Catalog, Picker};
use crate::disk::{Completion, Priority};
use crate::error::Result;
use crate::meta::schema::{Extent, GroupId, SegmentId, Stripe};

/// Groups with a free slot that one placement tries before it starts a new group.
const VACANCIES_TRIED: usize = 16;

pub(super) struct DataLog {
    pub catalog: Catalog,
    pub writer: Writer,
    pub accounts: Accounts,
    /// As of the start of the change under way.
    pub recent_bytes: u64,
    pub now_s: u64,
}

impl DataLog {
    /// Refreshes the accounts first if they are out of date.
    pub fn summary(&self) -> Arc<Summary> {
        self.accounts.summary().unwrap_or_else(|| {
            let abandoned_tail_bytes = self.writer.tails.abandoned_bytes();
            let pending = Pending { recent_bytes: self.recent_bytes, abandoned_tail_bytes };
            self.accounts.refresh(&self.catalog, pending)
        })
    }

    pub fn picker(&self) -> Picker {
        self.accounts.invalidate();
        self.accounts.picker(&self.catalog, &self.summary())
    }

    /// Drops the segments that hold nothing and could not get their room, or with `spare_too` all
    /// that hold nothing. Returns the deletions of their files.
    pub fn drop_empty_segments(&mut self, spare_too: bool) -> Result<Vec<Completion<()>>> {
        let mut deletions = Vec::new();
        for (segment, files) in self.writer.discard_empty(spare_too) {
            let (group, stripe) = self.catalog.stripe_of(segment)?;
            self.replace(group, &[stripe], &[])?;
            deletions.extend(files);
        }
        self.writer.close_failed();
        Ok(deletions)
    }

    /// Puts `new` in the place of `old` in a group. Segments that `new` leaves out are dropped.
    pub fn replace(&mut self, group: GroupId, old: &[Stripe], new: &[Stripe]) -> Result<()> {
        if new.is_empty() {
            old.iter().try_for_each(|stripe| self.writer.forget(stripe.id()))?;
        }
        self.accounts.invalidate();
        self.catalog.replace(group, old, new)
    }

    /// Goes on filling a segment that `resumption` has chosen.
    pub fn resume(&mut self, segment: SegmentId) -> Result<()> {
        let DataLog { catalog, writer, accounts, .. } = self;
        let (_, stripe) = catalog.stripe_of(segment)?;
        if let Some(fill) = catalog.fill(&stripe)? {
            writer.resume(&stripe, fill, catalog.rungs())?;
            accounts.invalidate();
        }
        Ok(())
    }

    /// Places a new segment behind those that the writer has.
    pub fn add_segment(&mut self) -> Result<()> {
        let (picker, rungs) = (self.picker(), self.catalog.rungs().to_ladder());
        let (reserve, priority) = match self.summary().room.segments.with(Reserve::Keep) {
            0 => (Reserve::Borrow, Priority::Recovery),
            _ => (Reserve::Keep, Priority::Growth),
        };
        let vacancies = self.catalog.vacancies(VACANCIES_TRIED)?;
        let opening = |id: GroupId| {
            let group = self.catalog.group(id)?;
            let data = group.data_disks(0..usize::MAX);
            Ok((id, group.first_free_slot(), data))
        };
        let openings = vacancies.into_iter().map(opening);
        let openings = openings.collect::<Result<Vec<_>>>()?;
        let placement = picker.beside(&self.writer.busy_disks()).place_segment(
            rungs.rungs(),
            reserve,
            openings,
        );
        placement.rejected.into_iter().for_each(|id| self.catalog.withdraw_vacancy(id));
        let stripe = self.catalog.add_segment(placement.group, &placement.disks, self.now_s)?;
        self.writer.start(&stripe, priority);
        self.accounts.invalidate();
        Ok(())
    }

    /// Places a segment ahead of a stream of writes, so that its room is there when the stream
    /// reaches it. `staged_bytes` are on their way to the log already. Unless `may_spread`, no
    /// segment is opened while another is open.
    pub fn look_ahead(&mut self, staged_bytes: u64, may_spread: bool) -> Result<()> {
        let (first, summary) = (self.catalog.rungs().first_rung(), self.summary());
        let (stream, segment_bytes) = (&mut self.writer.stream, self.catalog.new_segment_bytes());
        if summary.room.is_nearly_full {
            stream.set_open_limit(1);
            return Ok(());
        }
        let useful = stream.useful_segments(segment_bytes, first.n(), summary.disks());
        stream.set_open_limit(if may_spread { useful } else { 1 });
        let Some(ahead_bytes) = stream.ahead_bytes(segment_bytes) else { return Ok(()) };
        let is_short = self.writer.room_bytes() < staged_bytes + ahead_bytes;
        if is_short { self.add_segment() } else { Ok(()) }
    }

    /// Frees the unused room of the segments that the last mount left incomplete, which reclaim
    /// may not get to for long. A nearly full pool keeps it, since reclaim borrows the reserve to
    /// copy such a segment, and has to give back as much.
    pub fn trim_abandoned(&mut self) -> Result<Vec<Completion<()>>> {
        if self.summary().room.is_nearly_full {
            return Ok(Vec::new());
        }
        let incomplete = self.catalog.incomplete()?;
        Ok(incomplete.iter().flat_map(|(stripe, fill)| self.writer.trim(stripe, fill)).collect())
    }

    /// Closes the emptiest of several open segments, and returns whether it did. Reclaim then
    /// copies its data into the others, which completes them or frees a segment's room. With
    /// `only_if_calm` that waits until no stream has needed them for a while.
    pub fn close_surplus(&mut self, only_if_calm: bool) -> Result<bool> {
        let [_, .., (emptiest, room_bytes)] = self.writer.open_segments()[..] else {
            return Ok(false);
        };
        let fits_in_others =
            self.catalog.segment(emptiest)?.live_bytes + room_bytes <= self.writer.room_bytes();
        let is_due = (fits_in_others || !self.summary().room.is_nearly_full)
            && (!only_if_calm || self.writer.stream.take_calm());
        if is_due {
            self.writer.close(emptiest);
        }
        Ok(is_due)
    }
}

impl Segments for DataLog {
    fn append(&mut self, bytes: &[u8]) -> Result<Extent> {
        self.writer.close_failed();
        loop {
            match self.writer.append(bytes, self.catalog.rungs()) {
                Some(extent) => return Ok(extent),
                // The segment that this data was admitted to has lost a disk since.
                None => self.add_segment()?,
            }
        }
    }

    /// A batch ends with a row, so that its commit has next to no file data for the journal.
    fn bytes_to_pause(&self) -> u64 {
        self.writer
            .stream
            .batch_bytes()
            .and_then(|_| self.writer.row_room_bytes())
            .unwrap_or(u64::MAX)
    }

    fn add_live(&mut self, segment: SegmentId, bytes: i64) -> Result<()> {
        self.catalog.add_live(segment, bytes)
    }
}
