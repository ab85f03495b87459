//! One seeded life of a pool: calls, syncs, remounts, conversions, faults and repairs.

mod folders;
mod swaps;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fastrand::Rng;

use super::disks::{Ailment, Medium, Quirks};
use super::model::{Call, Model, Tree, is_partway, read_tree};
use super::rig::{FolderCopy, Outcome, ROOMY_BYTES, Rig, place, require};
use super::{audit, faults, streams};
use crate::codes::{Ladder, Rung};
use crate::engine::{Engine, NewDisk};
use crate::error::Error;
use crate::fs::FileOffset;
use crate::lock::Mutex;
use crate::meta::schema::Ino;
use crate::report::Health;
use folders::Folders;

/// Disks, and three ladders: the pool's own, another with the same first rung, and one without.
const LAYOUTS: [(usize, [&str; 3]); 6] = [
    (5, ["2+1,4+1", "2+1", "3+2"]),
    (6, ["2+2,4+2", "2+2", "3+3"]),
    (10, ["2+2,4+2,8+2", "2+2,6+2", "4+2,8+2"]),
    (8, ["3+1,6+2", "3+1,6+2", "3+2,6+2"]),
    (9, ["2+3,6+3", "2+3,4+3", "1+2,3+2,6+2"]),
    (7, ["1+2,2+2,4+2", "1+2,4+2", "2+3,4+3"]),
];
/// The same for the seeds from `ALTERNATIVE_SEEDS` on.
const LAYOUTS_WITH_ALTERNATIVES: [(usize, [&str; 3]); 6] = [
    (7, ["2+1,4+1,4+2,4+3", "2+1,4+2", "3+2"]),
    (7, ["2+2,4+3,4+2", "2+2,4+2,4+3", "1+2,3+2,3+4"]),
    (10, ["2+2,4+2,4+3,8+2", "2+2,6+4,6+2", "4+2,8+2"]),
    (9, ["3+1,6+2,6+3", "3+1,6+3,6+1", "3+2,6+2,6+3"]),
    (8, ["2+2,4+2", "2+2,4+4,4+2", "2+3,4+3,4+4"]),
    (11, ["4+1,8+2,8+3", "4+1,8+1,8+3", "2+2,4+2,4+3"]),
];
pub const ALTERNATIVE_SEEDS: u64 = 900_000_000;
/// The histories from this seed to the one above have quotas, flags, excluded folders and rollbacks.
pub const FOLDER_SEEDS: u64 = 800_000_000;
const TIGHT_BYTES: u64 = 440 << 10;

/// Histories whose seeds start here have buckets alone, and those from twice this have both kinds.
pub const BUCKET_SEEDS: u64 = 1_000_000_000;

/// The places of a history's disks.
pub fn places(seed: u64, count: usize) -> Vec<PathBuf> {
    let place = |number: usize| match (seed / BUCKET_SEEDS, number % 2) {
        (0, _) | (2, 0) => place(number),
        _ => format!("s3://disk{number:02}").into(),
    };
    (0..count).map(place).collect()
}

/// Small disks take turns at hiding their limits. Some pools are on filesystems that cannot set room
/// aside. These hold a mebibyte more as ballast for each copy of the data in flight, so they get more.
fn give_quirks(medium: &mut Medium, seed: u64, is_tight: bool) {
    let phantom_bytes = 4 << 20;
    medium.quirks = match (is_tight, seed / 5 % 4) {
        (true, 1) => Quirks { phantom_bytes, ..Quirks::default() },
        (true, 2) => Quirks { most_files: Some(20), ..Quirks::default() },
        (_, 3) => Quirks { phantom_bytes, cannot_reserve: true, ..Quirks::default() },
        _ => Quirks::default(),
    };
    if medium.quirks.cannot_reserve {
        medium.total_bytes += 2 << 20;
    }
}

