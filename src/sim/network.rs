//! Hosts that share buckets over a network which loses, delays and repeats requests.
//!
//! Each host runs on a thread of its own, but only one runs at a time: before each request it hands
//! the turn to a host that the seed picks. So a seed gives one interleaving of all requests.
//!
//! The fault model. A link between a host and a bucket may be cut, and cuts come and go as splits
//! of the network do. A host may stall for a long time before any request. A write may time out and
//! still arrive much later, or succeed and arrive a second time. The first host alone has the
//! directories, if there are any.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::disks::Disks;
use crate::disk::bucket::{Listing, Objects, Prefix};
use crate::disk::{Backend, Disk, FileName, Sighting, is_bucket};
use crate::lock::{Condvar, Mutex, rank};

pub const HOSTS: usize = 2;

/// Takes away something that fencing relies on, to show that the check notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    /// A claim replaces whichever claim is there when it arrives.
    UnconditionalClaims,
    /// A seal is never stored.
    NoSeals,
    /// A condition is checked when its request is sent, and the object is written a while later.
    RacingConditions,
    /// Every mount is told that it needs no quorum.
    NoQuorum,
}

type Write = Arc<dyn Fn() -> io::Result<()> + Send + Sync>;

/// How often each hazard came about, so that a test can tell that it met them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hazards {
    pub splits: u64,
    pub late_writes: u64,
    pub stalls: u64,
}

struct Weather {
    rng: Rng,
    /// Counts the requests.
    now: u64,
    turn: usize,
    /// When each host goes on. `None` once it has finished.
    wakes_at: [Option<u64>; HOSTS],
    cuts: BTreeSet<(usize, PathBuf)>,
    /// Writes that are on their way, each with when it arrives.
    held: Vec<(u64, Write)>,
    hazards: Hazards,
}

pub struct Network {
    disks: Disks,
    flaw: Option<Flaw>,
    weather: Mutex<Weather, rank::SimulatedNetwork>,
    turn_has_changed: Condvar,
}

impl Weather {
    fn pass_turn(&mut self) {
        let Some(soonest) = self.wakes_at.iter().flatten().min().copied() else { return };
        self.now = self.now.max(soonest);
        let awake = (0..HOSTS).filter(|host| self.wakes_at[*host].is_some_and(|at| at <= self.now));
        let awake = Vec::from_iter(awake);
        self.turn = awake[self.rng.usize(..awake.len())];
    }

    fn deliver_until(&mut self, time: u64) {
        for (_, write) in self.held.extract_if(.., |(at, _)| *at <= time) {
            write().ok();
        }
    }

    /// Heals the network, gives each bucket to one host alone, or cuts links at random.
    fn change_cuts(&mut self, mut places: Vec<PathBuf>) {
        self.cuts.clear();
        self.rng.shuffle(&mut places);
        let kind = self.rng.u8(..4);
        self.hazards.splits += u64::from(kind == 2);
        for (number, place) in places.into_iter().enumerate() {
            match kind {
                2 => self.cuts.extend([(number % HOSTS, place)]),
                3 if self.rng.bool() => self.cuts.extend([(self.rng.usize(..HOSTS), place)]),
                _ => {}
            }
        }
    }

    fn a_while(&mut self) -> u64 {
        let longest = [10, 100, 1000][self.rng.usize(..3)];
        self.now + self.rng.u64(1..longest)
    }
}

impl Network {
    pub fn new(disks: Disks, seed: u64, flaw: Option<Flaw>) -> Arc<Self> {
        let weather = Weather {
            rng: Rng::with_seed(seed),
            now: 0,
            turn: 0,
            wakes_at: [Some(0); HOSTS],
            cuts: BTreeSet::new(),
            held: Vec::new(),
            hazards: Hazards::default(),
        };
        Arc::new(Network {
            disks,
            flaw,
            weather: weather.into(),
            turn_has_changed: Condvar::default(),
        })
    }

    /// Runs `life` as each host, and then lets all that is still on its way arrive.
    pub fn run<T: Send>(&self, life: impl Fn(usize) -> T + Sync) -> (Vec<T>, Hazards) {
        let live = |host: usize| {
            self.turn_has_changed.wait_while(&mut self.weather.lock(), |it| it.turn != host);
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| life(host)));
            let mut weather = self.weather.lock();
            weather.wakes_at[host] = None;
            weather.pass_turn();
            self.turn_has_changed.notify_all();
            outcome
        };
        let outcomes = std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..HOSTS).map(|host| scope.spawn(move || live(host))));
            threads.into_iter().map(|it| it.join().unwrap().expect("a host panicked")).collect()
        });
        let mut weather = self.weather.lock();
        weather.deliver_until(u64::MAX);
        (outcomes, weather.hazards)
    }

    /// Lets the other hosts run for a while.
    pub fn idle(&self, host: usize) {
        self.take_turn(host, 1);
    }

    /// Returns when it is this host's turn again. It stalls first, once in `stall_odds` times.
    fn take_turn(&self, host: usize, stall_odds: u32) {
        let mut weather = self.weather.lock();
        weather.now += 1;
        if weather.rng.u32(..150) == 0 {
            weather.change_cuts(self.disks.room().media.keys().cloned().collect());
        }
        if weather.rng.u32(..stall_odds) == 0 {
            weather.wakes_at[host] = Some(weather.a_while());
            weather.hazards.stalls += 1;
        }
        weather.pass_turn();
        self.turn_has_changed.notify_all();
        self.turn_has_changed.wait_while(&mut weather, |it| it.turn != host);
        let now = weather.now;
        weather.deliver_until(now);
    }

    /// The disks as a new process on `host` sees them.
    pub fn backend(self: &Arc<Self>, host: usize) -> Arc<dyn Backend> {
        let mut disks = self.disks.clone();
        disks.label_counts = Arc::default();
        Arc::new(Process { network: self.clone(), host, disks })
    }
}

