//! The six threads of a mounted pool. None of them writes anything while the pool is idle.

use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use crate::bell::Bell;
use crate::clock::Timer;
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::schema::Time;
use crate::upkeep::Backoff;

/// Leaves a second for the commit itself, out of the five that are promised.
const COMMIT_INTERVAL: Duration = Duration::from_secs(4);
const TICK: Duration = Duration::from_secs(1);

/// One round of a thread's work. True if there is more to do at once.
type Round = fn(&Engine) -> Result<bool>;
type BellOf = fn(&Engine) -> &Bell;

impl Engine {
    pub fn start(self: &Arc<Self>) {
        // The first automatic snapshot comes before any file is opened. Its thread reports a failure.
        self.take_snapshots().ok();
        let threads: [(&str, Duration, BellOf, Round); 6] = [
            (
                "commit",
                COMMIT_INTERVAL,
                |engine| &engine.store.commit_bell,
                |engine| engine.sync().map(|()| false),
            ),
            ("tidy", TICK, |engine| &engine.store.tidy_bell, Engine::tidy),
            ("latency", TICK / 8, |engine| &engine.latency_bell, Engine::watch_latency),
            ("probe", TICK, |engine| &engine.probe_bell, Engine::probe),
            ("snapshot", TICK, |engine| &engine.snapshot_bell, Engine::take_snapshots),
            ("tune", TICK, |engine| &engine.upkeep.bell, |engine| engine.upkeep.step()),
        ];
        for (name, interval, bell, round) in threads {
            let engine = self.clone();
            let run = move || engine.repeat(name, interval, bell(&engine), round);
            let thread = std::thread::Builder::new().name(name.into()).spawn(run);
            self.threads.lock().push(thread.expect("the system allows a few threads"));
        }
    }

    pub(super) fn stop_threads(&self) {
        self.upkeep.stop();
        for bell in [
            &self.store.commit_bell,
            &self.store.tidy_bell,
            &self.probe_bell,
            &self.latency_bell,
            &self.snapshot_bell,
        ] {
            bell.ring();
        }
        for thread in self.threads.lock().drain(..) {
            thread.join().expect("a panic ends the process");
        }
    }

    /// A round that fails is tried ever more rarely, until it works or a disk comes or goes.
    fn repeat(&self, name: &str, interval: Duration, bell: &Bell, round: Round) {
        let (timer, mut backoff) = (Timer::new(true), None);
        while !self.upkeep.is_stopping() {
            let (started, changes) = (timer.now(), self.store.array.changes());
            match round(self) {
                Ok(has_more) => {
                    backoff = None;
                    if !has_more {
                        bell.wait(interval.saturating_sub(timer.now() - started));
                    }
                }
                Err(Error::Stopping) => return,
                Err(error) => {
                    log::warn!("cannot {name}: {error}");
                    let delay = Backoff::after_failure(backoff, timer.now(), changes);
                    while !delay.is_over(timer.now(), self.store.array.changes())
                        && !self.upkeep.is_stopping()
                    {
                        bell.wait(TICK);
                    }
                    backoff = Some(delay);
                }
            }
        }
    }

    pub(crate) fn tidy(&self) -> Result<bool> {
        let layout = self.store.metadata_layout();
        let refusals = layout.refusals();
        match self.store.tidy() {
            // Trying again costs nothing, and work should resume as soon as there is room.
            Err(Error::IndexFull(_)) => return Ok(false),
            result => result?,
        }
        // Without a refusal, the need for mending arose meanwhile, and the next round sees to it.
        if layout.refusals() != refusals && layout.needs_mending() {
            return Err(Error::Io("too few disks take a copy of the metadata".into()));
        }
        self.store.shed_metadata_if_quiet().map(|()| false)
    }

    fn take_snapshots(&self) -> Result<bool> {
        let retention = &self.upkeep.settings().snapshots;
        self.with_room(|fs| fs.snapshots().follow(retention, Time::now())).map(|()| false)
    }

    fn watch_latency(&self) -> Result<bool> {
        let detours = self.store.array.detours();
        self.store.array.watch_latency();
        if self.store.array.detours() != detours {
            // The metadata may have to move.
            self.store.tidy_bell.ring();
        }
        Ok(false)
    }

    fn probe(&self) -> Result<bool> {
        Buffer::free_unused();
        let changes = self.store.array.changes();
        self.store.members().probe()?;
        if self.store.array.changes() != changes {
            self.upkeep.bell.ring();
            self.store.tidy_bell.ring();
        }
        self.upkeep.refresh().map(|()| false)
    }
}