/// What a history uses. Each level has those before it too.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Features {
    None,
    /// Snapshots and shared copies.
    Sharing,
    Compression,
    Encryption,
}

impl Features {
    pub const ALL: [Features; 4] =
        [Features::None, Features::Sharing, Features::Compression, Features::Encryption];
}

/// What a crash at this moment may leave.
#[derive(Clone, Default)]
pub struct Promise {
    /// Every state since the last sync returned, the one being made included.
    pub trees: Vec<Arc<Tree>>,
    /// Further states, each known only once the call that made it has said how far it came.
    late_trees: Vec<Arc<OnceLock<Tree>>>,
    /// The states before and after each call that a crash may leave partly done.
    divided: Vec<[Arc<Tree>; 2]>,
    /// How many more disks may be lost.
    pub spare_disks: usize,
    /// Some disk has had a fault that no scrub has looked for yet.
    pub has_hurt_disk: bool,
    /// The index as the last clean stop left it.
    pub sealed_index: Arc<FolderCopy>,
}

impl Promise {
    pub fn allows(&self, tree: &Tree) -> bool {
        self.trees.iter().any(|it| **it == *tree)
            || self.late_trees.iter().any(|it| it.get() == Some(tree))
            || self.divided.iter().any(|[before, after]| is_partway(before, after, tree))
    }

    pub fn settle_on(&mut self, tree: Tree) {
        (self.trees, self.late_trees) = (vec![tree.into()], Vec::new());
        self.divided.clear();
    }
}

pub struct History {
    pub rig: Rig,
    pub engine: Arc<Engine>,
    pub promise: Arc<Mutex<Promise>>,
    pub rng: Rng,
    /// The most segments that were open after a call.
    pub most_open_segments: usize,
    model: Model,
    ladders: [Ladder; 3],
    changes_first_rung: bool,
    /// The fewest parities that a stripe may have.
    parities: usize,
    /// Disks that have had a fault since the pool was last whole.
    hurt: BTreeSet<PathBuf>,
    /// The disks are so small that they fill up.
    is_tight: bool,
    features: Features,
    pub folders: Option<Folders>,
    /// A snapshot that is not to be deleted.
    pub spared: Option<u64>,
}

impl History {
    pub fn new(seed: u64) -> Self {
        History::with(seed, Features::None)
    }

    pub fn with(seed: u64, features: Features) -> Self {
        History::on_disks(seed, features, (seed % 5 == 4).then_some(TIGHT_BYTES))
    }

    /// Disks of `tight_bytes` are expected to fill up.
    pub fn on_disks(seed: u64, features: Features, tight_bytes: Option<u64>) -> Self {
        // The engine draws its ids from this.
        fastrand::seed(seed);
        let mut rng = Rng::with_seed(!seed);
        let has_alternatives = seed % BUCKET_SEEDS >= ALTERNATIVE_SEEDS;
        let layouts = if has_alternatives { LAYOUTS_WITH_ALTERNATIVES } else { LAYOUTS };
        let (count, ladders) = layouts[seed as usize % LAYOUTS.len()];
        let (ladders, is_tight): ([Ladder; 3], _) =
            (ladders.map(|text| text.parse().unwrap()), tight_bytes.is_some());
        let mut rig = Rig::format_at(
            places(seed, count + rng.usize(..2)),
            tight_bytes.unwrap_or(ROOMY_BYTES),
            &ladders[0],
            (features == Features::Encryption).then_some("a passphrase"),
        )
        .unwrap();
        rig.settings.min_age = Duration::ZERO;
        // The other histories write as a program does that is slower than the drives.
        if seed % 7 != 6 {
            rig.settings.stream_limits = streams::SPREADING;
        }
        rig.settings.compresses = features >= Features::Compression;
        for medium in rig.disks.room().media.values_mut() {
            give_quirks(medium, seed, is_tight);
        }
        let (engine, model) = (rig.open().unwrap(), Model::new());
        let history = History {
            rig,
            engine,
            promise: Arc::default(),
            rng,
            most_open_segments: 0,
            model,
            changes_first_rung: seed / LAYOUTS.len() as u64 % 3 == 2,
            parities: ladders[0].rungs()[0].r,
            ladders,
            hurt: BTreeSet::new(),
            is_tight,
            features,
            spared: None,
            folders: (FOLDER_SEEDS..ALTERNATIVE_SEEDS)
                .contains(&(seed % BUCKET_SEEDS))
                .then(Folders::default),
        };
        history.note_sync();
        history.note_hurt();
        history
    }

