//! The decoders of stored bytes on hostile input, and the bytes that pin the format.
//!
//! Mutated input mostly gets a fresh checksum, so that it reaches the code behind that check.

use fastrand::Rng;

use super::history::{Features, History};
use super::model::read_tree;
use super::rig::Rig;
use super::seeds;
use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::label::{LATEST, Label, LabelError, LogFile, LogMap, PoolId};
use crate::disk::{DiskId, FileName};
use crate::encoding::{crc32c, decode};
use crate::meta::batch::{self, HEADER_BYTES, Header, Place};
use crate::meta::schema::*;
use crate::meta::{Changes, Tables};

const PLACE: Place = Place { file: 7, number: 9 };

pub fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=bytes.len());
        let end = bytes.len().min(at + rng.usize(..9));
        match rng.u8(..5) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            // The prefix of a 64-bit length, and a huge one.
            2 => drop(bytes.splice(at..end, [0xfd, 0xff, 0xff, 0xff, 0xff, rng.u8(..), 0, 0, 0])),
            3 => bytes[at..end].fill(0xff),
            _ => rng.fill(&mut bytes[at..end]),
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn label() -> Label {
    let file = |id| LogFile { id, first_commit: 300, disks: vec![DiskId(1), DiskId(2)] };
    let log = LogMap {
        session: 5,
        checkpoint: Some(file(6)),
        journals: vec![file(7)],
        closed_at: Some(301),
        mounts: vec![(3, 5)],
        ..LogMap::default()
    };
    Label { pool: PoolId(1 << 100), disk: DiskId(2), domain: Some("a".into()), epoch: 4, log }
}

fn extent_change() -> Changes {
    let extent = Extent { segment: SegmentId(1 << 32), offset: 250, len: 251 };
    Changes::from([
        Tables::change(&(Ino(2), 3), Some(&extent)),
        Tables::change::<Orphan>(&Ino(4), None),
    ])
}

#[test]
fn a_label_a_batch_and_a_block_have_the_bytes_of_format_1() {
    let mut block = [1; BLOCK_BYTES];
    Identity::new(PoolId(1 << 100 | 2), 3).seal(4, &mut block);
    let found = [
        &label().to_slot().unwrap()[..67],
        &batch::encode(PLACE, true, &extent_change(), None)[..92],
        &block[4092..],
    ];
    assert_eq!(
        found.map(hex),
        [
            "6562626673006c62010000002f000000fe0000000000000000000000001000000002010161040501\
             06fb2c010201020107fb2c0102010201fb2d01010305015dc80221",
            "65626246010000000700000000000000090000000000000037000000d291b106615a792011000000\
             0d0000001500000000000000020000000000000003fd0000000001000000fafbfb0009000000ffff\
             ffff26000000000000000400",
            "c227daa0"
        ]
    );
}

#[test]
fn a_label_of_a_later_version_is_refused_as_such() {
    let mut slot = label().to_slot().unwrap();
    let end = 16 + usize::from(slot[12]);
    slot[8] = 4;
    assert!(matches!(Label::from_slot(&slot), Err(LabelError::Damaged)));
    let checksum = crc32c(&slot[..end]).to_le_bytes();
    slot[end..][..4].copy_from_slice(&checksum);
    assert!(matches!(Label::from_slot(&slot), Err(LabelError::UnknownVersion(4))));
}

#[test]
fn mutated_labels_are_refused_or_hold_no_more_than_their_bytes() {
    let mut encrypted = label();
    (encrypted.log.least, encrypted.log.key) =
        (LATEST, Some(crate::crypto::Key::generate().wrap(b"a")));
    encrypted.log.tag = Some([7; 32]);
    let slots = [label(), encrypted].map(|label| label.to_slot().unwrap());
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in seeds(0..100_000) {
        let slot = &slots[rng.usize(..2)];
        let mut body = slot[16..16 + usize::from(slot[12])].to_vec();
        mutate(&mut body, &mut rng);
        let mut slot = [&slot[..12], &(body.len() as u32).to_le_bytes(), &body].concat();
        slot.extend(crc32c(&slot).to_le_bytes());
        if rng.u8(..4) == 0 {
            mutate(&mut slot, &mut rng);
        }
        if let Ok(label) = Label::from_slot(&slot) {
            assert!(
                label.log.files().map(|file| 1 + file.disks.len()).sum::<usize>() <= body.len()
            );
            accepted += 1;
        }
    }
    assert!(accepted > 0);
}

