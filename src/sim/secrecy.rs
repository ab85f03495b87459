//! An encrypted pool whose disks are changed behind its back, and one whose passphrase is changed.

mod tampering;

use std::sync::Arc;

use fastrand::Rng;

use super::disks::{Ailment, Disks, Media};
use super::faults::{is_intact, set, store};
use super::rig::{ROOMY_BYTES, Rig, place};
use crate::crypto::Passphrase;
use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::label::{Label, PoolId};
use crate::disk::{Backend, FileName, ShardName};
use crate::engine::Engine;
use crate::error::Error;
use crate::lock::Mutex;
use crate::meta::schema::{Scrub, TagScrub};
use crate::store::State;

fn encrypted() -> Rig {
    Rig::format_with(6, ROOMY_BYTES, &"2+2,4+2".parse().unwrap(), Some("old")).unwrap()
}

fn with_passphrase(rig: &Rig, media: Media, passphrase: &str) -> Rig {
    Rig { passphrase: Some(Passphrase::new(passphrase.into())), ..rig.moved_to(Disks::new(media)) }
}

/// How many slots of the labels open with this passphrase.
fn slots_opened_by(media: &Media, passphrase: &[u8]) -> usize {
    let slots = media.values().flat_map(|medium| medium.files[&FileName::Label].bytes.chunks(8192));
    let keys = slots.filter_map(|slot| Label::from_slot(slot).ok()?.log.key);
    keys.filter(|key| key.unwrap(passphrase).is_ok()).count()
}

#[test]
fn shards_that_were_changed_or_swapped_are_refused_although_their_checksums_fit() {
    let rig = encrypted();
    let engine = rig.open().unwrap();
    let (ino, bytes) = store(&engine, "file", 200_000);
    engine.wait().unwrap();
    let pool = engine.store.array.pool;
    engine.close().unwrap();
    let changes: [fn(&mut Vec<u8>); 2] = [|it| it[100] ^= 1, |it| it.rotate_left(BLOCK_BYTES)];
    for change in changes {
        let mut media = rig.disks.room().media.clone();
        for (name, file) in media.values_mut().flat_map(|medium| &mut medium.files) {
            if let FileName::Shard(ShardName { id, parity: false, .. }) = name {
                file.tamper(|blocks| {
                    change(blocks);
                    Identity::new(pool, *id).seal(0, blocks);
                });
            }
        }
        let engine = rig.moved_to(Disks::new(media)).open().unwrap();
        assert!(matches!(engine.fs().data().read(ino, 0, bytes.len()), Err(Error::Corrupt)));
    }
}

/// Changes a byte in the first block of each shard file that `is_chosen`, with a fitting checksum.
fn forge(rig: &Rig, pool: PoolId, is_chosen: impl Fn(&ShardName) -> bool) {
    for (name, file) in rig.disks.room().media.values_mut().flat_map(|medium| &mut medium.files) {
        if let FileName::Shard(shard) = name
            && is_chosen(shard)
        {
            file.tamper(|blocks| {
                blocks[100] ^= 1;
                Identity::new(pool, shard.id).seal(0, blocks);
            });
        }
    }
}

/// The data shards of the first stripe.
fn first_data_shards(engine: &Engine) -> Vec<u64> {
    let groups = engine
        .store
        .view(|state| state.catalog().groups_from(Default::default(), usize::MAX))
        .unwrap();
    groups[0].1.stripes[0].shards[..2].iter().map(|shard| shard.id).collect()
}

#[test]
fn a_scrub_repairs_a_shard_that_was_changed_although_its_checksums_fit() {
    for is_requested in [true, false] {
        let mut rig = encrypted();
        rig.settings.scrub_interval = None;
        let engine = rig.open().unwrap();
        let file = store(&engine, "file", 200_000);
        engine.wait().unwrap();
        let shard = first_data_shards(&engine)[1];
        forge(&rig, engine.store.array.pool, |it| it.id == shard);
        assert!(matches!(engine.fs().data().read(file.0, 0, 200_000), Err(Error::Corrupt)));
        let engine = if is_requested {
            let report = engine.scrub().unwrap();
            assert_eq!((report.damaged_shards, report.repaired_shards), (1, 1));
            assert!(report.lost_files.is_empty());
            engine
        } else {
            // A scrub that an earlier mount began, and that has checked no frame yet.
            let begun = |state: &mut State| {
                state.notes_mut().edit(|it: &mut TagScrub| it.unchecked = 0..u64::MAX)?;
                state.notes_mut().edit(|it: &mut Scrub| it.position = Some(Default::default()))
            };
            engine.store.update(begun).and_then(|()| engine.close()).unwrap();
            let engine = rig.open().unwrap();
            while engine.upkeep.step().unwrap() {}
            engine
        };
        assert!(is_intact(&engine, &file));
        assert_eq!(engine.scrub().unwrap().damaged_shards, 0);
    }
}

