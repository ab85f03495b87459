//! Two hosts that each mount one pool again and again, across a [network](super::network) that
//! splits and delays. Neither knows of the other, or ever stops for it.
//!
//! Whatever either has fsynced must be there in every later mount that writes, and at the end all the
//! disks must mount together and agree with the records.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::disks::Medium;
use super::journal::afresh;
use super::network::{Flaw, Hazards, Network};
use super::rig::{Outcome, ROOMY_BYTES, Rig, place, require};
use super::{audit, seeds};
use crate::disk::FileName;
use crate::engine::{Engine, NewDisk};
use crate::error::{Error, Result};
use crate::fs::{NewInode, ROOT};
use crate::lock::Mutex;
use crate::store::State;

/// Directories, buckets and the ladder.
const LAYOUTS: [(usize, usize, &str); 5] =
    [(0, 4, "1+2"), (0, 3, "1+1,2+1"), (0, 6, "1+2,2+2"), (0, 5, "1+3"), (2, 3, "1+2")];
const MOUNTS_PER_HOST: usize = 4;
const STEPS_PER_MOUNT: usize = 30;

#[derive(Default)]
struct Ledger {
    /// Each file whose fsync succeeded.
    synced: BTreeMap<String, Vec<u8>>,
    mounts: usize,
    /// Mounts that found out that another had taken over.
    overtaken: usize,
    /// Mounts that were left read-only, for lack of a quorum.
    outvoted: usize,
    changes_of_members: usize,
}

struct Host<'a> {
    number: usize,
    rig: &'a Rig,
    network: &'a Arc<Network>,
    ledger: &'a Mutex<Ledger>,
    rng: Rng,
}

fn bucket(number: usize) -> PathBuf {
    format!("s3://disk{number:02}").into()
}

fn read(engine: &Engine, name: &str, len: usize) -> Result<Vec<u8>> {
    let fs = engine.fs();
    Ok(fs.data().read(fs.paths().resolve(name.as_ref())?, 0, len + 1)?.to_vec())
}

impl Host<'_> {
    fn live(&mut self) -> Outcome {
        for _ in 0..MOUNTS_PER_HOST {
            self.network.idle(self.number);
            let mut rig = afresh(self.rig);
            rig.settings = self.rig.settings.clone();
            match rig.open_through(self.network.backend(self.number)) {
                Ok(engine) if engine.store.peek(State::is_running) => self.work(&engine)?,
                Ok(_) => self.ledger.lock().outvoted += 1,
                Err(error) => {
                    require(!error.to_string().contains("mounted apart"), || error.to_string())?
                }
            }
        }
        Ok(())
    }

    /// Ends with a clean stop or with a crash. Any step may fail.
    fn work(&mut self, engine: &Engine) -> Outcome {
        let mut ledger = self.ledger.lock();
        ledger.mounts += 1;
        let mount = ledger.mounts;
        // A file of a later mount may be listed already, if this one stalled as it opened.
        let synced = ledger.synced.clone();
        drop(ledger);
        let is_absent = |name: &&String| engine.fs().paths().resolve(name.as_ref()).is_err();
        if let Some(name) = synced.keys().find(is_absent) {
            let wrote = self.write(engine, mount, "proof");
            return require(wrote.is_err(), || format!("mount {mount} writes, and lacks {name}"));
        }
        for step in 0..self.rng.usize(1..STEPS_PER_MOUNT) {
            self.step(engine, mount, step).ok();
            if engine.store.array.overtaken().is_some() {
                self.ledger.lock().overtaken += 1;
                // It may go on trying, and deleting, for as long as it likes.
                self.step(engine, mount, STEPS_PER_MOUNT).ok();
                break;
            }
        }
        if self.rng.bool() {
            engine.close().ok();
        }
        Ok(())
    }

    fn step(&mut self, engine: &Engine, mount: usize, step: usize) -> Result<()> {
        match self.rng.u8(..20) {
            0..10 => self.write(engine, mount, &step.to_string()),
            10..14 => engine.store.members().probe(),
            14..16 => (0..10).try_for_each(|_| engine.upkeep.step().map(drop)),
            16 => engine.store.renew_checkpoint(),
            17 => engine.store.tidy(),
            18 => engine.pin(self.rng.choice(engine.describe().ladder.rungs().to_vec())),
            _ => self.change_members(engine),
        }
    }

    fn write(&mut self, engine: &Engine, mount: usize, suffix: &str) -> Result<()> {
        let (fs, name) = (engine.fs(), format!("{mount}-{suffix}"));
        let mut bytes = vec![0; [100, 100, 40_000][self.rng.usize(..3)]];
        self.rng.fill(&mut bytes);
        let new = NewInode { mode: libc::S_IFREG, ..NewInode::default() };
        let (ino, _) = fs.names().create(ROOT, Some(name.as_bytes()), new)?;
        if fs.data().write(ino, 0, &bytes, false)? < bytes.len() {
            return Err(Error::NoSpace);
        }
        fs.sync()?;
        self.ledger.lock().synced.insert(name, bytes);
        Ok(())
    }

    fn change_members(&mut self, engine: &Engine) -> Result<()> {
        if self.rng.bool() {
            engine.remove_disk(
                &self.rng.choice(engine.describe().disks).expect("a pool has disks"),
            )?;
        } else {
            let path = bucket(self.rig.disks.room().media.len());
            self.rig.disks.room().media.insert(path.clone(), Medium::new(ROOMY_BYTES));
            engine.add_disk(&NewDisk { path, domain: None })?;
        }
        self.ledger.lock().changes_of_members += 1;
        Ok(())
    }
}

