//! What a disk's errors and hangs add up to.
//!
//! A job that was given up on still ends some time, and its result counts as a prompt one would
//! have. So the record passes to the drive that the disk gets when it comes back.

use std::time::{Duration, Instant};

/// A disk that reports this many I/O errors on reads is no longer trusted with writes.
const READ_ERROR_LIMIT: u32 = 64;
/// A disk that has hung this often stays out of service until the next mount.
const HANG_LIMIT: u32 = 3;
/// A hang that ends in a read error was a bad sector, whose shard is then replaced. This many of
/// those do not count towards the limit.
const EXCUSED_HANGS: u32 = 16;

#[derive(Default)]
pub(super) struct Faults {
    read_errors: u32,
    has_failed: bool,
    /// When a look first found that a job had run for too long.
    overdue_since: Option<Instant>,
    /// When this drive was given up on.
    hung_at: Option<Instant>,
    is_hang_excused: bool,
    hangs: u32,
    excused_hangs: u32,
    /// The hangs that the pool's records do not show yet.
    unrecorded_hangs: u64,
}

impl Faults {
    /// Takes one look at the drive, and returns whether it hangs. That needs two looks which are
    /// `interval` apart, so that a process which was suspended does not blame its disks.
    pub fn confirm_hang(&mut self, is_overdue: bool, interval: Duration) -> bool {
        self.overdue_since = is_overdue.then(|| self.overdue_since.unwrap_or_else(Instant::now));
        self.overdue_since.is_some_and(|since| since.elapsed() >= interval)
    }

    pub fn note_hang(&mut self) {
        self.hung_at = Some(Instant::now());
        self.hangs += 1;
        self.unrecorded_hangs += 1;
    }

    pub fn note_failure(&mut self) {
        self.has_failed = true;
    }

    /// Returns whether the disk has now had too many.
    pub fn note_read_error(&mut self) -> bool {
        if self.hung_at.is_some() && !self.is_hang_excused && self.excused_hangs < EXCUSED_HANGS {
            self.is_hang_excused = true;
            self.excused_hangs += 1;
        }
        self.read_errors = self.read_errors.saturating_add(1);
        self.read_errors > READ_ERROR_LIMIT
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn has_hung_too_often(&self) -> bool {
        self.hangs - self.excused_hangs >= HANG_LIMIT
    }

    pub fn hung_at(&self) -> Option<Instant> {
        self.hung_at
    }

    pub fn take_unrecorded_hangs(&mut self) -> u64 {
        std::mem::take(&mut self.unrecorded_hangs)
    }

    /// The record of the disk's next drive. A disk that went missing may have been mended
    /// meanwhile, so only one that hung keeps its errors.
    pub fn pass_on(&mut self) -> Faults {
        let has_hung = self.hung_at.is_some();
        Faults {
            read_errors: if has_hung { self.read_errors } else { 0 },
            has_failed: has_hung && self.has_failed,
            hangs: self.hangs,
            excused_hangs: self.excused_hangs,
            unrecorded_hangs: self.take_unrecorded_hangs(),
            ..Faults::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hangs_until_barred(read_errors_in_each: u32) -> u32 {
        let mut faults = Faults::default();
        while !faults.has_hung_too_often() {
            faults.note_hang();
            (0..read_errors_in_each).for_each(|_| _ = faults.note_read_error());
            faults = faults.pass_on();
        }
        faults.take_unrecorded_hangs() as u32
    }

    #[test]
    fn a_disk_is_barred_by_three_hangs_or_by_many_more_that_end_in_read_errors() {
        assert_eq!([0, 1, 2].map(hangs_until_barred), [3, 19, 19]);
    }

    #[test]
    fn looks_that_come_together_after_a_suspension_find_no_hang() {
        let (mut faults, hour) = (Faults::default(), Duration::from_secs(3600));
        assert!(!faults.confirm_hang(true, hour) && !faults.confirm_hang(true, hour));
        assert!(faults.confirm_hang(true, Duration::ZERO));
        assert!(!faults.confirm_hang(false, Duration::ZERO));
    }
}
