//! Histories in which disks go offline, come online, and are swapped for larger ones.

use super::{Features, History, places};
use crate::engine::NewDisk;
use crate::error::Error;
use crate::report::{DiskCondition, Progress};
use crate::sim::disks::{Ailment, Medium};
use crate::sim::faults::{is_intact, pool, set, store};
use crate::sim::rig::{Outcome, ROOMY_BYTES, require};
use crate::sim::{power, seeds};

/// How often each thing has happened.
#[derive(Debug, Default)]
struct Tally {
    offline: usize,
    online: usize,
    swaps_in_one_bay: usize,
    live_replacements: usize,
}

impl History {
    fn step_or_swap(&mut self, seed: u64, tally: &mut Tally) -> Outcome {
        let disks = self.engine.status()?.disks.into_iter();
        let offline =
            disks.filter(|disk| disk.state == DiskCondition::Offline).map(|disk| disk.path);
        match (self.rng.u8(..40), self.rng.choice(Vec::from_iter(offline))) {
            (0..3, _) => tally.offline += usize::from(self.take_a_disk_offline()?),
            (3, Some(path)) => {
                self.engine.bring_online(path.as_ref())?;
                tally.online += 1;
            }
            (4, Some(_)) => {
                self.heal()?;
                tally.swaps_in_one_bay += 1;
            }
            (5, None) if self.hurt.is_empty() => {
                self.replace_a_working_disk(seed)?;
                tally.live_replacements += 1;
            }
            _ => self.step()?,
        }
        let drives = self.engine.store.array.drives();
        let is_offline = |id| self.engine.store.peek(|state| state.catalog().is_offline(id));
        require(!drives.iter().any(|drive| drive.is_readable() && is_offline(drive.id)), || {
            "an offline disk is in use".into()
        })
    }

    /// It counts as hurt until the next healing, which swaps it if it is still offline.
    fn take_a_disk_offline(&mut self) -> Outcome<bool> {
        let description = self.engine.describe();
        let path = self.rng.choice(description.disks).unwrap();
        let most = self.parities.min(self.bearable_losses(description.ladder.rungs()[0]));
        if self.hurt.len() >= most {
            return Ok(false);
        }
        self.hurt.insert(path.clone());
        self.note_hurt();
        match self.engine.take_offline(&path) {
            // Two of the disks of a pool with buckets may be its quorum.
            Err(Error::Refused(cause)) if cause.contains("too few disks") => return Ok(false),
            result => result?,
        };
        self.note_sync();
        Ok(true)
    }

    fn replace_a_working_disk(&mut self, seed: u64) -> Outcome {
        let old = self.rng.choice(self.engine.describe().disks).unwrap();
        let mut room = self.rig.disks.room();
        let free =
            places(seed, room.media.len() + 1).into_iter().find(|it| !room.media.contains_key(it));
        let path = free.expect("there is one place more than there are disks");
        room.media.insert(path.clone(), Medium::new(ROOMY_BYTES));
        drop(room);
        self.engine.replace_disk(&old, &NewDisk { path, domain: None })?;
        self.rig.disks.room().media.remove(&old);
        self.note_sync();
        self.compare()
    }
}

#[test]
fn drives_are_swapped_among_calls_faults_remounts_and_crashes() {
    let mut tally = Tally::default();
    for seed in seeds(0..12) {
        let history = History::with(seed, Features::ALL[(seed / 3 % 4) as usize]);
        let live = |it: &mut History| (0..160).try_for_each(|_| it.step_or_swap(seed, &mut tally));
        power::crash_during(history, 8, live).unwrap_or_else(|it| panic!("seed {seed}: {it}"));
    }
    let counts = [tally.offline, tally.online, tally.swaps_in_one_bay, tally.live_replacements];
    assert!(!counts.contains(&0), "{tally:?}");
}

#[test]
fn progress_calls_a_split_a_split_even_if_it_is_a_repair() {
    let mut rig = pool();
    (rig.settings.swap_delay, rig.settings.repair_delay) = Default::default();
    let engine = rig.open().unwrap();
    let file = store(&engine, "file", 1 << 20);
    engine.set_afr(0.001, None).and_then(|_| engine.wait()).unwrap();
    set(&rig, [0], Ailment::Absent);
    engine.store.members().probe().unwrap();
    let mut seen = Vec::new();
    while engine.upkeep.step().unwrap() {
        seen.extend(engine.upkeep.progress().filter(|work| work.task.is_some()));
    }
    assert_eq!(
        (&*seen[0].activity, seen[0].task.as_deref()),
        ("narrowing", Some("split 4+2 -> 2 x 2+2"))
    );
    let is_split = |work: &Progress| work.task.as_ref().is_some_and(|it| it.starts_with("split"));
    assert!(seen.iter().all(|work| is_split(work) == (work.activity == "narrowing")));
    assert!(seen.iter().any(|work| work.activity == "repairing" && work.done > 0));
    assert!(is_intact(&engine, &file));
}
