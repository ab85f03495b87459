//! Seeded lives of a pool that is kept full and merged, while disks are lost, replaced or away.
//!
//! - Every file that was accepted stays readable, through power cuts too.
//! - Each lost disk that is replaced by one as large wins back one disk of tolerance.
//! - New data is accepted only if the repairs still fit after it.
//! - An outage of more disks than there are parities costs no room.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use crate::disk::DiskId;
use crate::engine::{Engine, NewDisk};
use crate::error::Error;
use crate::fs::{NewInode, ROOT};
use crate::meta::schema::Ino;
use crate::report::Health;
use crate::sim::disks::{Ailment, Disks, Medium};
use crate::sim::rig::{Outcome, Rig, require};
use crate::sim::{audit, seeds};

/// The number of disks, and the ladder.
const LAYOUTS: [(usize, &str); 6] = [
    (6, "2+2,4+2"),
    (11, "4+3,8+3"),
    (10, "2+2,4+2,8+2"),
    (8, "2+2,4+2"),
    (7, "3+1,6+1"),
    (5, "3+2"),
];
const DISK_BYTES: u64 = 1 << 20;

struct File {
    ino: Ino,
    len: usize,
}

pub struct FullPool {
    rig: Rig,
    engine: Arc<Engine>,
    rng: Rng,
    /// By their numbers, which are their names and the seeds of their bytes.
    files: BTreeMap<u64, File>,
    next_number: u64,
    lost: Vec<PathBuf>,
    parities: usize,
}

fn bytes_of(number: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(number).fill(&mut bytes);
    bytes
}

impl FullPool {
    fn new(seed: u64) -> Outcome<Self> {
        fastrand::seed(seed);
        let (count, ladder) = LAYOUTS[seed as usize % LAYOUTS.len()];
        let ladder: crate::codes::Ladder = ladder.parse()?;
        let passphrase = (seed % 7 == 3).then_some("a passphrase");
        let mut rig = Rig::format_with(count, DISK_BYTES, &ladder, passphrase)?;
        rig.settings.min_age = Duration::ZERO;
        let engine = rig.open()?;
        engine.set_afr(0.001, None)?;
        let (rng, parities) = (Rng::with_seed(!seed), ladder.rungs()[0].r);
        let (files, lost) = Default::default();
        Ok(FullPool { rig, engine, rng, files, next_number: 0, lost, parities })
    }

    /// Adds a file. False if it is refused for lack of room or of disks.
    fn add_file(&mut self) -> Outcome<bool> {
        let (number, len) = (self.next_number, self.rng.usize(1..100_000));
        self.next_number += 1;
        let (name, bytes) = (number.to_string(), bytes_of(number, len));
        let new = NewInode { mode: libc::S_IFREG, ..NewInode::default() };
        let ino =
            match self.engine.with_room(|fs| fs.names().create(ROOT, Some(name.as_bytes()), new)) {
                Err(Error::NoSpace | Error::ReadOnly(_)) => return Ok(false),
                created => created?.0,
            };
        self.engine.fs().forget(ino, 1)?;
        let written = match self.engine.with_room(|fs| fs.data().write(ino, 0, &bytes, false)) {
            Err(Error::NoSpace) => 0,
            written => written?,
        };
        self.files.insert(number, File { ino, len: written });
        Ok(written == len)
    }

    /// Returns how many bytes the pool took.
    fn fill(&mut self) -> Outcome<usize> {
        let held = |pool: &Self| pool.files.values().map(|file| file.len).sum::<usize>();
        let before = held(self);
        while self.add_file()? {}
        Ok(held(self) - before)
    }

    /// Deletes a run of files, or some from all over the pool.
    fn delete_some(&mut self) -> Outcome {
        let count = self.rng.usize(..=self.files.len() / 2);
        let numbers = match self.rng.bool() {
            true => Vec::from_iter(self.files.keys().copied().take(count)),
            false => self.rng.choose_multiple(self.files.keys().copied(), count),
        };
        for number in numbers {
            self.engine.fs().names().remove(ROOT, number.to_string().as_bytes(), false)?;
            self.files.remove(&number);
        }
        Ok(())
    }

    fn check_files(&self) -> Outcome {
        self.files.iter().try_for_each(|(number, file)| {
            let found = self.engine.fs().data().read(file.ino, 0, file.len)?;
            require(*found == bytes_of(*number, file.len), || format!("file {number} is wrong"))
        })
    }

    /// The stripes, and each disk's shards, free room in shards, and metadata.
    fn describe(&self) -> Outcome<String> {
        let status = self.engine.status()?;
        let disks = status.disks.iter().map(|disk| {
            let shards = self.engine.store.peek(|state| state.catalog().shards_on(DiskId(disk.id)));
            let roles = [(disk.journal, "J"), (disk.checkpoint, "C")].into_iter();
            let roles = String::from_iter(roles.filter(|role| role.0).map(|role| role.1));
            let free = disk.free_bytes / status.shard_size_bytes;
            format!("{:?} {shards}+{free}{roles}", disk.state)
        });
        let disks = Vec::from_iter(disks).join(", ");
        Ok(format!("{:?}, {} degraded, on {disks}", status.stripes, status.degraded_stripes))
    }

    fn working_disks(&self) -> Vec<PathBuf> {
        let disks = self.engine.describe().disks.into_iter();
        disks.filter(|disk| !self.lost.contains(disk)).collect()
    }