fn run(seed: u64, flaw: Option<Flaw>) -> Outcome<(Ledger, Hazards)> {
    fastrand::seed(seed);
    let (directories, buckets, ladder) = LAYOUTS[seed as usize % LAYOUTS.len()];
    let places = (0..directories).map(place).chain((directories..).take(buckets).map(bucket));
    let mut rig = Rig::format_at(places.collect(), ROOMY_BYTES, &ladder.parse()?, None)?;
    rig.settings.min_age = Duration::ZERO;
    rig.settings.overrides.waives_quorum = flaw == Some(Flaw::NoQuorum);
    let (network, ledger) = (Network::new(rig.disks.clone(), seed, flaw), Mutex::default());
    let (outcomes, hazards) = network.run(|number| {
        let mut rng = Rng::with_seed(!seed ^ (number as u64) << 40);
        fastrand::seed(rng.u64(..));
        let mut host = Host { number, rig: &rig, network: &network, ledger: &ledger, rng };
        host.live().map_err(|violation| violation.to_string())
    });
    outcomes.into_iter().collect::<Result<(), _>>()?;

    let (rig, ledger): (Rig, Ledger) = (afresh(&rig), std::mem::take(&mut *ledger.lock()));
    // Disks that were removed, or never added, are no longer listed.
    rig.disks.room().media.retain(|_, medium| medium.files.contains_key(&FileName::Label));
    // A shard that arrived after the last audit is found by the one that follows a crash.
    drop(afresh(&rig).open()?);
    let engine = rig.open()?;
    require(engine.store.peek(State::is_running), || engine.warnings().join("; "))?;
    engine.wait()?;
    for (name, bytes) in &ledger.synced {
        let found = read(&engine, name, bytes.len());
        require(found.is_ok_and(|found| found == *bytes), || format!("{name} is lost"))?;
    }
    audit::check(&engine)?;
    Ok((ledger, hazards))
}

#[test]
fn two_hosts_that_contend_across_splits_and_delays_lose_no_fsync() {
    let mut totals = BTreeMap::<&str, usize>::new();
    for seed in seeds(0..60) {
        let (ledger, hazards) = run(seed, None).unwrap_or_else(|it| panic!("seed {seed}: {it}"));
        for (what, count) in [
            ("fsyncs", ledger.synced.len()),
            ("mounts", ledger.mounts),
            ("mounts overtaken", ledger.overtaken),
            ("mounts without a quorum", ledger.outvoted),
            ("changes of members", ledger.changes_of_members),
            ("splits", hazards.splits as usize),
            ("late writes", hazards.late_writes as usize),
            ("stalls", hazards.stalls as usize),
        ] {
            *totals.entry(what).or_default() += count;
        }
    }
    println!("{totals:?}");
    assert!(totals.values().all(|count| *count > 0), "{totals:?}");
}

#[test]
fn each_part_of_the_fencing_is_missed_when_it_is_left_out() {
    for flaw in [Flaw::NoQuorum, Flaw::NoSeals] {
        let loses_files = |seed: u64| {
            let violation = run(seed, Some(flaw)).err()?.to_string();
            let is_loss =
                ["is lost", "lacks", "mounted apart"].iter().any(|it| violation.contains(it));
            is_loss.then(|| format!("seed {seed}: {violation}"))
        };
        let found = (0..2000).find_map(loses_files);
        println!("{flaw:?}: {}", found.unwrap_or_else(|| panic!("{flaw:?} went unnoticed")));
    }
}