    pub fn model(&self) -> &Model {
        &self.model
    }

    fn note_sync(&self) {
        self.promise.lock().settle_on(self.model.tree());
    }

    pub fn sync(&self) -> Outcome {
        Ok(self.engine.fs().sync().map(|()| self.note_sync())?)
    }

    fn note_hurt(&self) {
        self.promise.lock().has_hurt_disk = !self.hurt.is_empty();
        self.promise.lock().spare_disks = self.parities - self.hurt.len();
    }

    pub fn step(&mut self) -> Outcome {
        match self.rng.u8(..100) {
            56..62 | 93 if self.changes_first_rung => return self.change_first_rung(),
            0..62 => return self.call(),
            62..70 => return self.work_a_little(),
            70..82 => return self.sync(),
            82..87 => {
                let rungs = self.engine.describe().ladder.rungs().to_vec();
                self.engine.pin(self.rng.choice(rungs))?;
                self.engine.wait()?;
            }
            87..90 => self.remount()?,
            90..93 => {
                // A pause ends the stream, and a long one calms the log.
                self.engine.store.timer.sleep(Duration::from_secs(self.rng.u64(..3) * 40));
                self.engine.store.tidy()?;
                if self.rng.bool() {
                    self.engine.store.begin_batches();
                }
                return Ok(());
            }
            93 => self.engine.set_ladder(&self.ladders[self.rng.usize(..2)])?,
            94..98 => return self.hurt_a_disk(),
            _ => self.heal()?,
        }
        self.note_sync();
        Ok(())
    }

    /// Goes to any of the ladders, unless it cannot bear the disks that are hurt already.
    fn change_first_rung(&mut self) -> Outcome {
        let ladder = self.ladders[[0, 1, 2, 2][self.rng.usize(..4)]].clone();
        if self.hurt.len() > self.bearable_losses(ladder.rungs()[0]) {
            return Ok(());
        }
        self.parities = self.parities.min(ladder.rungs()[0].r);
        self.note_hurt();
        match self.engine.set_ladder(&ladder) {
            Err(Error::Refused(_)) if self.is_tight || !self.hurt.is_empty() => Ok(()),
            result => Ok(result.map(|()| self.note_sync())?),
        }
    }

    /// Takes a few steps of background work, and leaves its jobs under way beside whatever follows.
    pub fn work_a_little(&mut self) -> Outcome {
        if self.rng.u8(..3) == 0 {
            self.engine.pin(self.rng.choice(self.engine.describe().ladder.rungs().to_vec()))?;
            self.note_sync();
        }
        for _ in 0..self.rng.usize(1..12) {
            self.engine.upkeep.step()?;
        }
        Ok(self.engine.fs().intents.step().map(drop)?)
    }

    pub fn call(&mut self) -> Outcome {
        if self.folders.is_some() && self.rng.u8(..4) == 0 {
            return self.folder_call();
        }
        let shares = self.features >= Features::Sharing && self.rng.u8(..4) == 0;
        let call = match shares.then(|| self.model.random_sharing(&mut self.rng)).flatten() {
            Some(Call::Copy { from, to, len }) => return self.copy(from, to, len),
            Some(Call::DeleteSnapshot(id)) if self.spared == Some(id) => return Ok(()),
            call => call.unwrap_or_else(|| self.model.random_call(&mut self.rng)),
        };
        self.perform(&call)?;
        self.most_open_segments =
            self.most_open_segments.max(streams::open_stripes(&self.engine).len());
        require(self.model.spot_check(&self.engine.fs(), &mut self.rng)?, || {
            format!("a read is wrong after {call:?}")
        })
    }

