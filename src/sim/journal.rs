//! The metadata's files and labels, under faults that random histories do not reach.

use super::disks::{Ailment, Disks};
use super::faults::{is_intact, pool, set, store};
use super::rig::{ROOMY_BYTES, Rig, place};
use crate::disk::label::{LATEST, Label, LogFile};
use crate::disk::{Backend, FileName, ShardName};
use crate::engine::Engine;
use crate::error::Error;
use crate::fs::{ROOT, XattrMode};
use crate::meta::Tables;
use crate::meta::schema::Segment;
use crate::report::DiskCondition;

/// The same disks with a new pool directory.
pub fn afresh(rig: &Rig) -> Rig {
    Rig::new(rig.disks.clone(), rig.pool_id.clone())
}

#[track_caller]
fn assert_refused(rig: &Rig, words: &str) {
    assert!(matches!(rig.open(), Err(Error::Refused(cause)) if cause.contains(words)));
}

fn label(rig: &Rig, number: usize) -> Label {
    Label::read(&*rig.disks.open(&place(number)).unwrap()).unwrap()
}

#[test]
fn a_mount_refuses_to_go_back_to_disks_that_missed_the_latest_changes() {
    let rig = pool();
    set(&rig, [0, 1], Ailment::Absent);
    let engine = rig.open().unwrap();
    store(&engine, "file", 100);
    engine.close().unwrap();
    set(&rig, [0, 1], Ailment::None);
    set(&rig, 2..6, Ailment::Absent);
    assert_refused(&rig, "older");
}

#[test]
fn a_read_error_is_not_taken_for_the_end_of_the_journal() {
    let rig = pool();
    let engine = rig.open().unwrap();
    let files = ["a", "b", "c", "d"].map(|name| store(&engine, name, 100));
    set(&rig, 0..6, Ailment::LogsEndAt(3 * 4096));
    let rig = afresh(&rig);
    assert_refused(&rig, "latest journal");
    set(&rig, 0..6, Ailment::None);
    let engine = rig.open().unwrap();
    assert!(files.iter().all(|file| is_intact(&engine, file)));
}

fn holders(file: &LogFile) -> Vec<usize> {
    file.disks.iter().map(|disk| disk.0 as usize).collect()
}

#[test]
fn a_batch_that_rotted_in_the_one_copy_that_is_present_is_never_taken_for_the_end() {
    let rig = pool();
    let engine = rig.open().unwrap();
    let files = ["a", "b", "c", "d", "e"].map(|name| store(&engine, name, 20_000));
    let (journal, media) =
        (label(&rig, 0).log.journals.pop().unwrap(), rig.disks.room().media.clone());
    let (holders, name) = (holders(&journal), FileName::Log(journal.id));
    let bytes = media[&place(holders[0])].files[&name].bytes.clone();
    let batches = (0..bytes.len()).step_by(4096).filter(|at| bytes[*at..].starts_with(b"ebbF"));
    assert!(batches.clone().count() > files.len());
    for (batch, within) in batches.flat_map(|batch| [(batch, 0), (batch, 17), (batch, 40)]) {
        let rig = Rig::new(Disks::new(media.clone()), rig.pool_id.clone());
        let mut room = rig.disks.room();
        let copy = room.media.get_mut(&place(holders[0])).unwrap().files.get_mut(&name).unwrap();
        copy.tamper(|bytes| bytes[batch + within] ^= 1);
        drop(room);
        set(&rig, holders[1..].iter().copied(), Ailment::Absent);
        assert_refused(&rig, "gap");
        set(&rig, 0..6, Ailment::None);
        let engine = rig.open().unwrap();
        assert!(files.iter().all(|file| is_intact(&engine, file)), "batch at {batch}");
    }
}

#[test]
fn nothing_is_swept_while_the_absent_disks_could_hold_a_newer_state() {
    let rig = Rig::format(9, ROOMY_BYTES, &"2+2".parse().unwrap()).unwrap();
    store(&rig.open().unwrap(), "file", 100);
    let holders = holders(label(&rig, 0).log.journals.last().unwrap());
    let others = Vec::from_iter((0..9).filter(|number| !holders.contains(number)));
    let stray = FileName::Shard(ShardName { segment: 1 << 50, id: 1 << 50, parity: false });
    let disk = rig.disks.open(&place(holders[0])).unwrap();
    disk.create(stray).unwrap().sync().unwrap();
    for (absent, is_kept) in [(3, true), (2, false)] {
        set(&rig, 0..9, Ailment::None);
        set(&rig, others[..absent].iter().copied(), Ailment::Absent);
        let engine = rig.open().unwrap();
        engine.wait().unwrap();
        engine.close().unwrap();
        assert_eq!(disk.len(stray).is_ok(), is_kept);
    }
}

