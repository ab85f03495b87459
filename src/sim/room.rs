//! Disks that fill up without saying so.

mod brim;
mod journal;
mod mix;

use super::disks::Quirks;
use super::faults::is_intact;
use super::journal::afresh;
use super::rig::{ROOMY_BYTES, Rig, place};
use crate::engine::{Engine, NewDisk};
use crate::error::{Error, Result};
use crate::fs::{AttributeChange, NewInode, ROOT};
use crate::meta::schema::Ino;
use crate::report::Health;

const FILE_BYTES: usize = 70_000;

fn name(number: usize) -> Vec<u8> {
    format!("{number:0100}").into_bytes()
}

/// Adds a file, with no sync. `None` if it is refused for lack of room.
fn add_file(engine: &Engine, number: usize, len: usize) -> Option<(Ino, Vec<u8>)> {
    let add = || -> Result<_> {
        let new = NewInode { mode: libc::S_IFREG, ..NewInode::default() };
        let (ino, _) = engine.with_room(|fs| fs.names().create(ROOT, Some(&name(number)), new))?;
        let mut bytes = vec![0; len];
        fastrand::fill(&mut bytes);
        engine.fs().forget(ino, 1)?;
        engine.with_room(|fs| fs.data().write(ino, 0, &bytes, false)).map(|_| (ino, bytes))
    };
    add().inspect_err(|error| assert!(matches!(error, Error::NoSpace), "{error}")).ok()
}

/// Adds files until one is refused.
pub fn fill(engine: &Engine, first: usize, len: usize) -> Vec<(Ino, Vec<u8>)> {
    (first..).map_while(|number| add_file(engine, number, len)).collect()
}

fn fill_up_and_go_on(disk_bytes: u64, quirks: Quirks, len: usize) {
    fastrand::seed(1);
    let rig = Rig::format(6, disk_bytes, &"2+2,4+2".parse().unwrap()).unwrap();
    rig.disks.room().media.values_mut().for_each(|medium| medium.quirks = quirks);
    let engine = rig.open().unwrap();
    let files = fill(&engine, 0, len);
    assert!(files.len() > 4, "{}", files.len());
    // These write many times the ballast to the journal.
    for round in 0..300 {
        let change = AttributeChange { permissions: Some(round), ..AttributeChange::default() };
        engine.fs().change_attributes(files[0].0, change).unwrap();
        engine.sync().unwrap();
    }

    let rig = afresh(&rig);
    for _ in 0..12 {
        let engine = rig.open().unwrap();
        assert!(files.iter().all(|file| is_intact(&engine, file)));
    }
    let engine = rig.open().unwrap();
    rig.disks.room().media.insert(place(6), super::disks::Medium::new(ROOMY_BYTES));
    engine.add_disk(&NewDisk { path: place(6), domain: None }).unwrap();
    (0..files.len())
        .for_each(|number| engine.fs().names().remove(ROOT, &name(number), false).unwrap());
    engine.wait().unwrap();
    assert_eq!(engine.status().unwrap().health, Health::Healthy);
    assert!(fill(&engine, files.len() + 1, len).len() > files.len() / 2);
    engine.close().unwrap();
}

#[test]
fn a_hidden_quota_ends_in_enospc_and_the_pool_goes_on() {
    let quirks = Quirks { phantom_bytes: 8 << 20, ..Quirks::default() };
    fill_up_and_go_on(1 << 20, quirks, FILE_BYTES);
}

#[test]
fn a_hidden_quota_that_names_alone_fill_ends_in_enospc_and_the_pool_goes_on() {
    fill_up_and_go_on(1 << 20, Quirks { phantom_bytes: 8 << 20, ..Quirks::default() }, 0);
}

#[test]
fn a_hidden_limit_on_files_ends_in_enospc_and_the_pool_goes_on() {
    fill_up_and_go_on(4 << 20, Quirks { most_files: Some(40), ..Quirks::default() }, FILE_BYTES);
}

