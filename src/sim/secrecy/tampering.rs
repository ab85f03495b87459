//! Labels and journals that were changed without the key, and the upgrade that brings that to light.

use std::sync::Arc;

use fastrand::Rng;

use super::encrypted;
use crate::crypto::Passphrase;
use crate::disk::label::{Label, LogFile, Versions};
use crate::disk::{Backend, FileName};
use crate::error::Error;
use crate::lock::Mutex;
use crate::meta::batch::{self, HEADER_BYTES, Header, Place, Seal};
use crate::meta::schema::Link;
use crate::meta::{Changes, Tables};
use crate::sim::disks::{Ailment, Disks};
use crate::sim::faults::{is_intact, set, store};
use crate::sim::rig::{FolderCopy, Rig, place};

fn label(rig: &Rig) -> Label {
    Label::read(&*rig.disks.open(&place(0)).unwrap()).unwrap()
}

/// Changes the newest label of each of these disks, and puts it in both slots.
fn edit_labels(rig: &Rig, numbers: std::ops::Range<usize>, edit: impl Fn(&mut Label)) {
    for number in numbers {
        let mut label = Label::read(&*rig.disks.open(&place(number)).unwrap()).unwrap();
        edit(&mut label);
        let mut room = rig.disks.room();
        let file = room.media.get_mut(&place(number)).unwrap().files.get_mut(&FileName::Label);
        file.unwrap().tamper(|bytes| *bytes = label.to_slot().unwrap().repeat(2));
    }
}

fn edit_copies(rig: &Rig, file: &LogFile, edit: impl Fn(&mut Vec<u8>)) {
    let (mut room, name) = (rig.disks.room(), FileName::Log(file.id));
    let copies = room.media.values_mut().filter_map(|medium| medium.files.get_mut(&name));
    copies.for_each(|copy| copy.tamper(&edit));
}

/// Seals the first commit of a journal anew, as only the pool itself could.
fn edit_first_commit(rig: &Rig, journal: &LogFile, edit: impl Fn(&mut Changes)) {
    let key = Arc::new(label(rig).log.key.unwrap().unwrap(b"old").unwrap());
    let seal = Some(Seal { key, first_commit: journal.first_commit });
    let place = Place { file: journal.id, number: journal.first_commit };
    edit_copies(rig, journal, |bytes| {
        let header = Header::decode(bytes, place).unwrap();
        let payload = &bytes[HEADER_BYTES..][..header.payload_bytes];
        let mut changes = header.decode_payload(payload, seal.as_ref()).unwrap();
        edit(&mut changes);
        let batch = batch::encode(place, false, &changes, seal.as_ref());
        bytes.splice(..header.batch_bytes() as usize, batch);
    });
}

fn strip(label: &mut Label) {
    (label.log.least, label.log.tag) = (Versions::to_read(2), None);
}

/// A new encrypted pool, as a release that knows only version 2 makes it.
fn of_version_2() -> Rig {
    let rig = encrypted();
    let unlink = |changes: &mut Changes| drop(changes.remove(&Tables::key::<Link>(&())).unwrap());
    edit_first_commit(&rig, &label(&rig).log.journals[0], unlink);
    edit_labels(&rig, 0..6, strip);
    rig
}

/// A copy of the disks, with an empty pool directory.
fn copy(rig: &Rig) -> Rig {
    let media = rig.disks.room().media.clone();
    rig.moved_to(Disks::new(media))
}

/// Leaves a checkpoint and three journals. Each of the last two has a file, and ends in a crash.
fn crash_twice(rig: &Rig) {
    rig.open().unwrap().close().unwrap();
    for name in ["first", "second"] {
        let engine = rig.open().unwrap();
        store(&engine, name, 50_000);
        store(&engine, &format!("after the {name}"), 100);
    }
    assert_eq!(label(rig).log.journals.len(), 3);
}

#[track_caller]
fn assert_refused(rig: &Rig, words: &str) {
    let error = rig.open().err();
    assert!(matches!(&error, Some(Error::Refused(cause)) if cause.contains(words)), "{error:?}");
}

#[test]
fn a_label_that_says_anything_else_of_the_pool_is_refused() {
    let rig = encrypted();
    crash_twice(&rig);
    let edits: [fn(&mut Label); 9] = [
        |label| label.epoch += 100,
        |label| label.log.session += 1,
        |label| label.log.checkpoint = None,
        |label| drop(label.log.journals.drain(..2)),
        |label| drop(label.log.journals.pop()),
        |label| label.log.journals[2].disks.truncate(1),
        |label| label.log.closed_at = Some(label.log.journals[2].first_commit + 1),
        |label| label.log.least.writer = 2,
        |label| label.log.tag = None,
    ];
    for edit in edits {
        let rig = copy(&rig);
        edit_labels(&rig, 0..6, edit);
        assert_refused(&rig, "is not authentic");
    }
    copy(&rig).open().unwrap();
}

#[test]
fn the_disk_with_a_forged_label_is_named_and_the_pool_opens_without_it() {
    let rig = encrypted();
    let file = store(&rig.open().unwrap(), "file", 50_000);
    edit_labels(&rig, 4..5, |label| label.epoch += 100);
    assert_refused(&rig, "/disk04");
    set(&rig, [4], Ailment::Absent);
    assert!(is_intact(&rig.open().unwrap(), &file));
}

