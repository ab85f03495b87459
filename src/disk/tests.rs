//! One suite for both kinds of disk: a real directory, and a bucket of a real Ceph gateway.

#[allow(dead_code, reason = "the tests on real mounts use the rest")]
#[path = "../../tests/mount/buckets/gateway.rs"]
mod gateway;
#[allow(dead_code, reason = "the tests on real mounts use the rest")]
#[path = "../../tests/mount/buckets/proxy.rs"]
mod proxy;

use std::io::{ErrorKind, IoSlice};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::fence::{Claim, TiePolicy};
use super::label::{Label, LogMap, PoolId};
use super::*;
use gateway::gateway;

enum Kind {
    Directory,
    Bucket,
}

/// An empty place for a disk.
struct Place {
    backend: Places,
    path: PathBuf,
    /// The bucket's name, or the directory.
    holder: Result<String, tempfile::TempDir>,
}

impl Place {
    fn new(kind: Kind) -> Place {
        let holder = match kind {
            Kind::Bucket => Ok(gateway().new_bucket()),
            Kind::Directory => Err(tempfile::tempdir().unwrap()),
        };
        let path = match &holder {
            Ok(bucket) => gateway().address(&format!("{bucket}/a b+é/&%"), gateway().port).into(),
            Err(dir) => dir.path().to_owned(),
        };
        Place { backend: Places::new(Duration::from_secs(120)), path, holder }
    }

    fn labelled(&self, number: u32) -> Arc<dyn Disk> {
        let disk = self.backend.claim(&self.path).unwrap();
        label(number, 1).write(&*disk).unwrap();
        disk
    }

    /// As another process would.
    fn open(&self) -> io::Result<Arc<dyn Disk>> {
        Places::new(Duration::from_secs(120)).open(&self.path)
    }

    fn empty(&self) {
        match &self.holder {
            Ok(bucket) => gateway().empty(bucket),
            Err(dir) => {
                std::fs::remove_dir_all(dir).and_then(|()| std::fs::create_dir(dir)).unwrap()
            }
        }
    }

    fn is_empty(&self) -> bool {
        match &self.holder {
            Ok(bucket) => gateway().objects(bucket).is_empty(),
            Err(dir) => dir.path().read_dir().unwrap().next().is_none(),
        }
    }
}

fn label(number: u32, epoch: u64) -> Label {
    Label { pool: PoolId(7), disk: DiskId(number), domain: None, epoch, log: LogMap::default() }
}

fn shard(segment: u64, id: u64) -> FileName {
    FileName::Shard(ShardName { segment, id, parity: false })
}

fn bytes(len: usize) -> Vec<u8> {
    std::iter::repeat_with(|| fastrand::u8(..)).take(len).collect()
}

/// Writes and syncs the `part` of a file that is to hold `bytes`.
fn write(file: &dyn DiskFile, bytes: &[u8], part: Range<usize>) {
    file.reserve(bytes.len() as u64).unwrap();
    file.write(part.start as u64, &[IoSlice::new(&bytes[part])]).unwrap();
    file.sync().unwrap();
}

fn store(disk: &dyn Disk, name: FileName, bytes: &[u8]) {
    write(&*disk.create(name).unwrap(), bytes, 0..bytes.len());
}

fn read(disk: &dyn Disk, name: FileName, part: Range<usize>) -> Result<Vec<u8>, ErrorKind> {
    let mut buffer = vec![0; part.len()];
    disk.read(name, part.start as u64, &mut buffer).map(|()| buffer).map_err(|error| error.kind())
}

fn a_place_is_a_disk_only_while_it_has_a_label(place: Place) {
    assert_eq!(place.open().err().map(|error| error.kind()), Some(ErrorKind::NotFound));
    let disk = place.labelled(0);
    for epoch in 2..5 {
        label(0, epoch).write(&*disk).unwrap();
        assert_eq!(Label::read(&*place.open().unwrap()).unwrap(), label(0, epoch));
    }
    assert!(place.backend.claim(&place.path).is_err());
    disk.delete(FileName::Label).unwrap();
    assert!(place.is_empty() && !place.backend.sighting(&place.path).unwrap().has_remains);
}