#[test]
fn an_audit_deletes_no_shard_on_the_word_of_a_faulty_index() {
    let rig = pool();
    let engine = rig.open().unwrap();
    let file = store(&engine, "file", 200_000);
    engine.close().unwrap();
    // A crash calls for an audit.
    drop(rig.open().unwrap());
    let engine = rig.open().unwrap();
    let (segment, _) = engine.store.view(|state| state.all::<Segment>()).unwrap()[0];
    engine.store.index().lose(Tables::key::<Segment>(&segment));
    let audited = engine.wait();
    drop(engine);
    assert!(is_intact(&afresh(&rig).open().unwrap(), &file));
    assert!(matches!(audited, Err(Error::Index(_))), "{audited:?}");
}

#[test]
fn a_pool_at_rest_can_lose_every_disk_of_its_journal() {
    let rig = Rig::format(9, ROOMY_BYTES, &"2+2".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    let file = store(&engine, "file", 100);
    engine.close().unwrap();
    set(&rig, holders(label(&rig, 0).log.journals.last().unwrap()), Ailment::Absent);
    assert!(is_intact(&afresh(&rig).open().unwrap(), &file));
}

#[test]
fn disks_that_were_mounted_apart_are_never_mixed() {
    let rig = Rig::format(6, ROOMY_BYTES, &"1+5".parse().unwrap()).unwrap();
    let [first, second] = [0..3, 3..6];
    let keep = |kept: &std::ops::Range<usize>| {
        set(&rig, 0..6, Ailment::Absent);
        set(&rig, kept.clone(), Ailment::None);
        afresh(&rig)
    };
    let files = [(&first, 5), (&second, 1)].map(|(half, mounts)| {
        let rig = keep(half);
        (1..mounts).for_each(|_| rig.open().unwrap().close().unwrap());
        let engine = rig.open().unwrap();
        let file = store(&engine, "file", 50_000);
        engine.close().unwrap();
        file
    });
    for (half, file) in [(&second, &files[1]), (&first, &files[0])] {
        let rig = keep(half);
        let engine = rig.open().unwrap();
        set(&rig, 0..6, Ailment::None);
        engine.wait().unwrap();
        let disks = engine.status().unwrap().disks;
        let online = (0..6).filter(|at| disks[*at].state == DiskCondition::Online);
        assert!(online.eq(half.clone()) && is_intact(&engine, file));
        engine.close().unwrap();
        assert_refused(&rig, "mounted apart");
    }
}

/// Commits enough for a checkpoint to be due, and to outgrow `LogsEndAt(100_000)`.
fn make_checkpoint_due(engine: &Engine) {
    for name in ["user.a", "user.b", "user.c"] {
        engine
            .fs()
            .xattrs()
            .set(ROOT, name.as_bytes(), &[7; 40_000], XattrMode::Set, |_| true)
            .unwrap();
    }
    engine.sync().unwrap();
    engine.store.metadata_layout().doubt();
}

#[test]
fn checkpoints_that_fail_neither_pile_up_journals_nor_cost_copies() {
    let rig = pool();
    let engine = rig.open().unwrap();
    make_checkpoint_due(&engine);
    set(&rig, 0..4, Ailment::LogsEndAt(100_000));
    (0..30).for_each(|_| assert!(engine.store.tidy().is_err()));
    assert!(label(&rig, 0).log.journals.len() < 10);
    assert!(engine.store.metadata_layout().copies().iter().all(|disks| disks.len() >= 3));

    set(&rig, 0..4, Ailment::None);
    engine.wait().unwrap();
    assert!(
        label(&rig, 0).log.journals.len() == 1 && !engine.store.metadata_layout().needs_mending()
    );
    assert_eq!(
        afresh(&rig).open().unwrap().fs().xattrs().get(ROOT, b"user.c").unwrap(),
        [7; 40_000]
    );
}

#[test]
fn short_sessions_do_not_pile_up_journals() {
    let rig = pool();
    make_checkpoint_due(&rig.open().unwrap());
    for _ in 0..30 {
        rig.open().unwrap().close().unwrap();
        assert!(label(&rig, 0).log.journals.len() <= 16);
    }
}

#[test]
fn a_pool_that_needs_a_later_writer_is_not_written() {
    let rig = pool();
    for number in 0..6 {
        let mut label = label(&rig, number);
        (label.epoch, label.log.least.writer) = (label.epoch + 1, LATEST.writer + 1);
        label.write(&*rig.disks.open(&place(number)).unwrap()).unwrap();
    }
    let labels = || rig.disks.room().media[&place(0)].files[&FileName::Label].bytes.clone();
    let before = labels();
    assert_refused(&rig, "-o ro");
    assert!(labels() == before);
}