#[test]
fn the_sealed_metadata_shows_that_labels_were_stripped_of_their_tags() {
    let rig = encrypted();
    let new = copy(&rig);
    crash_twice(&rig);
    for rig in [new, copy(&rig)] {
        edit_labels(&rig, 0..6, strip);
        assert_refused(&rig, "the newest one on these disks is not");
    }
}

#[test]
fn disks_from_before_an_upgrade_cannot_pass_for_new_by_their_epoch() {
    let rig = of_version_2();
    rig.open().unwrap().close().unwrap();
    let older = copy(&rig);
    edit_labels(&older, 0..6, |label| label.epoch += 100);
    rig.open().unwrap().upgrade().unwrap();
    FolderCopy::of(rig.index.path()).restore(older.index.path());
    assert_refused(&older, "the newest one on these disks is not");
    copy(&older).open().unwrap();
}

#[test]
fn commits_that_were_cut_out_of_the_labels_are_missed_without_an_upgrade_too() {
    let rig = of_version_2();
    crash_twice(&rig);
    let rig = copy(&rig);
    edit_labels(&rig, 0..6, |label| drop(label.log.journals.drain(..2)));
    assert_refused(&rig, "name no journal for commit");
}

#[test]
fn a_commit_of_another_history_breaks_the_chain() {
    let rig = encrypted();
    crash_twice(&rig);
    let edits: [fn(&mut Link); 2] = [|link| link.id[0] ^= 1, |link| link.previous = None];
    for (journal, edit) in
        label(&rig).log.journals[1..].iter().flat_map(|it| edits.map(|edit| (it, edit)))
    {
        let rig = copy(&rig);
        edit_first_commit(&rig, journal, |changes| {
            let encoded = changes[&Tables::key::<Link>(&())].clone().unwrap();
            let mut link = Tables::decode(&encoded).unwrap();
            edit(&mut link);
            changes.extend([Tables::change(&(), Some(&link))]);
        });
        assert_refused(&rig, "gap");
    }
}

#[test]
fn a_journal_cannot_be_cut_back_to_before_what_the_checkpoint_has_seen() {
    let rig = encrypted();
    // With this many journals, a checkpoint leaves the last one as it is.
    (0..8).for_each(|_| drop(store(&rig.open().unwrap(), &fastrand::u64(..).to_string(), 1)));
    let engine = rig.open().unwrap();
    let files = ["a", "b", "c"].map(|name| store(&engine, name, 100));
    engine.store.tidy().unwrap();
    let (whole, cut) = (copy(&rig), copy(&rig));
    let [journal] = &label(&rig).log.journals[..] else { panic!("no checkpoint was written") };
    edit_copies(&cut, journal, |bytes| bytes.truncate(2 * 4096));
    assert_refused(&cut, "cut short");
    let engine = whole.open().unwrap();
    assert!(files.iter().all(|file| is_intact(&engine, file)));
}

#[test]
fn a_crash_at_any_step_of_an_upgrade_leaves_a_pool_that_opens_and_can_be_upgraded() {
    let rig = of_version_2();
    let engine = rig.open().unwrap();
    let (file, crashes) = (store(&engine, "file", 100_000), Arc::new(<Mutex<_>>::new(Vec::new())));
    let (kept, directory) = (crashes.clone(), rig.index.path().to_owned());
    rig.disks.room().witness =
        Some(Box::new(move |media| kept.lock().push((media.clone(), FolderCopy::of(&directory)))));
    engine.upgrade().unwrap();
    assert!(engine.upgrades().is_empty());

    let (mut rng, mut outcomes) = (Rng::with_seed(1), [0; 2]);
    let crashes = std::mem::take(&mut *crashes.lock());
    for (mut media, directory) in crashes {
        media.values_mut().for_each(|medium| medium.cut_power(&mut rng));
        let rig = rig.moved_to(Disks::new(media));
        directory.restore(rig.index.path());
        // One disk is late, and may be the only one that the upgrade had reached.
        set(&rig, [rng.usize(..6)], Ailment::Absent);
        let engine = rig.open().unwrap();
        outcomes[engine.upgrades().len()] += 1;
        set(&rig, 0..6, Ailment::None);
        engine.upgrade().and_then(|()| engine.wait()).unwrap();
        assert!(label(&rig).log.is_authenticated());
        assert!(is_intact(&copy(&rig).open().unwrap(), &file));
    }
    assert!(outcomes[0] > 0 && outcomes[1] > 0, "{outcomes:?}");
}

#[test]
fn until_its_upgrade_a_pool_keeps_version_2_and_the_very_bytes_of_its_passphrase() {
    let (composed, decomposed) = ("caf\u{e9}", "cafe\u{301}");
    let mut rig = of_version_2();
    crash_twice(&rig);
    let engine = rig.open().unwrap();
    engine.change_passphrase(b"old", decomposed.as_bytes()).unwrap();
    engine.close().unwrap();
    assert_eq!(label(&rig).log.least, Versions::to_read(2));
    assert!(label(&rig).log.key.unwrap().unwrap_exactly(decomposed.as_bytes()).is_some());

    rig.passphrase = Some(Passphrase::new(composed.into()));
    let engine = rig.open().unwrap();
    engine.upgrade().unwrap();
    engine.change_passphrase(composed.as_bytes(), decomposed.as_bytes()).unwrap();
    assert!(label(&rig).log.key.unwrap().unwrap_exactly(composed.as_bytes()).is_some());
}
