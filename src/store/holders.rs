//! Questions about shared bytes that take a search through all references: which files have lost
//! data, and how much room each snapshot alone holds. The state is held for a step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Store;
use super::contents::Holding;
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Key, Owner, Reference, SnapshotId};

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
            let read = || super::read::file(self.store, node, range.start, len);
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
pub(super) fn private_bytes(store: &Store) -> Result<BTreeMap<SnapshotId, u64>> {
    let mut bytes = BTreeMap::<SnapshotId, u64>::new();
    // For bytes that have several references: where each of a snapshot's own begins and ends, and
    // how many references there are in all from each beginning on.
    let mut edges = BTreeMap::<(SnapshotId, u64), (i64, Option<u64>)>::new();
    each_snapshot_holding(store, |id, holding| {
        store.view(|state| {
            for (address, share) in state.resolver().private_parts(id, holding)? {
                if share.snapshots == 1 {
                    let reference = Reference { address, len: share.len };
                    *bytes.entry(id).or_default() += state.resolver().room_bytes(reference)?;
                } else {
                    let start = edges.entry((id, address)).or_default();
                    *start = (start.0 + 1, Some(share.snapshots));
                    edges.entry((id, address + share.len)).or_default().0 -= 1;
                }
            }
            Ok(())
        })
    })?;
    let (mut own, mut all) = (0, 0);
    for ((&(id, address), &(step, count)), (&(_, end), _)) in edges.iter().zip(edges.iter().skip(1))
    {
        (own, all) = (own + step, count.unwrap_or(all));
        if own > 0 && own as u64 == all {
            let reference = Reference { address, len: end - address };
            *bytes.entry(id).or_default() +=
                store.view(|it| it.resolver().room_bytes(reference))?;
        }
    }
    Ok(bytes)
}