    /// Makes a call on the pool and on the model. False if some of it was refused for lack of room.
    pub fn perform(&mut self, call: &Call) -> Outcome<bool> {
        let mut after = self.model.clone();
        let quotas = self.engine.fs().quotas().list()?;
        let (expected, tree) = (after.apply(call), Arc::new(after.tree()));
        let divided = call.is_divisible().then(|| [self.model.tree().into(), tree.clone()]);
        self.promise.lock().divided.extend(divided);
        self.promise.lock().trees.push(tree);
        let part = match self.engine.with_room(|fs| call.run(fs)) {
            Ok(Some(part)) => Some(part),
            Err(Error::NoSpace) => self.model.refused_part(call, &self.engine.fs())?,
            Err(error) if self.is_rightly_refused(call, &error, &quotas) => {
                self.promise.lock().trees.pop();
                return Ok(true);
            }
            result => {
                self.check_accepted(call, result.is_ok(), &quotas)?;
                let errno = result.as_ref().map(drop).map_err(Error::errno);
                require(errno == expected, || {
                    format!("{call:?} gave {result:?}, not {expected:?}")
                })?;
                self.model = after;
                if let Call::Snapshot(_) | Call::DeleteSnapshot(_) = call {
                    self.note_sync();
                }
                return Ok(true);
            }
        };
        require(self.is_tight || self.lacks_disks_with_room(), || {
            format!("{call:?} was refused on disks with room")
        })?;
        self.promise.lock().trees.pop();
        if let Some(part) = part {
            self.model.apply(&part).expect("a part of a call cannot fail");
            self.promise.lock().trees.push(self.model.tree().into());
        }
        Ok(false)
    }

    /// A copy takes effect a part at a time.
    pub fn copy(
        &mut self,
        mut from: (Ino, usize),
        mut to: (Ino, usize),
        mut left: usize,
    ) -> Outcome {
        while left > 0 {
            let state = Arc::new(OnceLock::new());
            self.promise.lock().late_trees.push(state.clone());
            let (call, quotas) =
                (Call::Copy { from, to, len: left }, self.engine.fs().quotas().list()?);
            let len = match self.engine.with_room(|fs| {
                fs.data().copy(
                    FileOffset::new(from.0, from.1 as u64),
                    FileOffset::new(to.0, to.1 as u64),
                    left as u64,
                )
            }) {
                Err(Error::NoSpace) if self.is_tight => return Ok(()),
                Err(error) if self.is_rightly_refused(&call, &error, &quotas) => return Ok(()),
                copied => copied? as usize,
            };
            self.check_accepted(&call, true, &quotas)?;
            require((1..=left).contains(&len), || format!("a copy of {left} bytes did {len}"))?;
            self.model.apply(&Call::Copy { from, to, len }).expect("a copy cannot fail");
            state.get_or_init(|| self.model.tree());
            (from.1, to.1, left) = (from.1 + len, to.1 + len, left - len);
        }
        Ok(())
    }

    fn remount(&mut self) -> Outcome {
        self.engine.close()?;
        self.model.close_all();
        self.note_sync();
        self.promise.lock().sealed_index = FolderCopy::of(self.rig.index.path()).into();
        if self.features == Features::Compression {
            self.rig.settings.compresses = self.rng.u8(..3) > 0;
        }
        self.engine = self.rig.open()?;
        self.compare()
    }

    pub fn compare(&self) -> Outcome {
        require(read_tree(&self.engine.fs())? == Some(self.model.tree()), || {
            "the tree differs from the model".into()
        })
    }

