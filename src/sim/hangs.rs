//! Drives that answer only after the pool has stopped waiting for them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::disks::Ailment;
use super::faults::{is_intact, pool, set, store};
use super::rig::{Rig, place};
use crate::disk::FileName;
use crate::engine::Engine;
use crate::meta::schema::Ino;
use crate::report::{DiskCondition, DiskStatus, Health};

/// The disk that hangs.
const DISK: usize = 1;
const TIMEOUT: Duration = Duration::from_secs(1);

struct Scene {
    rig: Rig,
    engine: Arc<Engine>,
    file: (Ino, Vec<u8>),
    /// The shards of full stripes that the disk had before it hung.
    shards: BTreeSet<FileName>,
}

impl Scene {
    fn new(timeout: Duration) -> Scene {
        let mut rig = pool();
        (rig.disks.threaded, rig.settings.disk_timeout) = (true, timeout);
        let engine = rig.open().unwrap();
        engine.pin(Some("2+2".parse().unwrap())).unwrap();
        let file = store(
            &engine,
            "file",
            24 * engine.store.peek(|state| state.catalog().new_segment_bytes()) as usize,
        );
        engine.wait().unwrap();
        let shards = shards_on_disk(&rig);
        assert!(shards.len() > 4);
        Scene { rig, engine, file, shards }
    }

    fn data_shard(&self) -> FileName {
        let is_data = |name: &&FileName| matches!(name, FileName::Shard(it) if !it.parity);
        *self.shards.iter().find(is_data).unwrap()
    }

    fn afflict(&self, ailment: Ailment) {
        set(&self.rig, [DISK], ailment);
    }

    fn disk(&self) -> DiskStatus {
        self.engine.status().unwrap().disks.swap_remove(DISK)
    }

    /// Does what a mount's threads do, until `condition` holds of the disk.
    #[track_caller]
    fn run_until(&self, condition: impl Fn(DiskStatus) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            self.engine.store.array.watch_latency();
            self.engine.store.members().probe().unwrap();
            while self.engine.upkeep.step().unwrap() {}
            if condition(self.disk()) {
                return;
            }
            assert!(Instant::now() < deadline, "{:?}", self.disk());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Lets the disk answer as `answer` says, once it has been given up on.
    fn answer_late(&self, answer: Ailment) {
        self.run_until(|disk| disk.state == DiskCondition::Unresponsive);
        assert!(self.disk().repair_delay_seconds.is_some());
        self.afflict(answer);
        self.run_until(|disk| disk.state != DiskCondition::Unresponsive);
    }

    /// Checks that the pool heals, and returns the shards that the disk no longer has.
    fn finish(&self) -> Vec<FileName> {
        self.engine.wait().unwrap();
        assert_eq!(self.engine.status().unwrap().health, Health::Healthy);
        assert!(is_intact(&self.engine, &self.file));
        self.shards.difference(&shards_on_disk(&self.rig)).copied().collect()
    }
}

fn shards_on_disk(rig: &Rig) -> BTreeSet<FileName> {
    let room = rig.disks.room();
    let names = room.media[&place(DISK)].files.keys().copied();
    names.filter(|name| matches!(name, FileName::Shard(_))).collect()
}

#[test]
fn a_read_that_fails_after_the_timeout_costs_the_disk_that_shard_alone() {
    let scene = Scene::new(TIMEOUT);
    let bad = scene.data_shard();
    scene.afflict(Ailment::StuckSector(bad));
    assert!(is_intact(&scene.engine, &scene.file));
    scene.answer_late(Ailment::BadSector(bad));
    assert_eq!(scene.finish(), [bad]);
    // One error is the hang, and one is the shard.
    assert_eq!((scene.disk().state, scene.disk().errors), (DiskCondition::Online, 2));
}

#[test]
fn a_read_that_succeeds_after_the_timeout_costs_no_shard_and_is_counted() {
    let scene = Scene::new(TIMEOUT);
    scene.afflict(Ailment::StuckSector(scene.data_shard()));
    assert!(is_intact(&scene.engine, &scene.file));
    scene.answer_late(Ailment::None);
    assert_eq!(scene.finish(), []);
    assert_eq!((scene.disk().state, scene.disk().errors), (DiskCondition::Online, 1));
}

#[test]
fn a_read_that_fails_after_it_was_decoded_around_is_counted() {
    let scene = Scene::new(Duration::from_secs(600));
    let bad = scene.data_shard();
    scene.afflict(Ailment::StuckSector(bad));
    assert!(is_intact(&scene.engine, &scene.file));
    scene.afflict(Ailment::BadSector(bad));
    scene.run_until(|disk| disk.errors == 1);
    assert_eq!(scene.finish(), [bad]);
}

#[test]
fn a_write_that_succeeds_after_the_timeout_costs_no_shard_and_is_counted() {
    let scene = Scene::new(TIMEOUT);
    scene.afflict(Ailment::Hanging);
    let written = store(&scene.engine, "written", 300_000);
    scene.answer_late(Ailment::None);
    assert_eq!(scene.finish(), []);
    assert!(is_intact(&scene.engine, &written));
    assert_eq!((scene.disk().state, scene.disk().errors), (DiskCondition::Online, 1));
}

#[test]
fn a_write_that_fails_after_the_timeout_marks_the_disk_as_a_prompt_failure_does() {
    let scene = Scene::new(TIMEOUT);
    scene.afflict(Ailment::Hanging);
    let written = store(&scene.engine, "written", 300_000);
    scene.answer_late(Ailment::Refusing(libc::EIO));
    assert_eq!(scene.finish(), []);
    assert!(is_intact(&scene.engine, &written));
    assert_eq!((scene.disk().state, scene.disk().errors), (DiskCondition::Failed, 1));
}

#[test]
fn a_scrub_waits_for_a_drive_that_retries_a_sector_and_checks_the_rest_of_it() {
    let scene = Scene::new(TIMEOUT * 2);
    let (bad, rotten) = (scene.data_shard(), *scene.shards.last().unwrap());
    let flip = |bytes: &mut Vec<u8>| bytes[0] ^= 1;
    let mut room = scene.rig.disks.room();
    room.media.get_mut(&place(DISK)).unwrap().files.get_mut(&rotten).unwrap().tamper(flip);
    drop(room);
    scene.afflict(Ailment::StuckSector(bad));
    let report = std::thread::scope(|scope| {
        let scrub = scope.spawn(|| scene.engine.scrub().unwrap());
        while scene.disk().state != DiskCondition::Unresponsive {
            std::thread::sleep(Duration::from_millis(10));
        }
        std::thread::sleep(TIMEOUT / 4);
        scene.afflict(Ailment::BadSector(bad));
        scrub.join().unwrap()
    });
    assert_eq!((report.damaged_shards, report.repaired_shards), (2, 2));
    assert_eq!(scene.finish(), [bad, rotten]);
}
