//! Buckets in memory, under the real code for buckets.
//!
//! The fault model. A request is atomic, and durable when it returns, so a power cut leaves exactly
//! the requests that were made. A conditional write may be refused because of its own first attempt.
//! A bucket has the ailments of a directory, and a write that fails may have taken effect.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::disks::{Ailment, Disks, File, Medium, Room};
use super::faults::{is_intact, store};
use super::history::{Features, History};
use super::journal::afresh;
use super::model::read_tree;
use super::rig::{Outcome, ROOMY_BYTES, Rig, place, require};
use super::{power, seeds};
use crate::disk::bucket::{Listing, Objects, Site};
use crate::disk::{FileName, ShardName};
use crate::engine::Engine;
use crate::report::DiskCondition;

/// Histories whose seeds start here have buckets alone, and those from twice this have both kinds.
const BUCKET_SEEDS: u64 = 1_000_000_000;

struct Store {
    disks: Disks,
    path: PathBuf,
}

pub fn site(disks: &Disks, path: &Path) -> io::Result<Site> {
    let store = Store { disks: disks.clone(), path: path.to_owned() };
    Ok(Site {
        size_bytes: store.look(|medium| Ok(medium.total_bytes))?,
        objects: Arc::new(store),
        // A simulation must not depend on the time.
        probe_interval: Duration::ZERO,
        cache: disks.cache.clone(),
        tenancy: disks.tenancies.lock().entry(path.to_owned()).or_default().clone(),
    })
}

/// The file that an object is the whole of. Such objects lie among the medium's files, where the
/// faults and the audit of directories find them.
fn whole_file(key: &str) -> Option<FileName> {
    let shard = || {
        let (ids, kind) = key.strip_prefix("shards/")?.get(3..)?.split_once('.')?;
        let [segment, id] = [&ids[..16], &ids[17..]].map(|hex| u64::from_str_radix(hex, 16));
        Some(FileName::Shard(ShardName {
            segment: segment.ok()?,
            id: id.ok()?,
            parity: kind == "parity",
        }))
    };
    [FileName::Label, FileName::Owner].into_iter().find(|name| name.path() == key).or_else(shard)
}

fn object<'a>(medium: &'a Medium, key: &str) -> io::Result<&'a [u8]> {
    let found = whole_file(key).map_or(medium.pieces.get(key), |name| medium.files.get(&name));
    found.map(|file| &file.bytes[..]).ok_or(ErrorKind::NotFound.into())
}

fn tag_of(bytes: &[u8]) -> String {
    format!("{:x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes))
}

fn insert(medium: &mut Medium, key: &str, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::default();
    file.tamper(|contents| contents.extend(bytes));
    let failed = || io::Error::from_raw_os_error(libc::EIO);
    let has_failed = medium.ailment == Ailment::FailingSync(0);
    if let Ailment::FailingSync(left) = medium.ailment {
        medium.ailment = left.checked_sub(1).map_or(Ailment::None, Ailment::FailingSync);
    }
    // A request that fails may have taken effect.
    if !has_failed || fastrand::bool() {
        match whole_file(key) {
            Some(name) => medium.files.insert(name, file),
            None => medium.pieces.insert(key.to_owned(), file),
        };
    }
    if has_failed { Err(failed()) } else { Ok(()) }
}

impl Store {
    fn look<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        let mut room = self.disks.room();
        let is_up = |medium: &&mut Medium| {
            !matches!(medium.ailment, Ailment::Absent | Ailment::Broken | Ailment::Hanging)
        };
        work(room.media.get_mut(&self.path).filter(is_up).ok_or(ErrorKind::TimedOut)?)
    }

    fn change<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        if let Room { media, witness: Some(witness), .. } = &mut *self.disks.room() {
            witness(media);
        }
        self.look(|medium| match medium.ailment {
            Ailment::Refusing(errno) => Err(io::Error::from_raw_os_error(errno)),
            _ => work(medium),
        })
    }
}