#[test]
fn a_scrub_names_the_files_whose_frames_are_not_authentic_and_cannot_be_repaired() {
    let rig = encrypted();
    let engine = rig.open().unwrap();
    let names = ["forged", "spared"];
    let [_, spared] = names.map(|name| store(&engine, name, 100_000));
    engine.fs().snapshots().create(Some("kept")).unwrap();
    engine.wait().unwrap();
    let shards = first_data_shards(&engine);
    forge(&rig, engine.store.array.pool, |it| shards.contains(&it.id));
    for _ in 0..2 {
        let lost = engine.scrub().unwrap().lost_files;
        let lost = Vec::from_iter(lost.iter().map(|path| String::from_utf8_lossy(path)));
        assert_eq!(lost, [".snapshots/kept/forged", "forged"]);
    }
    assert!(is_intact(&engine, &spared));
}

#[test]
fn labels_that_deny_the_encryption_are_refused() {
    let rig = encrypted();
    for number in 0..6 {
        let disk = rig.disks.open(&place(number)).unwrap();
        let mut label = Label::read(&*disk).unwrap();
        (label.epoch, label.log.key) = (label.epoch + 1, None);
        label.write(&*disk).unwrap();
    }
    assert!(rig.open().is_err_and(|error| error.to_string().contains("replaced their labels")));
}

#[test]
fn a_crash_at_any_step_of_a_change_of_passphrase_leaves_the_old_or_the_new() {
    let rig = encrypted();
    let engine = rig.open().unwrap();
    let (file, crashes) = (store(&engine, "file", 100_000), Arc::new(<Mutex<_>>::new(Vec::new())));
    let kept = crashes.clone();
    rig.disks.room().witness = Some(Box::new(move |media| kept.lock().push(media.clone())));
    assert!(engine.change_passphrase(b"wrong", b"new").is_err() && crashes.lock().is_empty());
    assert!(engine.change_passphrase(b"old", b"new").unwrap().is_empty());
    assert_eq!(slots_opened_by(&rig.disks.room().media, b"old"), 0);

    let (mut rng, mut opened) = (Rng::with_seed(1), [0; 2]);
    let crashes = std::mem::take(&mut *crashes.lock());
    for mut media in crashes {
        media.values_mut().for_each(|medium| medium.cut_power(&mut rng));
        let try_with = |(at, passphrase)| {
            let rig = with_passphrase(&rig, media.clone(), passphrase);
            Some((at, rig.open().ok()?, rig))
        };
        let (at, engine, rig) = ["old", "new"].into_iter().enumerate().find_map(try_with).unwrap();
        assert!(is_intact(&engine, &file));
        assert_eq!(slots_opened_by(&rig.disks.room().media, [b"new", b"old"][at]), 0);
        opened[at] += 1;
    }
    assert!(opened[0] > 0 && opened[1] > 0, "{opened:?}");
}

#[test]
fn a_disk_that_missed_a_change_of_passphrase_is_named_and_is_told_when_it_returns() {
    let rig = encrypted();
    let engine = rig.open().unwrap();
    set(&rig, [4], Ailment::Absent);
    let warnings = engine.change_passphrase(b"old", b"new").unwrap();
    assert!(
        matches!(&warnings[..], [only] if only.contains("/disk04") && only.contains("old passphrase"))
    );
    assert_eq!(slots_opened_by(&rig.disks.room().media, b"old"), 2);
    set(&rig, [4], Ailment::None);
    engine.store.members().probe().unwrap();
    assert_eq!(slots_opened_by(&rig.disks.room().media, b"old"), 0);
}

#[test]
fn a_change_of_passphrase_that_failed_does_not_take_effect_when_the_disks_return() {
    let rig = encrypted();
    let engine = rig.open().unwrap();
    set(&rig, 0..6, Ailment::Absent);
    let error = engine.change_passphrase(b"old", b"new").unwrap_err();
    assert!(error.to_string().contains("keep both passphrases"), "{error}");
    set(&rig, 0..6, Ailment::None);
    engine.wait().unwrap();
    assert_eq!(engine.store.array.writable_drives().len(), 6);
    assert_eq!(slots_opened_by(&rig.disks.room().media, b"new"), 0);
}