#[test]
fn a_quota_on_a_filesystem_that_promises_no_room_ends_in_enospc_and_the_pool_goes_on() {
    let quirks = Quirks { phantom_bytes: 32 << 20, cannot_reserve: true, ..Quirks::default() };
    fill_up_and_go_on(5 << 20, quirks, FILE_BYTES);
}

#[test]
fn a_full_pool_takes_a_new_first_rung_once_the_amount_in_the_refusal_is_free() {
    const LEN: usize = 20_000;
    for (old, new) in [("2+2,4+2", "3+3,9+3"), ("4+2,8+2", "4+3,8+3"), ("2+1,6+1", "4+3")] {
        fastrand::seed(1);
        let rig = Rig::format(12, 1 << 20, &old.parse().unwrap()).unwrap();
        let (engine, ladder) = (rig.open().unwrap(), new.parse().unwrap());
        let mut files = fill(&engine, 0, LEN);
        engine.pin(engine.describe().ladder.rungs().last().copied()).unwrap();
        engine.wait().unwrap();
        files.extend(fill(&engine, files.len() + 1, LEN));

        let refusal = engine.set_ladder(&ladder).unwrap_err().to_string();
        let (amount, _) = refusal.split_once("free ").unwrap().1.split_once(',').unwrap();
        let count = (crate::units::parse_size(amount).unwrap() as usize).div_ceil(LEN) + 1;
        assert_eq!(engine.describe().ladder.to_string(), old);
        (0..count)
            .for_each(|number| engine.fs().names().remove(ROOT, &name(number), false).unwrap());
        engine.wait().unwrap();
        engine.set_ladder(&ladder).and_then(|()| engine.wait()).unwrap();
        let status = engine.status().unwrap();
        assert_eq!(status.tolerance, 3, "{old} to {new}: {status:?}");
        assert_eq!(engine.store.metadata_layout().versions().reader, 3);
        assert!(files[count..].iter().all(|file| is_intact(&engine, file)));
    }
}

#[test]
fn stripes_that_keep_their_width_need_no_room_on_a_new_first_rung() {
    fastrand::seed(1);
    let rig = Rig::format(6, 2 << 20, &"1+2,3+2".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    engine.pin(Some("3+2".parse().unwrap())).unwrap();
    let file = super::faults::store(&engine, "file", 3 << 20);
    engine.wait().unwrap();
    assert!(engine.set_ladder(&"1+3".parse().unwrap()).unwrap_err().to_string().contains("free"));
    engine.set_afr(0.01, None).unwrap();
    engine.set_ladder(&"1+3,3+3".parse().unwrap()).and_then(|()| engine.wait()).unwrap();
    assert_eq!(engine.status().unwrap().tolerance, 3);
    assert!(is_intact(&engine, &file));
}

#[test]
fn a_pool_that_fills_up_before_its_old_stripes_are_copied_finishes_once_files_are_deleted() {
    fastrand::seed(1);
    let rig = Rig::format(12, 1 << 20, &"2+2,8+2".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    let old = super::faults::store(&engine, "old", 2 << 20);
    engine.pin(Some("8+2".parse().unwrap())).and_then(|()| engine.wait()).unwrap();
    engine.set_paused(true).and_then(|()| engine.set_ladder(&"3+3".parse().unwrap())).unwrap();
    let files = fill(&engine, 0, 20_000);
    engine.set_paused(false).and_then(|()| engine.wait()).unwrap();
    assert_eq!(engine.status().unwrap().tolerance, 2);

    for number in (0..files.len()).step_by(2) {
        engine.fs().names().remove(ROOT, &name(number), false).unwrap();
    }
    engine.wait().unwrap();
    assert_eq!(engine.status().unwrap().tolerance, 3);
    assert!(files.iter().skip(1).step_by(2).chain([&old]).all(|file| is_intact(&engine, file)));
}
