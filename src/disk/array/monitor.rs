//! Watching the drives: their latency, their presence and their free space.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Array;
use crate::disk::latency::{self, Verdict};
use crate::disk::{Completion, Drive, Lane, Space};

impl Array {
    /// Differs from its last value if work has started or stopped steering around a drive.
    pub fn detours(&self) -> u64 {
        self.context.detours.load(SeqCst)
    }

    /// Whether work should steer around `drive`, which it should from now on if a job there is late.
    pub fn is_lagging(&self, drive: &Drive) -> bool {
        if latency::check(drive, &self.drives()) {
            log::debug!("disk {:?} is late", drive.path);
            self.context.detours.fetch_add(1, SeqCst);
        }
        !drive.latency.is_prompt()
    }

    /// Looks for drives that hang or lag, and times those that lag.
    pub fn watch_latency(&self) {
        let drives = self.drives();
        for drive in drives.iter().filter(|drive| drive.is_readable()) {
            drive.look_for_hang();
            latency::judge_writes(drive, &drives);
            if !self.is_lagging(drive) {
                continue;
            }
            let (before, was_behind) = (drive.latency.verdict(), drive.latency.is_behind());
            latency::race(drive, &drives);
            let after = drive.latency.verdict();
            match (before, after) {
                (Verdict::Suspect, Verdict::Slow) => log::warn!("disk {:?} is slow", drive.path),
                (Verdict::Slow, Verdict::Prompt) => {
                    log::info!("disk {:?} keeps up again", drive.path)
                }
                _ => {}
            }
            let is_news = after == Verdict::Prompt || was_behind != drive.latency.is_behind();
            self.context.detours.fetch_add(u64::from(is_news), SeqCst);
            if (before == Verdict::Slow) != (after == Verdict::Slow) {
                self.note_change();
            }
        }
    }

    /// Checks that each drive is still there, and divides each filesystem among its drives.
    pub fn measure(&self) {
        let began = Some(Instant::now());
        let drives = self.drives().into_iter().filter(|drive| drive.is_readable());
        let probe = |drive: Arc<Drive>| {
            // A drive that lags keeps its last figure while it is busy, and holds up nobody.
            let is_skipped = !drive.latency.is_prompt() && drive.has_work(Lane::Urgent);
            (drive.space.consumed_bytes(), (!is_skipped).then(|| drive.probe()), drive)
        };
        let mut devices: BTreeMap<u64, (Space, Vec<_>)> = BTreeMap::new();
        let mut skipped = Vec::new();
        for (consumed_bytes, probe, drive) in Vec::from_iter(drives.map(probe)) {
            match probe.map(Completion::wait) {
                Some(Ok(space)) => {
                    let (least, sharers) =
                        devices.entry(space.device).or_insert((space, Vec::new()));
                    least.free_bytes = least.free_bytes.min(space.free_bytes);
                    sharers.push((drive, consumed_bytes));
                }
                Some(Err(_)) => {}
                None => skipped.push((drive, consumed_bytes)),
            }
        }
        for (drive, consumed_bytes) in skipped {
            if let Some((_, sharers)) = devices.get_mut(&drive.space.estimate().device) {
                sharers.push((drive, consumed_bytes));
            }
        }
        // A measurement that began before the one that the drives hold may have missed a deletion.
        let mut measured_at = self.measured_at.lock();
        if *measured_at > began {
            return;
        }
        *measured_at = began;
        for (space, sharers) in devices.into_values() {
            let shares =
                sharers.iter().filter(|(drive, _)| drive.is_writable()).count().max(1) as u64;
            sharers.iter().for_each(|(drive, consumed)| drive.space.set(space, shares, *consumed));
        }
    }

    /// Notices the drives that are gone, without waiting for one that is slow.
    pub fn probe_briefly(&self, patience: Duration) {
        let drives = self
            .drives()
            .into_iter()
            .filter(|drive| drive.is_readable() && !drive.has_work(Lane::Urgent));
        let (probes, deadline) =
            (Vec::from_iter(drives.map(|drive| drive.probe())), Instant::now() + patience);
        probes.into_iter().for_each(|probe| drop(probe.wait_until(deadline)));
    }

    /// The free room of the median drive that can be written.
    pub fn usual_free_bytes(&self) -> u64 {
        let drives = self.writable_drives();
        let mut free = Vec::from_iter(drives.iter().map(|drive| drive.space.estimate().free_bytes));
        free.sort_unstable();
        free.get(free.len() / 2).copied().unwrap_or(0)
    }
}
