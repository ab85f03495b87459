//! An estimate of one drive's free space: its filesystem's last figure, less what the pool has
//! written or promised since. It guides placement and `df`. Nothing that was accepted relies on it.

use std::time::{Duration, Instant};

use super::Space;
use crate::lock::Mutex;

/// How long a disk that ran out of space counts as full, unless it is seen to gain some.
const REFUSAL_MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct SpaceTracker(Mutex<Figures>);

#[derive(Default)]
struct Figures {
    /// This disk's share of its filesystem.
    space: Space,
    /// All the room that the pool ever took here.
    consumed_bytes: u64,
    /// Room that files being written are still going to take.
    promised_bytes: u64,
    /// When it last refused a write for lack of space, and what its filesystem then called free.
    refusal: Option<(Instant, u64)>,
    /// What the records say that it holds, for a disk that cannot tell its free space.
    recorded_bytes: Option<u64>,
}

impl SpaceTracker {
    /// This disk's share of its filesystem. A disk that refuses writes has nothing free.
    pub fn estimate(&self) -> Space {
        let figures = self.0.lock();
        let free_bytes = match (figures.refusal, figures.recorded_bytes) {
            (Some(_), _) => 0,
            (None, Some(bytes)) => {
                figures.space.total_bytes.saturating_sub(bytes).min(figures.space.free_bytes)
            }
            (None, None) => figures.space.free_bytes.saturating_sub(figures.promised_bytes),
        };
        Space { free_bytes, ..figures.space }
    }

    /// From now on the free space is at most the disk's size less `bytes`.
    pub fn set_recorded(&self, bytes: u64) {
        self.0.lock().recorded_bytes = Some(bytes);
    }

    pub fn is_refusing(&self) -> bool {
        self.0.lock().refusal.is_some()
    }

    /// Whether it refused a write while its filesystem called at least `bytes` free.
    pub fn is_refusing_despite(&self, bytes: u64) -> bool {
        self.0.lock().refusal.is_some_and(|(_, free_bytes)| free_bytes >= bytes)
    }

    /// Whether the disk itself has said that it takes no more, whatever the records say.
    pub(super) fn is_exhausted(&self) -> bool {
        let figures = self.0.lock();
        figures.refusal.is_some() || figures.space.free_bytes == 0
    }

    pub(super) fn consumed_bytes(&self) -> u64 {
        self.0.lock().consumed_bytes
    }

    /// `whole` is shared by `sharers` disks, and was measured after `consumed_bytes` were taken.
    pub(super) fn set(&self, whole: Space, sharers: u64, consumed_bytes: u64) {
        let mut figures = self.0.lock();
        figures.refusal.take_if(|(at, free_bytes)| {
            at.elapsed() >= REFUSAL_MEMORY || whole.free_bytes > *free_bytes
        });
        let since_bytes = figures.consumed_bytes - consumed_bytes;
        figures.space = Space {
            device: whole.device,
            total_bytes: whole.total_bytes / sharers,
            free_bytes: (whole.free_bytes / sharers).saturating_sub(since_bytes),
            free_files: whole.free_files.map(|files| files / sharers),
        };
    }

    pub(super) fn promise(&self, bytes: u64) {
        self.0.lock().promised_bytes += bytes;
    }

    /// Ends a promise of `promised_bytes`, and counts `taken_bytes` as used.
    pub(super) fn redeem(&self, promised_bytes: u64, taken_bytes: u64) {
        let mut figures = self.0.lock();
        figures.promised_bytes -= promised_bytes;
        figures.consumed_bytes += taken_bytes;
        figures.space.free_bytes = figures.space.free_bytes.saturating_sub(taken_bytes);
    }

    /// Notes that the disk is full, although its filesystem says that `free_bytes` are free.
    pub(super) fn note_refusal(&self, free_bytes: u64) {
        self.0.lock().refusal = Some((Instant::now(), free_bytes));
    }

    /// Files were deleted, here or on a disk that may share this one's space unseen.
    pub fn forget_refusal(&self) {
        self.0.lock().refusal = None;
    }
}