#[test]
fn mutated_batches_are_refused_or_hold_no_more_than_their_bytes() {
    let (batch, mut rng, mut accepted) =
        (batch::encode(PLACE, false, &extent_change(), None), Rng::with_seed(2), 0);
    for _ in seeds(0..100_000) {
        let mut payload = batch[HEADER_BYTES..][..usize::from(batch[24])].to_vec();
        mutate(&mut payload, &mut rng);
        let mut header =
            [&batch[..24], &(payload.len() as u32).to_le_bytes(), &crc32c(&payload).to_le_bytes()]
                .concat();
        header.extend(crc32c(&header).to_le_bytes());
        if rng.u8(..4) == 0 {
            mutate(&mut header, &mut rng);
        }
        if let Some(changes) =
            Header::decode(&header, PLACE).and_then(|header| header.decode_payload(&payload, None))
        {
            let sizes = changes
                .iter()
                .map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len()));
            assert!(sizes.sum::<usize>() <= payload.len());
            accepted += 1;
        }
    }
    assert!(accepted > 0);
}

#[test]
fn mutated_records_are_refused_or_hold_no_more_than_their_bytes() {
    fn fuzz<R: Record>(history: &History) {
        let samples = history.engine.store.view(|state| state.all::<R>()).unwrap();
        let mut rng = Rng::with_seed(R::TAG.into());
        assert!(!samples.is_empty(), "no record has tag {:#x}", R::TAG);
        for _ in seeds(0..5000) {
            let mut bytes = crate::encoding::encode(&samples[rng.usize(..samples.len())].1);
            mutate(&mut bytes, &mut rng);
            assert!(
                decode::<R>(&bytes)
                    .is_none_or(|record| crate::encoding::encode(&record).len() <= bytes.len())
            );
        }
    }
    let mut history = History::new(2);
    (0..300).for_each(|_| history.step().unwrap());
    history.engine.sync().unwrap();
    let kinds = [
        fuzz::<Layout>,
        fuzz::<StoredCode>,
        fuzz::<Roster>,
        fuzz::<Totals>,
        fuzz::<Group>,
        fuzz::<Fill>,
    ];
    let more = [
        fuzz::<Tail>,
        fuzz::<Extent>,
        fuzz::<Inode>,
        fuzz::<Entry>,
        fuzz::<Tuning>,
        fuzz::<EventRecord>,
    ];
    kinds.into_iter().chain(more).for_each(|fuzz| fuzz(&history));

    let mut history = History::with(2, Features::Encryption);
    let has_all = |state: &crate::store::State| {
        Ok(!state.all::<Past>()?.is_empty() && !state.all::<Reference>()?.is_empty())
    };
    while !history.engine.store.view(has_all).unwrap() {
        history.step().unwrap();
    }
    let kinds = [
        fuzz::<Reference>,
        fuzz::<Share>,
        fuzz::<Frame>,
        fuzz::<Snapshot>,
        fuzz::<Kept>,
        fuzz::<Past>,
    ];
    kinds.into_iter().for_each(|fuzz| fuzz(&history));
}

/// Far beyond r, a pool may refuse to open or to read.
#[test]
fn a_pool_with_files_mangled_on_every_disk_gives_the_right_bytes_or_an_error() {
    let mut history = History::new(1);
    (0..150).for_each(|_| history.step().unwrap());
    history.finish().unwrap();
    let (media, mut rng) = (history.rig.disks.room().media.clone(), Rng::with_seed(3));
    let expected = history.promise.lock().trees.last().cloned().unwrap();
    let (mut whole, mut refused) = (0, 0);
    for _ in seeds(0..300) {
        let (mut media, odds) = (media.clone(), rng.u8(2..12));
        for (name, file) in media.values_mut().flat_map(|medium| &mut medium.files) {
            if rng.u8(..odds) == 0 {
                let used = if *name == FileName::Label { 100 } else { usize::MAX };
                file.tamper(|bytes| {
                    let rest = bytes.split_off(used.min(bytes.len()));
                    mutate(bytes, &mut rng);
                    bytes.extend(rest);
                });
            }
        }
        let rig = Rig::new(super::disks::Disks::new(media), history.rig.pool_id.clone());
        match rig.open().and_then(|engine| engine.scrub().and_then(|_| read_tree(&engine.fs()))) {
            Ok(tree) => {
                assert!(tree.as_ref() == Some(&*expected));
                whole += 1;
            }
            Err(_) => refused += 1,
        }
    }
    assert!(whole > 0 && refused > 0, "{whole} were whole and {refused} refused");
}
