//! The moment in which a new disk is a member, and has no label yet.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};

use super::disks::{Disks, Medium};
use super::faults::pool;
use super::rig::{ROOMY_BYTES, place};
use crate::disk::{Backend, Disk, Sighting};
use crate::engine::{Engine, NewDisk};
use crate::report::Status;

/// Disks that have the pool's status taken while a new one is getting its label.
struct Watched {
    disks: Disks,
    engine: OnceLock<Weak<Engine>>,
    status: OnceLock<Status>,
}

impl Backend for Watched {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        self.disks.open(path)
    }

    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let engine = self.engine.get().and_then(Weak::upgrade).unwrap();
        let look = move || engine.upkeep.refresh().and_then(|()| engine.status()).unwrap();
        self.status.set(std::thread::spawn(look).join().unwrap()).unwrap();
        self.disks.claim(path)
    }

    fn sighting(&self, path: &Path) -> io::Result<Sighting> {
        self.disks.sighting(path)
    }

    fn threaded(&self) -> bool {
        false
    }
}

#[test]
fn a_disk_that_is_being_added_is_never_taken_for_a_lost_one() {
    let rig = pool();
    let (disks, (engine, status)) = (rig.disks.clone(), Default::default());
    let watched = Arc::new(Watched { disks, engine, status });
    let engine = rig.open_through(watched.clone()).unwrap();
    watched.engine.set(Arc::downgrade(&engine)).unwrap();
    rig.disks.room().media.insert(place(99), Medium::new(ROOMY_BYTES));
    engine.add_disk(&NewDisk { path: place(99), domain: None }).unwrap();
    assert!(!watched.status.get().unwrap().disks.iter().any(|disk| disk.is_lost()));
    let reasons = Vec::from_iter(engine.history(9).unwrap().into_iter().map(|it| it.reason));
    assert_eq!(reasons, ["it was added"]);
}