impl Objects for Store {
    fn check_conditions(&self) -> io::Result<()> {
        Ok(())
    }

    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(|medium| insert(medium, key, bytes))
    }

    fn put_if_absent(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(|medium| {
            let is_new = object(medium, key).is_err();
            if is_new {
                insert(medium, key, bytes)?;
            }
            if is_new && fastrand::u8(..8) > 0 {
                Ok(())
            } else {
                Err(ErrorKind::AlreadyExists.into())
            }
        })
    }

    fn put_if_unchanged(&self, key: &str, bytes: &[u8], tag: &str) -> io::Result<()> {
        self.change(|medium| match tag_of(object(medium, key)?) == tag {
            true => insert(medium, key, bytes),
            false => Err(ErrorKind::AlreadyExists.into()),
        })
    }

    fn get(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.look(|medium| {
            let mut rest = object(medium, key)?.get(offset as usize..).unwrap_or_default();
            io::Read::read(&mut rest, buffer)
        })
    }

    fn head(&self, key: &str) -> io::Result<(u64, String)> {
        self.look(|medium| object(medium, key).map(|bytes| (bytes.len() as u64, tag_of(bytes))))
    }

    fn list(&self, start: &str, by_folder: bool, _: usize) -> io::Result<Listing> {
        self.look(|medium| {
            let files = medium.files.iter().map(|(name, file)| (name.path(), file));
            let all = files.chain(medium.pieces.iter().map(|(key, file)| (key.clone(), file)));
            let entry = |(mut key, file): (String, &File)| {
                if let Some(slash) = key.strip_prefix(start)?.find('/').filter(|_| by_folder) {
                    key.truncate(start.len() + slash + 1);
                }
                Some((key, file.bytes.len() as u64))
            };
            Ok(all.filter_map(entry).collect())
        })
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        keys.iter().try_for_each(|key| {
            self.change(|medium| {
                medium.deleted_keys.push(key.clone());
                match whole_file(key) {
                    Some(name) => medium.files.remove(&name),
                    None => medium.pieces.remove(key),
                };
                Ok(())
            })
        })
    }
}

/// The places of a history's disks.
pub fn places(seed: u64, count: usize) -> Vec<PathBuf> {
    let place = |number: usize| match (seed / BUCKET_SEEDS, number % 2) {
        (0, _) | (2, 0) => place(number),
        _ => format!("s3://disk{number:02}").into(),
    };
    (0..count).map(place).collect()
}

/// Does to a bucket's pieces what `faults::inflict` does to whole files.
pub fn damage_pieces(medium: &mut Medium, rng: &mut Rng) {
    if medium.files.is_empty() {
        medium.pieces.clear();
    }
    medium.pieces.retain(|_, piece| match rng.u8(..12) {
        _ if piece.bytes.is_empty() => true,
        0 => false,
        1 => {
            piece.tamper(|bytes| *rng.choice(bytes.iter_mut()).unwrap() ^= 1);
            true
        }
        _ => true,
    });
}

/// Checks that no piece is left of a log or a shard that the pool has dropped. Seals stay.
pub fn check_pieces(engine: &Engine, disks: &Disks) -> Outcome {
    let store = &engine.store;
    for drive in store.array.writable_drives() {
        let pieces = disks.room().media[&drive.path].pieces.clone();
        let pieces = pieces.iter().filter(|(_, piece)| !piece.bytes.is_empty());
        let files =
            BTreeSet::from_iter(pieces.filter_map(|(key, _)| Some(key.rsplit_once('.')?.0)));
        let logs = files.iter().filter(|file| file.starts_with("log/")).count();
        require(logs <= store.metadata_layout().files_on(drive.id), || {
            format!("a log leaked: {files:?}")
        })?;
        let mut shards =
            BTreeSet::from_iter(files.iter().filter_map(|it| it.strip_prefix("pieces/")));
        store.each_group(|_, _, group| {
            for stripe in &group.stripes {
                let place = stripe.shards.iter().position(|shard| shard.disk == Some(drive.id));
                let path = place.map(|at| FileName::Shard(stripe.shard_name(at)).path());
                shards.retain(|file| path.as_ref().is_none_or(|path| !path.ends_with(file)));
            }
            Ok(())
        })?;
        require(shards.is_empty(), || format!("pieces of {shards:?} leaked on {:?}", drive.path))?;
    }
    Ok(())
}

fn features(seed: u64) -> Features {
    Features::ALL[(seed / 3 % 4) as usize]
}