struct Process {
    network: Arc<Network>,
    host: usize,
    disks: Disks,
}

impl Process {
    fn prefix(&self, path: &Path) -> io::Result<Prefix> {
        let prefix = self.disks.prefix(path)?;
        let (network, end) = (self.network.clone(), (self.host, path.to_owned()));
        Ok(Prefix { objects: Arc::new(Wire { network, end, store: prefix.objects }), ..prefix })
    }

    fn directories(&self) -> io::Result<&Disks> {
        (self.host == 0).then_some(&self.disks).ok_or(ErrorKind::NotFound.into())
    }
}

impl Backend for Process {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        if is_bucket(path) { self.prefix(path)?.open() } else { self.directories()?.open(path) }
    }

    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        self.prefix(path)?.claim()
    }

    fn sighting(&self, path: &Path) -> io::Result<Sighting> {
        if is_bucket(path) {
            self.prefix(path)?.sighting()
        } else {
            self.directories()?.sighting(path)
        }
    }

    fn threaded(&self) -> bool {
        false
    }
}

/// The way from one host to one bucket.
struct Wire {
    network: Arc<Network>,
    end: (usize, PathBuf),
    store: Arc<dyn Objects>,
}

impl Wire {
    fn reach(&self) -> io::Result<&dyn Objects> {
        match self.network.weather.lock().cuts.contains(&self.end) {
            true => Err(ErrorKind::TimedOut.into()),
            false => Ok(&*self.store),
        }
    }

    fn read(&self) -> io::Result<&dyn Objects> {
        self.network.take_turn(self.end.0, 300);
        self.reach()
    }

    fn write(
        &self,
        key: &str,
        write: impl Fn(&dyn Objects) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<()> {
        // The writes that fencing turns on are few, so more goes wrong with each of them.
        let is_rare = [FileName::Owner, FileName::Label].iter().any(|name| name.path() == key);
        let odds = if is_rare { 25 } else { 60 };
        self.network.take_turn(self.end.0, odds);
        self.reach()?;
        let (store, mut weather) = (self.store.clone(), self.network.weather.lock());
        let write: Write = Arc::new(move || write(&*store));
        let fate = weather.rng.u32(..2 * odds);
        if fate < 2 {
            let arrival = weather.a_while();
            weather.held.push((arrival, write.clone()));
            weather.hazards.late_writes += 1;
        }
        if fate == 0 { Err(ErrorKind::TimedOut.into()) } else { write() }
    }

    fn has_flaw(&self, flaw: Flaw) -> bool {
        self.network.flaw == Some(flaw)
    }
}

impl Objects for Wire {
    fn check_conditions(&self) -> io::Result<()> {
        Ok(())
    }

    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        let (name, bytes) = (key.to_owned(), bytes.to_vec());
        self.write(key, move |store| store.put(&name, &bytes))
    }

    fn put_if_absent(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        if self.has_flaw(Flaw::NoSeals) && bytes.is_empty() && key.starts_with("log/") {
            return Ok(());
        }
        if self.has_flaw(Flaw::RacingConditions) && self.head(key).is_err() {
            return self.put(key, bytes);
        }
        let (name, bytes) = (key.to_owned(), bytes.to_vec());
        self.write(key, move |store| store.put_if_absent(&name, &bytes))
    }

    fn put_if_unchanged(&self, key: &str, bytes: &[u8], tag: &str) -> io::Result<()> {
        if self.has_flaw(Flaw::UnconditionalClaims) && key == FileName::Owner.path()
            || self.has_flaw(Flaw::RacingConditions) && self.head(key)?.1 == tag
        {
            return self.put(key, bytes);
        }
        let (name, bytes, tag) = (key.to_owned(), bytes.to_vec(), tag.to_owned());
        self.write(key, move |store| store.put_if_unchanged(&name, &bytes, &tag))
    }

    fn get(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        // Pieces are read by several threads at once, which have no turns of their own.
        let is_piece = key.starts_with("log/") || key.starts_with("pieces/");
        if is_piece { self.reach() } else { self.read() }?.get(key, offset, buffer)
    }

    fn head(&self, key: &str) -> io::Result<(u64, String)> {
        self.read()?.head(key)
    }

    fn list(&self, start: &str, by_folder: bool, most: usize) -> io::Result<Listing> {
        self.read()?.list(start, by_folder, most)
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        let keys = keys.to_vec();
        self.write("", move |store| store.delete(&keys))
    }
}
