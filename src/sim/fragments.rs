//! Seeded lives of files with thousands of extents and hundreds of attributes, under snapshots and on
//! small disks that are full. One call on such a file can change more records than a commit has room
//! for, unless it is done in steps.

use std::sync::LazyLock;

use libc::S_IFREG;

use super::history::{Features, History};
use super::model::Call;
use super::rig::{Outcome, require};
use super::{power, seeds};
use crate::fs::ROOT;
use crate::meta::schema::Ino;

const DISK_BYTES: u64 = 2 << 20;
/// A speckled file has about half as many extents as bytes.
const SPECKLED_BYTES: usize = 8000;
const FILLER_BYTES: usize = 140_000;
const EPISODES: usize = 10;

/// They are long, so that even deleting the attributes that have them takes many bytes.
static NAMES: LazyLock<Vec<Vec<u8>>> =
    LazyLock::new(|| Vec::from_iter((0..400).map(|it| format!("{it:0240}").into_bytes())));

struct Life<'a> {
    history: &'a mut History,
    /// The names that no file has had yet.
    names: std::slice::Iter<'static, Vec<u8>>,
}

/// A file in the root.
#[derive(Clone, Copy)]
struct File {
    ino: Ino,
    name: &'static [u8],
}

impl Life<'_> {
    /// `None` if the pool is full.
    fn create(&mut self) -> Outcome<Option<File>> {
        let name = &self.names.next().ok_or("the pool never fills up")?[200..];
        self.history.perform(&Call::Create((ROOT, name), S_IFREG | 0o600))?;
        Ok(self.history.model().find((ROOT, name)).map(|ino| File { ino, name }))
    }

    /// False if not all of it was written.
    fn write(&mut self, file: File, len: usize) -> Outcome<bool> {
        let seed = self.history.rng.u64(..) | 1;
        self.history.perform(&Call::Write { ino: file.ino, offset: 0, len, seed })
    }

    fn speckle(&mut self, file: File) -> Outcome {
        let (offset, seed) = (self.history.rng.usize(..4), self.history.rng.u64(..));
        let len = SPECKLED_BYTES;
        self.history.perform(&Call::Speckle { ino: file.ino, offset, len, seed }).map(drop)
    }

    fn set_attributes(&mut self, file: File) -> Outcome {
        let len = [0, 100, 3000][self.history.rng.usize(..3)];
        let count = if len > 100 { 40 } else { 200 };
        let set = |name: &'static Vec<u8>| Call::SetXattr((file.ino, name), Some(len));
        NAMES[..count].iter().try_for_each(|name| self.history.perform(&set(name)).map(drop))
    }

    fn remove(&mut self, file: File) -> Outcome<bool> {
        self.history.perform(&Call::Remove((ROOT, file.name), false))
    }

    /// Fills the pool, and then frees a little. Returns the files that stay.
    fn fill(&mut self) -> Outcome<Vec<File>> {
        let mut fillers = Vec::new();
        while let Some(file) = self.create()? {
            fillers.push(file);
            if !self.write(file, FILLER_BYTES)? {
                break;
            }
        }
        for file in fillers.split_off(fillers.len().saturating_sub(2)) {
            self.remove(file)?;
        }
        self.history.engine.wait()?;
        Ok(fillers)
    }

    fn share(&mut self, is_taken: bool) -> Outcome {
        let model = self.history.model();
        let call = match model.snapshot_ids().first().filter(|_| !is_taken) {
            Some(id) => Call::DeleteSnapshot(*id),
            None => Call::Snapshot(model.next_snapshot_id()),
        };
        self.history.perform(&call).map(drop)
    }

    /// Does something to all of `file`, or to the snapshots.
    fn have_episode(&mut self, file: File, other: File) -> Outcome {
        let (ino, size) = (file.ino, self.history.model().size(file.ino));
        match self.history.rng.u8(..12) {
            0..3 => self.write(file, SPECKLED_BYTES + 4).map(drop),
            3 => self.history.perform(&Call::Punch { ino, offset: 0, len: size }).map(drop),
            4 => self.history.perform(&Call::Truncate(ino, 1)).map(drop),
            5 | 6 => self.history.copy((ino, 0), (other.ino, 0), size),
            7 => self.speckle(file),
            8 => self.set_attributes(file),
            9 => self.share(true),
            _ => self.share(false),
        }
    }

    fn live(&mut self) -> Outcome {
        let (Some(one), Some(other)) = (self.create()?, self.create()?) else {
            return Err("a new pool is full".into());
        };
        let mut files = [one, other];
        self.write(files[0], SPECKLED_BYTES)?;
        self.speckle(files[0])?;
        self.set_attributes(files[1])?;
        if self.history.rng.bool() {
            self.history.copy((files[0].ino, 0), (files[1].ino, 0), SPECKLED_BYTES)?;
        }
        let fillers = self.fill()?;
        self.share(true)?;
        for _ in 0..EPISODES {
            self.have_episode(files[0], files[1])?;
            self.history.rng.shuffle(&mut files);
            match self.history.rng.u8(..3) {
                0 => self.history.sync()?,
                1 => self.history.work_a_little()?,
                _ => self.history.compare()?,
            }
        }
        files.into_iter().try_for_each(|file| self.remove(file).map(drop))?;

        // Whatever has happened, deleting works, and the room comes back.
        while !self.history.model().snapshot_ids().is_empty() {
            self.share(false)?;
        }
        for file in fillers {
            require(self.remove(file)?, || "a file could not be deleted".into())?;
        }
        self.history.engine.wait()?;
        let file = self.create()?.ok_or("an empty pool takes no file")?;
        require(self.write(file, FILLER_BYTES)?, || "an empty pool takes no data".into())
    }
}

#[test]
fn calls_on_files_of_very_many_extents_and_attributes_never_wedge_a_full_pool() {
    let live = |history: &mut History| Life { history, names: NAMES.iter() }.live();
    for seed in seeds(3..9) {
        let features = [Features::Sharing, Features::Encryption][(seed / 6 % 2) as usize];
        let history = History::on_disks(seed, features, Some(DISK_BYTES));
        power::crash_during(history, 2, live).unwrap_or_else(|it| panic!("seed {seed}: {it}"));
    }
}
