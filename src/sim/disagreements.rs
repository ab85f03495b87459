//! `ebbfs check` on simulated disks: its use after a history, and its own tests.

use std::collections::BTreeSet;

use super::faults::{pool, store};
use super::history::{Features, History};
use super::rig::{Rig, place};
use super::{audit, seeds};
use crate::disk::{DiskId, FileName, ShardName};
use crate::engine::Access;
use crate::fs::{NewInode, ROOT, XattrMode};
use crate::meta::schema::*;
use crate::meta::{Changes, Tables};
use crate::report::CheckReport;

fn kinds(report: &CheckReport) -> BTreeSet<&str> {
    report.disagreements.iter().map(|found| found.kind.as_str()).collect()
}

/// A stopped pool with records of every kind that the check has a rule for.
fn varied_pool() -> Rig {
    let mut rig = pool();
    let engine = rig.open().unwrap();
    let (fs, (ino, _)) = (engine.fs(), store(&engine, "file", 100_000));
    let new = |mode, target| NewInode { mode, target, ..NewInode::default() };
    let (folder, _) = fs.names().create(ROOT, Some(b"folder"), new(libc::S_IFDIR, b"")).unwrap();
    fs.names().create(folder, Some(b"link"), new(libc::S_IFLNK, b"file")).unwrap();
    fs.xattrs().set(ino, b"user.a", b"b", XattrMode::Set, |_| true).unwrap();
    fs.snapshots().create(Some("s")).unwrap();
    fs.data().write(ino, 50_000, &[1; 1000], false).unwrap();
    engine.close().unwrap();
    rig.settings.compresses = true;
    let engine = rig.open().unwrap();
    let (text, _) = store(&engine, "text", 0);
    engine.fs().data().write(text, 0, &[b'a'; 30_000], false).unwrap();
    engine.close().unwrap();
    rig
}

/// Changes the first record of a kind in the index alone, and checks the pool. `edit` returns the
/// record to put under the key, which it may change too.
fn assert_finds<R: Record>(
    rig: &Rig,
    words: &str,
    edit: impl FnOnce(&mut R::Key, R) -> Option<R>,
) -> CheckReport {
    let engine = rig.moved_to(rig.disks.clone()).open_for(Access::ReadOnly).unwrap();
    let (mut key, record) = engine.store.view(|state| state.all::<R>()).unwrap().swap_remove(0);
    let record = edit(&mut key, record);
    engine.store.index().forge(Changes::from([Tables::change(&key, record.as_ref())]));
    let report = engine.check().unwrap();
    let is_it = |found: &crate::report::Disagreement| found.message.contains(words);
    assert!(report.disagreements.iter().any(is_it), "{words}: {report:?}");
    report
}

#[test]
fn a_check_names_each_kind_of_disagreement_between_records() {
    let rig = &varied_pool();
    macro_rules! finds {
        ($words:literal, without $record:ident) => {
            assert_finds::<$record>(rig, $words, |_, _| None)
        };
        ($words:literal, $record:ident, |$key:pat_param, $it:ident| $edit:expr) => {
            assert_finds::<$record>(rig, $words, |$key, #[allow(unused_mut)] mut $it| {
                $edit;
                Some($it)
            })
        };
    }
    let report = finds!("has no owner record", without Owner);
    assert_eq!((kinds(&report), report.disagreements.len()), (["extent"].into(), 1));
    assert_eq!(report.disagreements[0].path.as_deref(), Some("/file"));
    finds!("an owner record and no extent", without Extent);
    finds!("bytes of data", without Reference);
    finds!("and data up to byte", Extent, |key, it| key.1 = 1 << 30);
    finds!("and data up to byte", Reference, |key, it| key.1 = 1 << 30);
    finds!("live bytes, and has", Segment, |_, it| it.live_bytes += 1);
    finds!("has no record as a member", without Segment);
    finds!("is in none of the stripes", Segment, |key, it| key.0 = 1);
    finds!("slots overlap", Group, |_, it| it.stripes.push(it.stripes[0].clone()));
    finds!("two shards on one disk", Group, |_, it| {
        it.stripes[0].shards[0].disk = it.stripes[0].shards[1].disk
    });
    finds!("unsound shards", Group, |_, it| it.stripes[0].shards[0].damaged = true);
    finds!("for nothing", Tail, |key, it| key.0 = SegmentId(1));
    finds!("for nothing", Fill, |_, it| it.rows += 1);
    finds!("live bytes, and has", Totals, |_, it| it.live_bytes += 1);
    finds!("segments, and has", Totals, |_, it| it.segments += 1);
    finds!("groups, and has", Totals, |_, it| it.groups += 1);
    finds!("stripes of code 0", Totals, |_, it| it.stripes.clear());
    finds!("shards on disk 9", Totals, |_, it| it.shards.insert(DiskId(9), 1));
    finds!("inodes, and has", Inodes, |_, it| it.count += 1);
    finds!("links of type", Inode, |_, it| it.links += 1);
    finds!("not listed for deletion", Inode, |_, it| it.links = 0);
    finds!("cannot have its entry", Inode, |_, it| it.last_position = 0);
    finds!("has no entry in its parent", Inode, |key, it| key.0 = 99);
    finds!("cannot be looked up", without Name);
    finds!("is not listed", without Entry);
    finds!("attributes", without Xattr);
    finds!("link targets", without Target);
    finds!("references of files", Share, |_, it| it.files += 1);
    finds!("references of snapshots", without Past);
    finds!("nothing refers to them", Share, |_, it| (it.files, it.snapshots) = (0, 0));
    finds!("stored, and not counted", without Share);
    finds!("not stored exactly once", without Frame);
    finds!("counts 16383 live bytes", Frame, |_, it| it.live_bytes -= 1);
    finds!("the extents that hold them", Frame, |_, it| it.stored_at += 1);
    finds!("only snapshots keep", SharedTotals, |_, it| it.snapshot_only_bytes += 1);
    finds!("stored bytes of frames", SharedTotals, |_, it| it.frame_bytes += 1);
    finds!("is gone, and keeps record", without Snapshot);
    finds!("of inode 2 for nothing", Past, |key, it| key.1 = 1 << 30);

    let engine = rig.moved_to(rig.disks.clone()).open_for(Access::ReadOnly).unwrap();
    audit::check(&engine).unwrap();
    let garbled = (Tables::key::<Inode>(&Ino(98)), Some([0xff].as_slice().into()));
    engine.store.index().forge([garbled, Tables::change(&Ino(99), Some(&Orphan))].into());
    assert_eq!(kinds(&engine.check().unwrap()), ["inode", "malformed"].into());
    engine.store.index().lose(Tables::key::<Inode>(&ROOT));
    assert!(engine.check().unwrap_err().to_string().contains("digest"));
}

