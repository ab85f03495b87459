//! The syncs of rows that are under way. Those of one segment count in the order in which they were
//! started, and no segment waits for another.

use std::collections::VecDeque;
use std::time::Instant;

use crate::disk::Completion;
use crate::meta::schema::SegmentId;

struct PendingSync {
    /// How many were started before it.
    number: u64,
    segment: SegmentId,
    rows: u64,
    /// `None` for a shard that has no disk.
    shards: Vec<Option<Completion<()>>>,
}

impl PendingSync {
    /// A drive that is out of service may never answer, and is not waited for.
    fn unfinished(&self) -> Option<&Completion<()>> {
        self.shards.iter().flatten().find(|sync| !sync.has_ended() && sync.drive().is_writable())
    }
}

/// A sync's result: which shards now have the first `rows` of their segment.
pub(super) struct FinishedSync {
    pub segment: SegmentId,
    pub rows: u64,
    pub durable: Vec<bool>,
}

#[derive(Default)]
pub struct Syncs {
    pending: VecDeque<PendingSync>,
    started: u64,
}

impl Syncs {
    pub(super) fn push(
        &mut self,
        segment: SegmentId,
        rows: u64,
        shards: Vec<Option<Completion<()>>>,
    ) {
        self.pending.push_back(PendingSync { number: self.started, segment, rows, shards });
        self.started += 1;
    }

    /// How many were ever started.
    pub(super) fn started(&self) -> u64 {
        self.started
    }

    /// The count of syncs that includes the last one of `segment`, if it has any under way.
    pub(super) fn count_through(&self, segment: SegmentId) -> Option<u64> {
        self.pending.iter().rfind(|sync| sync.segment == segment).map(|sync| sync.number + 1)
    }

    /// Whether any of the first `count` that were started has yet to be taken.
    pub fn has_pending(&self, count: u64) -> bool {
        self.pending.front().is_some_and(|sync| sync.number < count)
    }

    /// The work that the oldest is waiting for. Its result stays here.
    pub fn awaited(&self) -> Option<Completion<()>> {
        self.pending.front()?.unfinished().cloned()
    }

    fn first_finished(&self) -> Option<usize> {
        let is_first_of_its_segment =
            |at: usize| self.pending.range(..at).all(|it| it.segment != self.pending[at].segment);
        (0..self.pending.len())
            .find(|at| self.pending[*at].unfinished().is_none() && is_first_of_its_segment(*at))
    }

    pub fn has_finished(&self) -> bool {
        self.first_finished().is_some()
    }

    /// It waits for no drive. A shard whose drive has not answered counts as not durable.
    pub(super) fn take_finished(&mut self) -> Option<FinishedSync> {
        let PendingSync { segment, rows, shards, .. } =
            self.pending.remove(self.first_finished()?)?;
        let now = Instant::now();
        let is_durable = |sync: Option<Completion<()>>| {
            matches!(sync.and_then(|it| it.wait_until(now)), Some(Ok(())))
        };
        Some(FinishedSync { segment, rows, durable: shards.into_iter().map(is_durable).collect() })
    }

    pub(super) fn clear(&mut self) {
        self.pending.clear();
    }
}
