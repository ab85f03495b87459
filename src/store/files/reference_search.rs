//! Questions about shared bytes that take a search through all references: which files have lost
//! data, and how much room each snapshot alone holds. The state is held for a step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::contents::Holding;
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use crate::meta::schema::{Ino, Key, Owner, Share, SnapshotId};
use crate::store::Store;

type BytesBySnapshot = BTreeMap<SnapshotId, u64>;

/// The most edges that a count of private bytes keeps in memory. A pool has fewer snapshots than
/// half of this, so that they never all lie at one address. The simulator has few of either.
const MOST_EDGES: usize = if cfg!(test) { 16 } else { 1 << 18 };
const BACKINGS_PER_STEP: usize = 1024;

/// Ranges of an address space. Those that touch are joined.
#[derive(Default)]
struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    fn add(&mut self, mut new: Range<u64>) {
        while let Some((&start, &end)) =
            self.0.range(..=new.end).next_back().filter(|it| *it.1 >= new.start)
        {
            new = new.start.min(start)..new.end.max(end);
            self.0.remove(&start);
        }
        self.0.insert(new.start, new.end);
    }

    fn overlaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before_end = self.0.range(..range.end).rev();
        let touched = before_end.take_while(move |(_, end)| **end > range.start);
        touched.map(move |(start, end)| range.start.max(*start)..range.end.min(*end))
    }
}

/// Finds the files, live or in snapshots, that cannot be read because some stored bytes cannot.
pub struct LostFiles<'a, V> {
    store: &'a Store,
    /// Is told each file, perhaps more than once.
    visit: V,
    shared: Ranges,
    frames: Ranges,
    /// The file that was looked into last, and its versions that are known to be lost.
    known: (Ino, BTreeSet<Ino>),
}

impl<'a, V: FnMut(Ino) -> Result<()>> LostFiles<'a, V> {
    pub fn new(store: &'a Store, visit: V) -> Self {
        let (shared, frames, known) = Default::default();
        LostFiles { store, visit, shared, frames, known }
    }

    /// Takes note of `len` unreadable bytes.
    pub fn add(&mut self, Owner { ino, file_offset }: Owner, len: u64) -> Result<()> {
        let range = file_offset..file_offset + len;
        match ino {
            Ino::SHARED => self.shared.add(range),
            Ino::FRAMES => self.frames.add(range),
            _ => self.try_reading(ino, range)?,
        }
        Ok(())
    }