#[test]
fn a_check_finds_missing_short_and_stray_files_and_changes_none() {
    let rig = varied_pool();
    let engine = rig.open().unwrap();
    engine.wait().unwrap();
    audit::check(&engine).unwrap();
    let stray = FileName::Shard(ShardName { segment: 1, id: 2, parity: false });
    let holder = engine.store.metadata_layout().named_files()[0];
    let mut room = rig.disks.room();
    let mut files = room.media.values_mut().map(|medium| &mut medium.files);
    let is_full = |file: &super::disks::File| file.bytes.len() == 16 << 10;
    for is_lost in [true, false] {
        let files = files.find(|files| files.values().any(is_full)).unwrap();
        let is_shard = |name: &FileName| matches!(name, FileName::Shard(_));
        let name = *files.iter().find(|(name, it)| is_shard(name) && is_full(it)).unwrap().0;
        match is_lost {
            true => _ = files.remove(&name).map(|file| files.insert(stray, file)),
            false => files.get_mut(&name).unwrap().tamper(|bytes| bytes.truncate(4096)),
        }
    }
    room.media.get_mut(&place(holder.0.0 as usize)).unwrap().files.remove(&FileName::Log(holder.1));
    drop(room);

    for _ in 0..2 {
        let report = engine.check().unwrap();
        let faults = [".log on", "is missing", "has 4096 bytes", "is in no stripe"];
        assert_eq!(report.disagreements.len(), faults.len(), "{report:?}");
        let is_found = |words| report.disagreements.iter().any(|it| it.message.contains(words));
        assert!(faults.into_iter().all(is_found), "{report:?}");
    }
    engine.scrub().unwrap();
    engine.wait().unwrap();
    assert_eq!(kinds(&engine.check().unwrap()), ["stray_file"].into());

    // After a crash, the next mount deletes it.
    drop(engine);
    let report = rig.open_for(Access::ReadOnly).unwrap().check().unwrap();
    assert!(report.disagreements.is_empty() && !report.pending.is_empty(), "{report:?}");
}

#[test]
fn a_pool_that_changes_between_the_steps_of_a_check_raises_no_alarm_and_hides_nothing() {
    let rig = varied_pool();
    let engine = rig.open().unwrap();
    let fs = engine.fs();
    (0..20).for_each(|number| drop(store(&engine, &format!("old{number}"), 9000)));
    let mut steps = 0;
    let mut churn = |_| {
        steps += 1;
        if steps > 60 {
            return;
        }
        let (ino, _) = store(&engine, &format!("new{steps}"), 9000);
        fs.snapshots().create(Some(&steps.to_string())).unwrap();
        fs.data().punch_hole(ino, 1000..2000).unwrap();
        fs.snapshots().delete(&(steps - 1).to_string()).ok();
        fs.names().remove(ROOT, format!("old{steps}").as_bytes(), false).ok();
        if steps % 3 == 0 { engine.wait() } else { engine.sync() }.unwrap();
        engine.store.index().flush().unwrap();
    };
    let mut run = || crate::check::run(&engine.store, &mut churn).unwrap();
    let report = run().into_report(&Default::default());
    assert!(report.disagreements.is_empty(), "{report:?}");
    let owner = Owner { ino: Ino(999), file_offset: 0 };
    engine.store.index().forge([Tables::change(&(SegmentId(1), 0), Some(&owner))].into());
    let report = run().into_report(&Default::default());
    assert_eq!((kinds(&report), report.disagreements.len()), (["extent"].into(), 1));
    assert!(steps > 30, "{steps}");
}

#[test]
fn the_records_agree_after_every_step_of_a_history() {
    for seed in seeds(0..8) {
        let mut history = History::with(seed, Features::ALL[seed as usize % 4]);
        for step in 0..150 {
            history.step().unwrap();
            let report = history.engine.check().unwrap();
            // The history damages files on purpose.
            let is_sound = kinds(&report).iter().all(|kind| *kind == "missing_file");
            assert!(is_sound, "seed {seed}, step {step}: {report:?}");
        }
    }
}
