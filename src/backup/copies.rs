//! Finding the bytes of a stream that the receiver has already: in the base, or earlier in the stream.
//!
//! Nothing leads from a shared byte back to its files. So the sender first notes the bytes to be sent
//! that have several references, and searches the pool's references only if there are any. A copy that is
//! not found is sent as data, which costs room and nothing else.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::Result;
use crate::fs::View;
use crate::meta::schema::{Ino, Reference, SnapshotId};
use crate::store::{Holding, Store};

/// Each of the two maps then takes about 25 MiB.
const MOST_HOLDINGS: usize = 1 << 18;

/// One file that has each of some shared bytes, by their addresses.
#[derive(Default)]
struct Holders(BTreeMap<u64, Holding>);

impl Holding {
    /// Its part that has `addresses`.
    fn clip(&self, addresses: &Range<u64>) -> Holding {
        let own = self.reference.range();
        let (address, end) = (own.start.max(addresses.start), own.end.min(addresses.end));
        let reference = Reference { address, len: end - address };
        Holding { ino: self.ino, offset: self.offset + (address - own.start), reference }
    }

    fn in_file(&self) -> Range<u64> {
        self.offset..self.offset + self.reference.len
    }
}

impl Holders {
    /// The parts of its holdings within `addresses`, in order.
    fn within(&self, addresses: Range<u64>) -> impl Iterator<Item = Holding> {
        let first = self.0.range(..=addresses.start).next_back().map_or(0, |(at, _)| *at);
        let (found, start) = (self.0.range(first..addresses.end), addresses.start);
        let found = found.filter(move |(_, it)| it.reference.range().end > start);
        found.map(move |(_, it)| it.clip(&addresses))
    }

    /// Notes those of its bytes that have no holder yet.
    fn add(&mut self, holding: Holding) {
        let Range { mut start, end } = holding.reference.range();
        let taken = self.within(start..end).map(|it| it.reference.range());
        for taken in Vec::from_iter(taken.chain(std::iter::once(end..end))) {
            if start < taken.start && self.0.len() < MOST_HOLDINGS {
                self.0.insert(start, holding.clip(&(start..taken.start)));
            }
            start = taken.end;
        }
    }
}

pub struct Copies<'a> {
    store: &'a Store,
    /// The first place in the stream that has each byte.
    in_stream: Holders,
    in_base: Holders,
}

impl<'a> Copies<'a> {
    pub fn new(store: &'a Store) -> Self {
        Copies { store, in_stream: Holders::default(), in_base: Holders::default() }
    }

    /// Is told of the stream's data, in the stream's order.
    pub fn note(&mut self, node: Ino, range: Range<u64>) -> Result<()> {
        each_part(self.store, node, range, |part| self.in_stream.add(part))
    }

    /// Looks in the base for the bytes that have been noted.
    pub fn search_base(&mut self, base: SnapshotId) -> Result<()> {
        if self.in_stream.0.is_empty() {
            return Ok(());
        }
        // A reference moves from its file to a snapshot and never back, so files come first.
        let mut next = Some((Ino(0), 0));
        while let Some(first) = next {
            let found;
            (found, next) = self.store.view(|state| state.resolver().file_holdings(first))?;
            found.into_iter().try_for_each(|holding| self.try_base(base, holding))?;
        }
        let mut next = Some(((Ino(0), SnapshotId(0)), 0));
        while let Some(first) = next {
            let found;
            (found, next) = self.store.view(|state| state.resolver().snapshot_holdings(first))?;
            found.into_iter().try_for_each(|(_, holding)| self.try_base(base, holding))?;
        }
        Ok(())
    }

    /// The file of `holding` has its bytes at some time, which may be that of the base.
    fn try_base(&mut self, base: SnapshotId, holding: Holding) -> Result<()> {
        let view = View::of(base);
        for wanted in self.in_stream.within(holding.reference.range()) {
            let file = self.store.view(|state| view.inode(state, holding.ino))?;
            let size = file.filter(|it| it.kind() == libc::S_IFREG).map_or(0, |it| it.size);
            let Range { start, end } = holding.clip(&wanted.reference.range()).in_file();
            let node = view.node(holding.ino);
            each_part(self.store, node, start..end.min(size), |part| self.in_base.add(part))?;
        }
        Ok(())
    }

    /// The first parts of `range` of a file that the receiver has by then, in order. Each comes with the
    /// place where it has them. It moves the end of `range` to where it stopped.
    pub fn find(&self, node: Ino, range: &mut Range<u64>) -> Result<Vec<(Range<u64>, Holding)>> {
        let mut found = Vec::new();
        if self.in_stream.0.is_empty() {
            return Ok(found);
        }
        for part in self.store.view(|state| state.resolver().copied_parts(node, range))? {
            let own = |source: Holding| (part.clip(&source.reference.range()).in_file(), source);
            let Range { mut start, end } = part.reference.range();
            for in_base in self.in_base.within(start..end).map(Some).chain([None]) {
                let taken = in_base.map_or(end..end, |it| it.reference.range());
                let is_earlier =
                    |(range, it): &(Range<u64>, Holding)| (it.ino, it.offset) < (node, range.start);
                if start < taken.start {
                    found.extend(
                        self.in_stream.within(start..taken.start).map(own).filter(is_earlier),
                    );
                }
                found.extend(in_base.map(own));
                start = taken.end;
            }
        }
        Ok(found)
    }
}

fn each_part(
    store: &Store,
    node: Ino,
    mut left: Range<u64>,
    mut visit: impl FnMut(Holding),
) -> Result<()> {
    while !left.is_empty() {
        let mut range = left.clone();
        let parts = store.view(|state| state.resolver().copied_parts(node, &mut range))?;
        parts.into_iter().for_each(&mut visit);
        left.start = range.end;
    }
    Ok(())
}