    /// Reading is the one test that is exact, whichever layers and frames a version goes through.
    fn try_reading(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        if self.known.0 != ino {
            self.known = (ino, BTreeSet::new());
        }
        let viewers = self
            .store
            .peek(|it| Vec::from_iter(it.files().snapshots().viewers(ino, SnapshotId::LIVE)));
        for node in viewers.into_iter().map(|id| ino.at(Some(id))).chain([ino]) {
            let len = (range.end - range.start) as usize;
            let read = || self.store.reader().read_file(node, range.start, len);
            match (!self.known.1.contains(&node)).then(read) {
                Some(Err(Error::Unreadable | Error::Corrupt)) => {
                    self.known.1.insert(node);
                    (self.visit)(node)?;
                }
                None | Some(Ok(_) | Err(Error::Posix(libc::ENOENT))) => {}
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(())
    }

    /// Searches for those who refer to the shared bytes that were noted.
    pub fn finish(mut self) -> Result<()> {
        let (store, mut next) = (self.store, (!self.frames.0.is_empty()).then_some(0));
        while let Some(first) = next {
            let is_lost = |stored| self.frames.overlaps(stored).next().is_some();
            let lost;
            (lost, next) = store.view(|state| state.resolver().find_frames(first, is_lost))?;
            lost.into_iter().for_each(|range| self.shared.add(range));
        }
        if self.shared.0.is_empty() {
            return Ok(());
        }
        let mut next = Some(Key::limits().0);
        while let Some(first) = next {
            let holdings;
            (holdings, next) = store.view(|state| state.resolver().file_holdings(first))?;
            holdings.iter().try_for_each(|holding| self.check(holding))?;
        }
        each_snapshot_holding(store, |_, holding| self.check(holding))
    }

    fn check(&mut self, &Holding { ino, offset, reference }: &Holding) -> Result<()> {
        let in_file = |address: u64| address - reference.address + offset;
        let lost = Vec::from_iter(self.shared.overlaps(reference.range()));
        lost.into_iter()
            .try_for_each(|it| self.try_reading(ino, in_file(it.start)..in_file(it.end)))
    }
}

fn each_snapshot_holding(
    store: &Store,
    mut visit: impl FnMut(SnapshotId, &Holding) -> Result<()>,
) -> Result<()> {
    let mut next = Some(Key::limits().0);
    while let Some(first) = next {
        let holdings;
        (holdings, next) = store.view(|state| state.resolver().snapshot_holdings(first))?;
        holdings.iter().try_for_each(|(id, holding)| visit(*id, holding))?;
    }
    Ok(())
}

/// The room that deleting each snapshot would give back: the bytes to which it has every reference.
#[derive(Default)]
pub struct PrivateBytes {
    /// The last figures, with the count of changes that they are for. Held while counting.
    last: Mutex<Option<(u64, BytesBySnapshot)>, rank::SnapshotSizes>,
}

impl PrivateBytes {
    pub fn count(&self, store: &Store) -> Result<BTreeMap<SnapshotId, u64>> {
        let mut last = self.last.lock();
        let edits = store.peek(|state| state.resolver().holding_edits());
        if let Some((_, bytes)) = last.as_ref().filter(|(counted, _)| *counted == edits) {
            return Ok(bytes.clone());
        }
        let (mut bytes, mut start) = (BTreeMap::new(), 0);
        while start < u64::MAX {
            let addresses = start..u64::MAX;
            let mut pass = Pass { store, bytes: &mut bytes, addresses, edges: BTreeMap::new() };
            each_snapshot_holding(store, |id, holding| pass.add(id, *holding))?;
            start = pass.finish()?;
        }
        Ok(last.insert((edits, bytes)).1.clone())
    }
}

/// One search through the references of all snapshots. The first counts the bytes that have a single
/// reference. Those that have several are counted for as many addresses as fit in memory.
struct Pass<'a> {
    store: &'a Store,
    bytes: &'a mut BTreeMap<SnapshotId, u64>,
    addresses: Range<u64>,
    edges: BTreeMap<(u64, SnapshotId), Edge>,
}

/// An address at which some of a snapshot's references begin or end.
#[derive(Default)]
struct Edge {
    /// How many more it has from here on.
    step: i64,
    /// If one begins, how many references there are in all.
    total: Option<u64>,
}

impl Pass<'_> {
    fn add(&mut self, id: SnapshotId, mut holding: Holding) -> Result<()> {
        let (is_first, Range { start, end }) =
            (self.addresses.start == 0, holding.reference.range());
        let is_wanted = is_first || start < self.addresses.end && end > self.addresses.start;
        while is_wanted && holding.reference.len > 0 {
            let parts = self.store.view(|it| it.resolver().private_parts(id, &mut holding))?;
            for (address, share) in parts {
                if share.snapshots > 1 {
                    self.add_edges(id, address, share);
                } else if is_first {
                    self.credit(id, address..address + share.len)?;
                }
            }
        }
        Ok(())
    }

    fn add_edges(&mut self, id: SnapshotId, address: u64, share: Share) {
        let start = address.max(self.addresses.start);
        let end = self.addresses.end.min(address + share.len);
        if start >= end {
            return;
        }
        let first = self.edges.entry((start, id)).or_default();
        *first = Edge { step: first.step + 1, total: Some(share.snapshots) };
        self.edges.entry((end, id)).or_default().step -= 1;
        if self.edges.len() > MOST_EDGES {
            let (middle, _) = *self.edges.keys().nth(MOST_EDGES / 2).expect("there are more");
            self.addresses.end = middle.max(self.addresses.start + 1);
            self.edges.split_off(&(self.addresses.end, SnapshotId(0)));
        }
    }

    /// Counts the bytes between the edges. Returns the address at which the next pass has to start.
    fn finish(mut self) -> Result<u64> {
        // For each snapshot: its last edge, its own references from there on, and all references.
        let mut open = BTreeMap::<SnapshotId, (u64, i64, u64)>::new();
        let (edges, end) = (std::mem::take(&mut self.edges), self.addresses.end);
        let ids = BTreeSet::from_iter(edges.keys().map(|(_, id)| *id));
        let last_edges = ids.into_iter().map(|id| ((end, id), Edge::default()));
        for ((address, id), Edge { step, total }) in edges.into_iter().chain(last_edges) {
            let (since, own, all) = open.get(&id).copied().unwrap_or_default();
            if own > 0 && own as u64 == all {
                self.credit(id, since..address)?;
            }
            open.insert(id, (address, own + step, total.unwrap_or(all)));
        }
        Ok(end)
    }

    fn credit(&mut self, id: SnapshotId, mut addresses: Range<u64>) -> Result<()> {
        while !addresses.is_empty() {
            let mut part = addresses.clone();
            let backings = self
                .store
                .view(|it| it.resolver().shared_backings(&mut part, BACKINGS_PER_STEP))?;
            let room_bytes = backings.iter().map(|(_, backing)| backing.room_bytes()).sum::<u64>();
            *self.bytes.entry(id).or_default() += room_bytes;
            addresses.start = part.end;
        }
        Ok(())
    }
}