    /// How many disks a pool with this first rung can lose, and still take writes.
    fn bearable_losses(&self, first: Rung) -> usize {
        first.r.min(self.engine.describe().disks.len() - first.k - 1)
    }

    /// Whether a disk says that it is full, and the first rung cannot do without the hurt disks.
    fn lacks_disks_with_room(&self) -> bool {
        let description = self.engine.describe();
        let is_full = |medium: &Medium| medium.ailment == Ailment::Refusing(libc::ENOSPC);
        description.disks.len() - self.hurt.len() < description.ladder.rungs()[0].n()
            && self.rig.disks.room().media.values().any(is_full)
    }

    fn hurt_a_disk(&mut self) -> Outcome {
        let path = self.rng.choice(self.engine.describe().disks).unwrap();
        let most =
            self.parities.min(self.bearable_losses(self.engine.describe().ladder.rungs()[0]));
        if self.hurt.len() < most && self.hurt.insert(path.clone()) {
            self.note_hurt();
            let mut room = self.rig.disks.room();
            let medium = room.media.get_mut(&path).unwrap();
            faults::inflict(medium, &mut self.rng);
            faults::damage_pieces(medium, &mut self.rng);
        }
        Ok(())
    }

    /// Brings each hurt disk back as it was, or puts a new one in its place, and scrubs.
    pub fn heal(&mut self) -> Outcome {
        if self.hurt.is_empty() {
            self.hurt_a_disk()?;
        }
        for path in self.hurt.clone() {
            let ailment =
                std::mem::take(&mut self.rig.disks.room().media.get_mut(&path).unwrap().ailment);
            self.engine.store.members().probe().unwrap();
            let is_in_service =
                self.engine.store.array.writable_drives().iter().any(|drive| drive.path == path);
            // A disk that said it was full is not believed for a while.
            if !is_in_service || ailment == Ailment::Refusing(libc::ENOSPC) || self.rng.u8(..4) == 0
            {
                self.rig.disks.room().media.insert(path.clone(), Medium::new(ROOMY_BYTES));
                self.engine.replace_disk(&path, &NewDisk { path: path.clone(), domain: None })?;
            }
        }
        let report = self.engine.scrub()?;
        require(report.lost_files.is_empty(), || format!("a scrub lost files: {report:?}"))?;
        self.engine.wait()?;
        let status = self.engine.status()?;
        if !self.is_tight {
            self.parities = self.engine.describe().ladder.rungs()[0].r;
        }
        let is_whole =
            status.health == Health::Healthy && status.tolerance as usize >= self.parities;
        require(is_whole, || format!("the pool did not heal: {status:?}"))?;
        self.hurt.clear();
        self.note_hurt();
        audit::check_pieces(&self.engine, &self.rig.disks)?;
        audit::check(&self.engine)
    }

    pub fn finish(&mut self) -> Outcome {
        self.heal()?;
        self.compare()?;
        self.check_quota_counts()?;
        self.check_freeing()?;
        Ok(self.engine.close()?)
    }

    /// Deleting a snapshot gives back what the list said that it would.
    fn check_freeing(&mut self) -> Outcome {
        let list = if self.features == Features::Sharing {
            self.engine.fs().snapshots().list()?
        } else {
            Vec::new()
        };
        let Some(victim) = self.rng.choice(list).filter(|_| !self.is_tight) else { return Ok(()) };
        let live_bytes = |engine: &Engine| engine.store.peek(|state| state.live_bytes());
        let (before_bytes, call) =
            (live_bytes(&self.engine), Call::DeleteSnapshot(victim.name.parse()?));
        self.model.apply(&call).expect("it was listed");
        self.promise.lock().trees.push(self.model.tree().into());
        call.run(&self.engine.fs())?;
        self.engine.fs().clean_all()?;
        let freed_bytes = before_bytes - live_bytes(&self.engine);
        require(freed_bytes == victim.reclaimable_bytes, || {
            format!("{victim:?} freed {freed_bytes}")
        })
    }
}