fn a_read_gives_exactly_its_range_or_fails(place: Place) {
    let (disk, name, data) = (place.labelled(0), shard(1, 2), bytes(100_000));
    let file = disk.create(name).unwrap();
    file.reserve(100_000).unwrap();
    file.write(60_000, &[IoSlice::new(&data[60_000..])]).unwrap();
    write(&*file, &data, 0..60_000);
    disk.expect(name, 0..50_000);
    disk.prefetch(name, 0..50_000);
    for part in [0..100_000, 17..4096, 49_000..51_000, 99_999..100_000] {
        assert_eq!(read(&*disk, name, part.clone()).unwrap(), data[part]);
    }
    for part in [99_999..100_001, 200_000..200_001] {
        assert_eq!(read(&*disk, name, part), Err(ErrorKind::UnexpectedEof));
    }
    assert_eq!(read(&*disk, shard(1, 3), 0..1), Err(ErrorKind::NotFound));
    assert_eq!(disk.len(shard(1, 3)).unwrap_err().kind(), ErrorKind::NotFound);
    disk.delete(name).unwrap();
    assert_eq!(read(&*disk, name, 0..1), Err(ErrorKind::NotFound));
}

fn an_unfinished_shard_keeps_what_was_synced_and_can_be_continued(place: Place) {
    let (name, data) = (shard(5 << 12, 2), bytes(40_000));
    let file = place.labelled(0).create(name).unwrap();
    [0..10_000, 10_000..20_000].into_iter().for_each(|part| write(&*file, &data, part));

    let disk = place.open().unwrap();
    assert_eq!(
        (disk.len(name).unwrap(), disk.shard_folders().unwrap()),
        (20_000, vec![name.folder()])
    );
    assert_eq!(read(&*disk, name, 5_000..15_000).unwrap(), data[5_000..15_000]);
    let (file, onlooker) = (disk.reopen(name).unwrap(), place.open().unwrap());
    write(&*file, &data, 20_000..30_000);
    assert_eq!(onlooker.list(name.folder()).unwrap(), [name]);
    write(&*file, &data, 30_000..40_000);
    assert_eq!(read(&*onlooker, name, 0..100).unwrap(), data[..100]);
    assert_eq!((onlooker.len(name).unwrap(), read(&*disk, name, 0..40_000)), (40_000, Ok(data)));
}

fn a_log_holds_every_synced_append(place: Place) {
    let (disk, name, data) = (place.labelled(0), FileName::Log(9), bytes(40 * 4096));
    let file = disk.create(name).unwrap();
    (0..40).for_each(|frame| write(&*file, &data, frame * 4096..(frame + 1) * 4096));
    let other = place.open().unwrap();
    assert_eq!((other.list(Folder::Log).unwrap(), other.len(name).unwrap()), (vec![name], 163_840));
    assert_eq!(read(&*other, name, 100..150_000).unwrap(), data[100..150_000]);
    other.seal(name).unwrap();
    other.delete(name).unwrap();
    assert_eq!(other.list(Folder::Log).unwrap(), []);
    other.delete(FileName::Label).unwrap();
    assert!(place.is_empty());
}

fn a_listing_of_more_than_a_thousand_files_is_whole(place: Place) {
    let (disk, names) = (place.labelled(0), Vec::from_iter((0..1010).map(|id| shard(3, id))));
    std::thread::scope(|scope| {
        for part in names.chunks(128) {
            scope.spawn(|| part.iter().for_each(|name| store(&*disk, *name, b"x")));
        }
    });
    store(&*disk, shard(1 << 12, 0), b"x");
    let mut listed = disk.list(Folder::Shards(0)).unwrap();
    listed.sort();
    assert_eq!((listed, disk.shard_folders().unwrap()), (names, [0, 1].map(Folder::Shards).into()));
}

fn a_claim_is_seen_by_the_mount_that_it_overtakes(place: Place) {
    let (disk, claims) = (place.labelled(0), [1, 2].map(Claim::new));
    assert_eq!(Claim::read(&*disk), None);
    claims[0].write(&*disk, TiePolicy::Respect).unwrap();
    assert_eq!(Claim::read(&*disk).as_ref(), Some(&claims[0]));
    claims[1].write(&*place.open().unwrap(), TiePolicy::Respect).unwrap();
    assert_eq!(Claim::read(&*disk).as_ref(), Some(&claims[1]));
    claims[0].write(&*disk, TiePolicy::Replace).unwrap_err();
    Claim::new(2).write(&*disk, TiePolicy::Respect).unwrap_err();
    assert_eq!(Claim::read(&*disk).as_ref(), Some(&claims[1]));
    Claim::new(2).write(&*disk, TiePolicy::Replace).unwrap();
}

fn a_disk_that_was_emptied_or_labelled_anew_fails_its_probe_and_takes_no_file(place: Place) {
    for is_labelled_anew in [false, true] {
        let disk = place.labelled(0);
        disk.probe().unwrap();
        place.empty();
        if is_labelled_anew {
            let other = Places::new(Duration::from_secs(120)).claim(&place.path).unwrap();
            label(1, 1).write(&*other).unwrap();
        }
        disk.doubt();
        assert!(disk.probe().is_err() && disk.create(shard(1, 1)).is_err());
        assert_eq!(place.is_empty(), !is_labelled_anew);
    }
}