    fn set_ailment(&self, disks: &[PathBuf], ailment: Ailment) -> Outcome {
        for disk in disks {
            self.rig.disks.room().media.get_mut(disk).ok_or("no such disk")?.ailment = ailment;
        }
        Ok(self.engine.store.members().probe()?)
    }

    fn lose_disks(&mut self) -> Outcome {
        self.engine.sync()?;
        let count = self.rng.usize(..=self.parities - self.lost.len());
        for disk in self.rng.choose_multiple(self.working_disks(), count) {
            self.rig.disks.room().media.get_mut(&disk).ok_or("no such disk")?.files.clear();
            self.lost.push(disk);
        }
        Ok(self.engine.store.members().probe()?)
    }

    fn replace_a_disk(&mut self) -> Outcome {
        let Some(path) = self.lost.pop() else { return Ok(()) };
        self.rig.disks.room().media.insert(path.clone(), Medium::new(DISK_BYTES));
        let before = self.describe()?;
        let replaced =
            self.engine.replace_disk(&path, &NewDisk { path: path.clone(), domain: None });
        replaced
            .map_err(|error| format!("{error}\nbefore: {before}\nafter: {:?}", self.describe()))?;
        self.engine.wait()?;
        let status = self.engine.status()?;
        let is_mended = status.tolerance as usize + self.lost.len() >= self.parities
            && (status.health == Health::Healthy || !self.lost.is_empty());
        let after = self.describe()?;
        require(is_mended, || format!("too little tolerance\nbefore: {before}\nafter: {after}"))
    }

    /// Fills the pool before its repairs have had a chance.
    fn race_the_repairs(&mut self) -> Outcome {
        let segment_bytes =
            self.engine.store.peek(|state| state.catalog().new_segment_bytes()) as usize;
        let first = self.engine.describe().ladder.rungs()[0];
        // The segment that was open had its room before the disks were lost.
        let has_grown = self.fill()? > segment_bytes;
        self.engine.wait()?;
        let status = self.engine.status()?;
        let can_heal = has_grown && self.working_disks().len() >= first.n();
        let after = self.describe()?;
        require(!can_heal || status.degraded_stripes == 0, || {
            format!("new data took the room of the repairs: {after}")
        })
    }

    /// Takes one disk more than there are parities away, and brings them back.
    fn have_an_outage(&mut self) -> Outcome {
        self.engine.wait()?;
        let before = self.engine.status()?;
        let others = before.disks.iter().filter(|disk| !disk.journal);
        let others = others.map(|disk| PathBuf::from(&disk.path));
        let away = self.rng.choose_multiple(others, self.parities + 1);
        if !self.lost.is_empty() || away.len() <= self.parities {
            return Ok(());
        }
        let reclaimed_bytes = |engine: &Engine| -> Outcome<u64> {
            let events = engine.history(1000)?.into_iter().filter(|event| event.kind == "reclaim");
            Ok(events.map(|event| event.written_bytes).sum())
        };
        let garbage_bytes = || self.engine.store.peek(|state| state.garbage_bytes());
        let (garbage_before, reclaimed_before) = (garbage_bytes(), reclaimed_bytes(&self.engine)?);
        self.set_ailment(&away, Ailment::Absent)?;
        while self.engine.upkeep.step()? {}
        // A reclaim that ends gives its room back, and the history shows it.
        let slack_bytes = 2 * self.engine.store.peek(|state| state.catalog().new_segment_bytes())
            + (reclaimed_bytes(&self.engine)?).saturating_sub(reclaimed_before);
        require(garbage_bytes() <= garbage_before + slack_bytes, || {
            format!("the outage turned {garbage_before} bytes of garbage into {}", garbage_bytes())
        })?;
        self.set_ailment(&away, Ailment::None)?;
        self.engine.wait()?;
        let status = self.engine.status()?;
        require(status.health == Health::Healthy, || format!("after the outage: {status:?}"))
    }

    fn cut_power(&mut self) -> Outcome {
        self.engine.sync()?;
        let mut media = self.rig.disks.room().media.clone();
        media.values_mut().for_each(|medium| medium.cut_power(&mut self.rng));
        self.rig = self.rig.moved_to(Disks::new(media));
        self.rig.settings.min_age = Duration::ZERO;
        self.engine = self.rig.open()?;
        self.check_files()
    }

    fn step(&mut self) -> Outcome {
        match self.rng.u8(..16) {
            0..3 => self.race_the_repairs(),
            3..6 => self.delete_some(),
            6..9 => self.lose_disks(),
            9..11 => self.replace_a_disk(),
            11 => self.have_an_outage(),
            12 => self.cut_power(),
            13 => Ok(self.engine.wait()?),
            _ => (0..self.rng.usize(..200))
                .try_for_each(|_| Ok(self.engine.upkeep.step().map(drop)?)),
        }
    }

    fn live(seed: u64) -> Outcome {
        let mut pool = FullPool::new(seed)?;
        while pool.fill()? > 0 {
            pool.engine.wait()?;
        }
        for step in 0..12 {
            pool.step().map_err(|violation| format!("step {step}: {violation}"))?;
        }
        while !pool.lost.is_empty() {
            pool.replace_a_disk()?;
        }
        pool.engine.wait()?;
        pool.check_files()?;
        audit::check(&pool.engine)
    }
}

#[test]
fn a_full_pool_regains_its_tolerance_and_keeps_its_room_through_losses_and_outages() {
    let failure = |seed| FullPool::live(seed).err().map(|it| format!("seed {seed}: {it}"));
    let failures = Vec::from_iter(seeds(0..48).filter_map(failure));
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
