//! An encrypted pool whose disks are changed behind its back, and one whose passphrase is changed.

mod tampering;

use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::disks::{Ailment, Disks, Media};
use super::faults::{is_intact, set, store};
use super::rig::{ROOMY_BYTES, Rig, place};
use crate::crypto::Passphrase;
use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::label::Label;
use crate::disk::{Backend, FileName, ShardName};
use crate::error::Error;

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
        assert!(matches!(engine.fs().read(ino, 0, bytes.len()), Err(Error::Corrupt)));
    }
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
    let (file, crashes) = (store(&engine, "file", 100_000), Arc::new(Mutex::new(Vec::new())));
    let kept = crashes.clone();
    rig.disks.room().witness = Some(Box::new(move |media| kept.lock().push(media.clone())));
    assert!(engine.change_passphrase(b"wrong", b"new").is_err() && crashes.lock().is_empty());
    assert!(engine.change_passphrase(b"old", b"new").unwrap().is_empty());
    assert_eq!(slots_opened_by(&rig.disks.room().media, b"old"), 0);

    let (mut rng, mut opened) = (Rng::with_seed(1), [0; 2]);
    for mut media in std::mem::take(&mut *crashes.lock()) {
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
