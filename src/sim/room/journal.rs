//! The room of the journal: for rows whose disks fail, and after a commit that was far too large.

use super::{FILE_BYTES, fill};
use crate::disk::label::Label;
use crate::disk::{Backend, DiskId, FileName};
use crate::fs::{AttributeChange, ROOT};
use crate::meta::batch::{self, Header, Place};
use crate::meta::schema::{Ino, Orphan, Tail, Tuning};
use crate::meta::{Changes, Role, Tables};
use crate::report::Health;
use crate::sim::disks::{Ailment, Medium};
use crate::sim::faults::{is_intact, set, store};
use crate::sim::journal::afresh;
use crate::sim::rig::{ROOMY_BYTES, Rig, place};

/// Lets other files take all of a disk's free room but `free_bytes`, unknown to `statvfs`.
fn crowd(medium: &mut Medium, free_bytes: u64) {
    let total_bytes = medium.total_bytes - medium.free_bytes() + free_bytes;
    medium.quirks.phantom_bytes = medium.total_bytes.saturating_sub(total_bytes);
    medium.total_bytes = total_bytes;
}

/// Leaves a full pool as an earlier release could: the journal ends in a commit that has taken the
/// ballast and nearly all other room. The commit pauses the pool, and is whole in `copies` copies.
fn end_in_a_huge_commit(copies: usize) {
    fastrand::seed(1);
    let rig = Rig::format(6, 1 << 20, &"2+2,4+2".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    let files = fill(&engine, 0, FILE_BYTES);
    engine.sync().unwrap();
    drop(engine);
    let journal = Label::read(&*rig.disks.open(&place(0)).unwrap()).unwrap().log.journals.pop();
    let journal = journal.unwrap();
    let deletions = (1000..30_000).map(|ino| Tables::change::<Orphan>(&Ino(ino), None));
    let pause = Tables::change(&(), Some(&Tuning { paused: true, ..Tuning::default() }));
    let changes = Changes::from_iter(deletions.chain([pause]));
    for (copy, disk) in journal.disks.iter().enumerate() {
        let mut room = rig.disks.room();
        let medium = room.media.get_mut(&place(disk.0 as usize)).unwrap();
        medium.files.get_mut(&FileName::Log(journal.id)).unwrap().tamper(|bytes| {
            let (mut end, mut place) =
                (0, Place { file: journal.id, number: journal.first_commit });
            while let Some(header) = Header::decode(&bytes[end..], place) {
                (end, place.number) = (end + header.batch_bytes() as usize, place.number + 1);
            }
            let batch = batch::encode(place, false, &changes, None);
            let lacking = if copy < copies { 0 } else { 8192 };
            bytes.splice(end.., batch[..batch.len() - lacking].iter().copied());
        });
    }
    for medium in rig.disks.room().media.values_mut() {
        medium.files.retain(|name, _| !matches!(name, FileName::Ballast(_)));
        crowd(medium, 100_000);
        medium.quirks.phantom_bytes = 0;
    }

    let engine = afresh(&rig).open().unwrap();
    assert_eq!(engine.status().unwrap().tuner.paused, copies == journal.disks.len());
    assert!(files.iter().all(|file| is_intact(&engine, file)));
    (0..files.len())
        .for_each(|at| engine.fs().names().remove(ROOT, &super::name(at), false).unwrap());
    engine.set_paused(false).and_then(|()| engine.wait()).unwrap();
    assert_eq!(engine.status().unwrap().health, Health::Healthy);
    let again = fill(&engine, files.len() + 1, FILE_BYTES);
    assert!(again.len() > files.len() / 2);
    engine.sync().unwrap();
    let engine = afresh(&rig).open().unwrap();
    assert!(again.iter().all(|file| is_intact(&engine, file)));
}

#[test]
fn a_huge_last_commit_that_cannot_be_written_again_is_kept_where_it_lies() {
    end_in_a_huge_commit(3);
}

#[test]
fn a_huge_last_commit_that_never_fitted_on_all_its_disks_is_dropped() {
    end_in_a_huge_commit(1);
}

#[test]
fn rows_whose_disks_fail_fit_in_the_journal_although_its_disks_are_secretly_full() {
    fastrand::seed(1);
    let rig = Rig::format(9, ROOMY_BYTES, &"6+1".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    engine.set_paused(true).unwrap();
    let (fs, (ino, _)) = (engine.fs(), store(&engine, "file", 0));
    let journal = engine.store.metadata_layout().holders(Role::Journal);
    let others = || (0..9).filter(|number| !journal.contains(&DiskId(*number as u32)));
    // Files that are written in turns gather in memory, and become rows only at the next commit.
    let (other, _) = store(&engine, "other", 0);
    let bytes = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(300_000));
    for (number, part) in bytes.chunks(10_000).enumerate() {
        for file in [ino, other] {
            fs.data().write(file, number as u64 * 10_000, part, false).unwrap();
        }
    }
    rig.disks.room().media.values_mut().for_each(|medium| crowd(medium, 0));
    set(&rig, others(), Ailment::Absent);
    fs.sync().unwrap();
    let tails = engine.store.view(|state| state.all::<Tail>()).unwrap();
    let tail_bytes: usize = tails.iter().map(|(_, tail)| tail.0.len()).sum();
    assert!(tail_bytes > 50_000, "the rows are not in the journal: {tail_bytes}");
    set(&rig, others(), Ailment::None);
    assert!(is_intact(&afresh(&rig).open().unwrap(), &(ino, bytes)));
}

#[test]
fn changes_that_take_no_room_stop_piling_up_while_commits_fail() {
    let rig = Rig::format(6, 1 << 20, &"2+2,4+2".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    let files = Vec::from_iter((0..800).map(|name| store(&engine, &name.to_string(), 0).0));
    set(&rig, 0..6, Ailment::LogsEndAt(0));
    let touch =
        |ino: &&Ino| engine.fs().change_attributes(**ino, AttributeChange::default()).is_ok();
    assert!(files.iter().take_while(touch).count() < files.len());
    set(&rig, 0..6, Ailment::None);
    assert!(files.iter().all(|ino| touch(&ino)));
}