/// Each of `usual` on buckets alone, and on both kinds of disk.
fn bucket_seeds(usual: std::ops::Range<u64>) -> impl Iterator<Item = u64> {
    seeds(usual).flat_map(|seed| [1, 2].map(|kinds| kinds * BUCKET_SEEDS + seed))
}

#[test]
fn a_pool_with_buckets_matches_its_model_through_remounts_conversions_and_faults() {
    for seed in bucket_seeds(0..5) {
        let mut history = History::with(seed, features(seed));
        let ran = (0..400).try_for_each(|_| history.step()).and_then(|()| history.finish());
        ran.unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
}

#[test]
fn a_crash_between_any_two_requests_loses_nothing_that_was_synced() {
    for seed in bucket_seeds(0..12) {
        let recovered = power::run((seed, features(seed)), 80, 4, None);
        assert!(recovered.unwrap_or_else(|violation| panic!("seed {seed}: {violation}")) > 0);
    }
}

#[test]
fn a_mount_on_buckets_that_has_been_overtaken_acknowledges_nothing() {
    for seed in bucket_seeds(0..10).filter(|seed| seed % 5 != 4) {
        let mut history = History::new(seed);
        (0..40).for_each(|_| history.step().unwrap());
        history.heal().unwrap();
        (0..20).for_each(|_| history.work_a_little().and_then(|()| history.call()).unwrap());
        let (old, rig) = (history.engine.clone(), afresh(&history.rig));
        let new = rig.open().unwrap();
        let tree = read_tree(&new.fs()).unwrap().unwrap();
        assert!(history.promise.lock().allows(&tree), "seed {seed}");
        // This deletes the journal that the old mount goes on writing.
        let file = store(&new, "of the new mount", 90_000);
        new.wait().unwrap();

        assert!(old.set_paused(seed % 2 == 0).is_err(), "seed {seed}");
        assert!(old.status().unwrap().read_only.unwrap().contains("taken it over"));
        old.close().ok();
        assert!(is_intact(&afresh(&rig).open().unwrap(), &file), "seed {seed}");
    }
}

fn six_buckets() -> Rig {
    let ladder = "2+2,4+2".parse().unwrap();
    Rig::format_at(places(BUCKET_SEEDS, 6), ROOMY_BYTES, &ladder, None).unwrap()
}

fn afflict(rig: &Rig, count: usize, ailment: Ailment) {
    rig.disks.room().media.values_mut().take(count).for_each(|medium| medium.ailment = ailment);
}

#[test]
fn no_shard_is_uploaded_under_a_name_that_a_late_deletion_could_hit() {
    let rig = six_buckets();
    let engine = rig.open().unwrap();
    store(&engine, "less than a row", 100);
    engine.close().unwrap();
    let engine = rig.open().unwrap();
    store(&engine, "the rest of its segment", 200_000);
    engine.close().unwrap();
    for medium in rig.disks.room().media.values() {
        let mut deleted = medium.deleted_keys.iter().filter_map(|key| whole_file(key));
        assert_eq!(deleted.find(|name| medium.files.contains_key(name)), None);
    }
}

#[test]
fn a_mount_that_was_cut_off_from_its_buckets_learns_who_took_them_over() {
    let rig = six_buckets();
    let old = rig.open().unwrap();
    afflict(&rig, 6, Ailment::Absent);
    old.wait().ok();
    assert!(old.store.array.writable_drives().is_empty());
    afflict(&rig, 6, Ailment::None);
    let new = afresh(&rig).open().unwrap();
    let file = store(&new, "of the new mount", 90_000);

    old.wait().ok();
    assert!(old.status().unwrap().read_only.unwrap().contains("taken it over"));
    assert!(is_intact(&new, &file));
}

#[test]
fn a_bucket_that_had_no_room_for_its_label_returns_when_it_has() {
    let rig = six_buckets();
    afflict(&rig, 1, Ailment::Refusing(libc::ENOSPC));
    let engine = rig.open().unwrap();
    let file = store(&engine, "file", 90_000);
    afflict(&rig, 1, Ailment::None);
    engine.wait().unwrap();
    let drives = engine.store.array.drives();
    assert!(drives.iter().all(|drive| drive.condition() == DiskCondition::Online));
    assert!(drives.len() == 6 && is_intact(&engine, &file));
}