#[test]
fn pieces_that_a_crash_left_beside_their_whole_shard_mislead_no_read_and_are_deleted() {
    let (place, name, data) = (Place::new(Kind::Bucket), shard(1, 2), bytes(300));
    store(&*place.labelled(0), name, &data);
    let objects = place.backend.prefix(&place.path).unwrap().objects;
    let piece = format!("pieces/{:016x}-{:016x}.data.{:016x}", 1, 2, 100);
    objects.put(&piece, &data[100..200]).unwrap();
    let disk = place.open().unwrap();
    assert_eq!(disk.list(name.folder()).unwrap(), [name]);
    assert_eq!(read(&*disk, name, 0..150).unwrap(), data[..150]);
    disk.sync_deletions().unwrap();
    assert_eq!(objects.head(&piece).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_label_that_was_held_up_on_its_way_to_a_bucket_cannot_undo_a_later_one() {
    let place = Place::new(Kind::Bucket);
    let (old, objects) = (place.labelled(0), place.backend.prefix(&place.path).unwrap().objects);
    Claim::new(1).write(&*old, TiePolicy::Respect).unwrap();
    let (key, new) = (FileName::Label.path(), place.open().unwrap());
    let (_, tag) = objects.head(&key).unwrap();
    Claim::new(2).write(&*new, TiePolicy::Respect).unwrap();
    label(0, 5).write(&*new).unwrap();

    let late = objects.put_if_unchanged(&key, &label(0, 2).to_slot().unwrap(), &tag);
    assert_eq!(late.unwrap_err().kind(), ErrorKind::AlreadyExists);
    label(0, 3).write(&*old).unwrap_err();
    assert_eq!(Label::read(&*new).unwrap(), label(0, 5));
}

#[test]
fn a_claim_that_was_held_up_on_its_way_to_a_bucket_cannot_undo_a_later_one() {
    let place = Place::new(Kind::Bucket);
    let (old, claim) = (place.labelled(0), Claim::new(2));
    let first = old.create(FileName::Owner).unwrap();
    Claim::new(1).write(&*old, TiePolicy::Respect).unwrap();
    let second = old.reopen(FileName::Owner).unwrap();
    claim.write(&*place.open().unwrap(), TiePolicy::Respect).unwrap();
    for late in [first, second] {
        late.write(0, &[IoSlice::new(b"late")]).unwrap();
        assert_eq!(late.sync().unwrap_err().kind(), ErrorKind::AlreadyExists);
    }
    assert_eq!(Claim::read(&*old), Some(claim));
}

#[test]
fn renewed_keys_are_read_when_a_head_is_the_first_request_to_be_refused() {
    let (bucket, keys) = (gateway().new_bucket(), tempfile::NamedTempFile::new().unwrap());
    gateway().put(&bucket, "object", b"bytes");
    let proxy = proxy::Proxy::start(gateway().port, None);
    proxy.set_keen_mischief(|request| {
        request.lines[0].contains("stale").then_some(proxy::Fault::Error(400, "ExpiredToken"))
    });
    let renewed = std::fs::read_to_string(&gateway().credentials).unwrap();
    std::fs::write(&keys, format!("{renewed}\naws_session_token = stale")).unwrap();
    let address = gateway().address(&bucket, proxy.port);
    let address = address.replace(&gateway().credentials, keys.path().to_str().unwrap());
    let objects = Places::new(Duration::from_secs(120)).prefix(address.as_ref()).unwrap().objects;
    assert!(objects.head("object").unwrap_err().to_string().contains("ExpiredToken"));
    std::fs::write(&keys, renewed).unwrap();
    assert_eq!(objects.head("object").unwrap().0, 5);
}

macro_rules! on_both_kinds {
    ($($test:ident),* $(,)?) => {
        mod directory {
            $(#[test] fn $test() { super::$test(super::Place::new(super::Kind::Directory)) })*
        }
        mod bucket {
            $(#[test] fn $test() { super::$test(super::Place::new(super::Kind::Bucket)) })*
        }
    };
}

on_both_kinds! {
    a_place_is_a_disk_only_while_it_has_a_label,
    a_read_gives_exactly_its_range_or_fails,
    an_unfinished_shard_keeps_what_was_synced_and_can_be_continued,
    a_log_holds_every_synced_append,
    a_listing_of_more_than_a_thousand_files_is_whole,
    a_claim_is_seen_by_the_mount_that_it_overtakes,
    a_disk_that_was_emptied_or_labelled_anew_fails_its_probe_and_takes_no_file,
}
