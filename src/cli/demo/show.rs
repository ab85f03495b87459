//! `ebbfs demo --serve`: the demo at a pace that can be watched on the live page, with a caption
//! for each scene. It climbs the ladder a rung at a time, and comes down again.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use super::{DISKS, Demo, LOW_AFR};
use crate::cli::output::ask;
use crate::cli::serve::{Caption, Server};
use crate::control::client;
use crate::control::protocol::{DiskName, Request};
use crate::pool::{Context, RETRY_INTERVAL, Result};
use crate::units::format_rate;

/// As many as the widest stripe has parities, so that it survives the loss of a shelf.
const DISKS_PER_SHELF: usize = 3;
/// Rates at which the tuner chooses the middle rung and the first.
const MIDDLE_AFR: f64 = 0.03;
const HIGH_AFR: f64 = 0.12;
/// The tuner takes this many pauses at most for a conversion, and is then told to finish.
const PAUSES_PER_CONVERSION: u32 = 5;
const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// Each scene's title and explanation.
const SCENES: [(&str, &str); 8] = [
    (
        "Files arrive on narrow stripes",
        "The pool assumes that 10% of its disks fail in a year, so it gives every 6 data shards 3 \
         parities. Any 3 disks may fail, and a byte takes 1.5 bytes of disk.",
    ),
    (
        "The failure rate falls to 3%, and stripes merge in pairs",
        "Two 6+3 stripes become one 12+3 stripe. Its 3 parities are computed from the 6 old ones \
         alone, so the data is neither read nor moved.",
    ),
    (
        "At 0.5%, they merge again",
        "Now 24 data shards share 3 parities, and a byte takes 1.125 bytes. Re-encoding would have \
         read all the data. Compare the two bars under “What conversions cost”.",
    ),
    (
        "The rate climbs to 12%, and the stripes split",
        "A wide stripe has more disks that can fail, so it is no longer safe enough. Splitting \
         spends the space again, and has to read most of the data.",
    ),
    (
        "Back at 0.5%, four stripes merge at once",
        "Four 6+3 stripes become one 24+3 stripe by reading 12 parities, where re-encoding would \
         read 24 data shards.",
    ),
    (
        "Three disks are deleted",
        "Every file is read back and compared with its original. The pool is mounted read-only for \
         this, so nothing is repaired, and the lost shards are decoded from parity.",
    ),
    (
        "The pool heals itself",
        "A 24+3 stripe needs 27 disks, and 24 are left. The stripes split to 12+3, and any 3 disks \
         may fail again. Then three new disks replace the lost ones.",
    ),
    (
        "Every file was compared with its original, and is whole",
        "Press Ctrl-C in the terminal to delete the pool, and run “ebbfs serve” to watch one of your \
         own.",
    ),
];

/// The failure domain of each of the demo's disks.
pub fn shelves(disks: &[PathBuf]) -> Vec<(String, PathBuf)> {
    let shelf = |index: usize| format!("shelf {}", index / DISKS_PER_SHELF + 1);
    (0..DISKS).map(shelf).zip(disks.iter().cloned()).collect()
}

pub struct Show<'a, 'out> {
    demo: &'a mut Demo<'out>,
    server: &'a Server,
    pause: Duration,
    scene: usize,
}

impl<'a, 'out> Show<'a, 'out> {
    pub fn new(demo: &'a mut Demo<'out>, server: &'a Server, pause: Duration) -> Self {
        Show { demo, server, pause, scene: 0 }
    }

    /// Returns once the last scene has been interrupted.
    pub fn play(mut self) -> Result<()> {
        slow_down(&self.demo.pool.config_path(), self.demo.sample.bytes, self.pause)?;
        self.remount("rw")?;
        writeln!(self.demo.out, "\nWatch it on {}", self.server.url())?;
        self.next_scene()?;
        self.demo.copy_in()?;
        for afr in [MIDDLE_AFR, LOW_AFR, HIGH_AFR, LOW_AFR] {
            self.rest(self.pause)?;
            self.convert(afr)?;
        }
        self.rest(self.pause)?;
        self.next_scene()?;
        self.server.without_polling(|| self.demo.delete_disks())?;
        self.demo.compare("before any repair")?;
        self.rest(self.pause * 2)?;
        self.next_scene()?;
        self.server.without_polling(|| self.demo.heal())?;
        self.demo.settle()?;
        self.rest(self.pause)?;
        self.replace_lost_disks()?;
        // A fresh mount has nothing cached.
        self.remount("rw")?;
        let compared = self.demo.compare("once more")?;
        self.caption(&format!("Identical before the repair and after it: {compared}. "));
        writeln!(self.demo.out, "\nDone. The page stays up until you press Ctrl-C.")?;
        while self.demo.go_on().is_ok() {
            thread::sleep(RETRY_INTERVAL);
        }
        Ok(())
    }

    fn remount(&self, options: &str) -> Result<()> {
        self.server.without_polling(|| self.demo.mount(options))
    }

    fn replace_lost_disks(&mut self) -> Result<()> {
        self.demo.step("Replace the lost disks")?;
        let disks = client::overview(&self.demo.pool, 0)?.status.disks;
        for (number, lost) in (DISKS..).zip(disks.iter().filter(|disk| disk.is_lost())) {
            self.demo.go_on()?;
            let old = DiskName { path: lost.path.clone().into(), id: None };
            let path = old.path.with_file_name(format!("d{number}"));
            ask(&self.demo.pool, &Request::ReplaceDisk { old, path, domain: None, force: false })?;
        }
        self.demo.settle().map(drop)
    }

    /// Moves on to the next scene, whose explanation follows `result`.
    fn caption(&mut self, result: &str) {
        let (title, text) = SCENES[self.scene];
        let text = format!("{result}{text}");
        self.scene += 1;
        self.server.narrate(Caption { step: self.scene, steps: SCENES.len(), title, text });
    }

    /// Leaves time to read the caption before anything moves.
    fn next_scene(&mut self) -> Result<()> {
        self.caption("");
        self.rest(self.pause / 2)
    }

    fn rest(&self, time: Duration) -> Result<()> {
        let started = Instant::now();
        while started.elapsed() < time {
            self.demo.go_on()?;
            thread::sleep(RETRY_INTERVAL);
        }
        Ok(())
    }

    /// Leaves the work to the tuner, which obeys the rate cap, as `wait` would not.
    fn convert(&mut self, afr: f64) -> Result<()> {
        self.next_scene()?;
        self.demo.step(&format!("Set the failure rate to {}", format_rate(afr)))?;
        let before = client::overview(&self.demo.pool, 0)?.status.stripes;
        ask(&self.demo.pool, &Request::SetAfr { afr, disk: None })?;
        let started = Instant::now();
        while started.elapsed() < self.pause * PAUSES_PER_CONVERSION {
            self.rest(STATUS_INTERVAL)?;
            let now = client::overview(&self.demo.pool, 0)?.status;
            if now.stripes != before && now.tuner.work.is_none() {
                break;
            }
        }
        self.demo.settle().map(drop)
    }
}

/// Caps background work so that it moves about half of the files' bytes in each pause.
fn slow_down(config: &Path, file_bytes: u64, pause: Duration) -> Result<()> {
    let cap = (file_bytes as f64 / 2.0 / pause.as_secs_f64()) as u64;
    let settings = fs::read_to_string(config).cannot("read", config)?;
    fs::write(config, format!("min_age = 0\nrate_cap = {cap}\n{settings}")).cannot("write", config)
}
