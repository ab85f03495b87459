//! The changes that turn one state of the files into another. `snapshot diff` prints them, `send`
//! encodes them, and a rollback makes them.
//!
//! They are by inode number, in three stages: the names that go, the inodes, and the names that come.
//! Making them in that order never needs a name twice, or a directory inside itself. Within a stage they
//! are in the order of their inodes, so one [`Position`] says how far a list has come.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::meta::schema::{Entry, Ino, Inode, Marks, Position, SnapshotId, Time};
use crate::store::{Comparison, State};

const UNLINKS: u8 = 0;
const INODES: u8 = 1;
const LINKS: u8 = 2;
/// Within an inode, its own record has the offset 0 and its extended attributes 1. Its bytes follow.
const FIRST_BYTE: u64 = 2;
const ENTRIES_PER_STEP: usize = 256;

/// The encoding of these is part of the stream's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Unlink {
        directory: Ino,
        position: u64,
        entry: Entry,
    },
    /// A new inode has no name, no data and no extended attribute. Any other loses its data past the size.
    Inode {
        ino: Ino,
        is_new: bool,
        attributes: Attributes,
    },
    Xattr {
        ino: Ino,
        #[serde(with = "serde_bytes")]
        name: Vec<u8>,
        #[serde(with = "serde_bytes")]
        value: Option<Vec<u8>>,
    },
    Data {
        ino: Ino,
        range: Range<u64>,
        source: Source,
    },
    Link {
        directory: Ino,
        position: u64,
        entry: Entry,
    },
}

/// Where the new bytes of a range come from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Source {
    Hole,
    /// They come with the change.
    Bytes,
    /// They are shared with this file, which may be in a snapshot.
    File {
        ino: Ino,
        offset: u64,
    },
}

/// What an inode has that does not follow from its names, its data or the folders above it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    pub flags: u8,
    /// For a symbolic link.
    #[serde(with = "serde_bytes")]
    pub target: Vec<u8>,
}

impl Attributes {
    pub fn of(state: &State, ino: Ino, inode: &Inode) -> Result<Attributes> {
        let Inode { mode, uid, gid, rdev, size, atime, mtime, ctime, btime, .. } = *inode;
        let target = if inode.kind() == libc::S_IFLNK { state.files().target(ino)? } else { None };
        let (flags, target) = (inode.marks.flags & Marks::CHATTR, target.unwrap_or_default());
        Ok(Attributes { mode, uid, gid, rdev, size, atime, mtime, ctime, btime, flags, target })
    }
}

impl Change {
    /// The position that a list has passed once this change is made. An inode's extended attributes
    /// have no positions of their own, so they give the one after the last of them.
    pub fn end(&self) -> Position {
        let (stage, ino, offset) = match self {
            Change::Unlink { directory, position, .. } => (UNLINKS, directory, position + 1),
            Change::Inode { ino, .. } => (INODES, ino, 1),
            Change::Xattr { ino, .. } => (INODES, ino, FIRST_BYTE),
            Change::Data { ino, range, .. } => (INODES, ino, FIRST_BYTE + range.end),
            Change::Link { directory, position, .. } => (LINKS, directory, position + 1),
        };
        Position { stage, ino: *ino, offset }
    }
}

/// One state of the files.
#[derive(Clone, Copy)]
pub struct View {
    snapshot: Option<SnapshotId>,
    /// It has nothing below excluded folders, and no inode without a name.
    is_as_in_snapshots: bool,
}

impl View {
    /// Every live record.
    pub const LIVE: View = View { snapshot: None, is_as_in_snapshots: false };
    /// What a snapshot that was taken now would have.
    pub const NEXT_SNAPSHOT: View = View { snapshot: None, is_as_in_snapshots: true };

    pub fn of(id: SnapshotId) -> View {
        View { snapshot: Some(id), is_as_in_snapshots: true }
    }

    /// The state that a transaction began from, with what is in excluded folders.
    pub fn before_transaction(id: SnapshotId) -> View {
        View { snapshot: Some(id), is_as_in_snapshots: false }
    }

    /// The number of an inode in this state.
    pub fn node(self, ino: Ino) -> Ino {
        ino.at(self.snapshot)
    }

    pub fn inode(self, state: &State, ino: Ino) -> Result<Option<Inode>> {
        let found = state.files().find_inode(self.node(ino))?;
        let is_filtered = self.snapshot.is_none() && self.is_as_in_snapshots;
        Ok(if is_filtered { found.and_then(Inode::without_excluded) } else { found })
    }

    fn id(self, state: &State) -> SnapshotId {
        state.files().viewer(self.node(Ino::ROOT)).unwrap_or(SnapshotId::LIVE)
    }

    /// Whether `ino` is a directory that shows its entries.
    fn lists(self, state: &State, ino: Ino) -> Result<bool> {
        let is_empty = |it: &Inode| self.is_as_in_snapshots && it.marks.has(Marks::EXCLUDED);
        Ok(self.inode(state, ino)?.is_some_and(|it| it.is_directory() && !is_empty(&it)))
    }

    fn entry(self, state: &State, directory: Ino, position: u64) -> Result<Option<Entry>> {
        let found = state.files().entry(self.node(directory), position)?;
        Ok(found.map(|entry| Entry { ino: entry.ino.live(), ..entry }))
    }
}

/// Lists the changes a few at a time. The caller keeps its snapshots from being deleted. If `old` is
/// the live files, the changes may be made to them while they are being listed.
pub struct Difference {
    old: Option<View>,
    new: View,
    position: Position,
    last_stage: u8,
    /// The inodes of this stage that may differ, and the one from which to look for more.
    queue: VecDeque<Ino>,
    more: Option<Ino>,
}

/// Some changes to one inode, and the offset to go on from if there may be more.
type Step = (Vec<Change>, Option<u64>);

impl Difference {
    /// Without `old`, everything is new.
    pub fn new(old: Option<View>, new: View) -> Difference {
        Difference::from(old, new, Position::default())
    }

    /// Leaves out the changes that end at `position` or before it.
    pub fn from(old: Option<View>, new: View, position: Position) -> Difference {
        let position = match old {
            None => position.max(Position { stage: INODES, ..Position::default() }),
            Some(_) => position,
        };
        let (queue, more) = (VecDeque::new(), Some(position.ino));
        Difference { old, new, position, last_stage: LINKS, queue, more }
    }

    /// Lists only the changes to inodes, and none to names.
    pub fn of_inodes(old: Option<View>, new: View) -> Difference {
        let start = Position { stage: INODES, ..Position::default() };
        Difference { last_stage: INODES, ..Difference::from(old, new, start) }
    }

    /// Lists only the changes to one inode, and none to names.
    pub fn of_inode(old: Option<View>, new: View, ino: Ino) -> Difference {
        Difference { queue: [ino].into(), more: None, ..Difference::of_inodes(old, new) }
    }

    /// The next changes, which may be none. `None` at the end. New data has the new file as its source.
    pub fn next(&mut self, state: &State) -> Result<Option<Vec<Change>>> {
        let Position { stage, ino: last, offset } = self.position;
        if stage > self.last_stage {
            return Ok(None);
        }
        let Some(&ino) = self.queue.front() else {
            match self.more {
                Some(first) => {
                    let (found, more) = state.files().changed_inodes(self.ids(state), first)?;
                    (self.queue, self.more) = (found.into(), more);
                }
                None => {
                    self.position = Position { stage: stage + 1, ..Position::default() };
                    self.more = Some(Ino(0));
                }
            }
            return Ok(Some(Vec::new()));
        };
        let offset = if ino == last { offset } else { 0 };
        let (changes, next) = match stage {
            INODES => self.inode(state, ino, offset)?,
            _ => self.names(state, ino, offset)?,
        };
        match next {
            Some(offset) => self.position = Position { stage, ino, offset },
            None => _ = self.queue.pop_front(),
        }
        Ok(Some(changes))
    }

    fn ids(&self, state: &State) -> Range<SnapshotId> {
        let (old, new) = (self.old.map_or(SnapshotId(0), |it| it.id(state)), self.new.id(state));
        old.min(new)..old.max(new)
    }

    /// The entries of `directory` from the position `first` on that only one of the two states has.
    fn names(&self, state: &State, directory: Ino, first: u64) -> Result<Step> {
        let is_link = self.position.stage == LINKS;
        let (own, other) =
            if is_link { (Some(self.new), self.old) } else { (self.old, Some(self.new)) };
        let listing = |view: Option<View>| match view {
            Some(view) => view.lists(state, directory).map(|lists| lists.then_some(view)),
            None => Ok(None),
        };
        let Some(own) = listing(own)? else { return Ok((Vec::new(), None)) };
        let (mut entries, files) = (Vec::new(), state.files());
        let next = match listing(other)? {
            Some(other) => {
                let (positions, next) =
                    files.changed_positions(directory, self.ids(state), first)?;
                for position in positions {
                    let entry = own.entry(state, directory, position)?;
                    if entry != other.entry(state, directory, position)? {
                        entries.extend(entry.map(|entry| (position, entry)));
                    }
                }
                next
            }
            None => {
                let all = files.entries(own.node(directory), first..=u64::MAX);
                for found in all.take(ENTRIES_PER_STEP) {
                    entries.push(found.map(|(at, it)| (at, Entry { ino: it.ino.live(), ..it }))?);
                }
                entries.get(ENTRIES_PER_STEP - 1).map(|(position, _)| position + 1)
            }
        };
        let change = |(position, entry)| match is_link {
            true => Change::Link { directory, position, entry },
            false => Change::Unlink { directory, position, entry },
        };
        Ok((entries.into_iter().map(change).collect(), next))
    }

    fn inode(&self, state: &State, ino: Ino, offset: u64) -> Result<Step> {
        let Some(inode) = self.new.inode(state, ino)? else { return Ok((Vec::new(), None)) };
        let (node, mut changes) = (self.new.node(ino), Vec::new());
        let old = self.old.map(|view| view.inode(state, ino)).transpose()?.flatten();
        let old =
            self.old.map(|view| view.node(ino)).zip(old.filter(|it| it.kind() == inode.kind()));
        let size = if inode.kind() == libc::S_IFREG { inode.size } else { 0 };
        if offset == 0 {
            let attributes = Attributes::of(state, node, &inode)?;
            let before =
                old.as_ref().map(|(old, it)| Attributes::of(state, *old, it)).transpose()?;
            if before.as_ref() != Some(&attributes) {
                changes.push(Change::Inode { ino, is_new: old.is_none(), attributes });
            }
        }
        if offset < FIRST_BYTE {
            changes.extend(xattr_changes(state, old.as_ref(), node, &inode)?);
            return Ok((changes, (size > 0).then_some(FIRST_BYTE)));
        }
        let (old, old_size) = old.map_or((node, 0), |(old, inode)| (old, inode.size));
        let mut range = (offset - FIRST_BYTE).min(size)..size;
        let comparison = Comparison { old, new: node, old_size };
        for (range, is_data) in state.resolver().differences(comparison, &mut range)? {
            let shared = Source::File { ino: node, offset: range.start };
            changes.push(Change::Data {
                ino,
                range,
                source: if is_data { shared } else { Source::Hole },
            });
        }
        Ok((changes, (range.end < size).then_some(FIRST_BYTE + range.end)))
    }
}

/// The removals come first, so that the inode never has more attributes than at either end.
fn xattr_changes(
    state: &State,
    old: Option<&(Ino, Inode)>,
    node: Ino,
    inode: &Inode,
) -> Result<Vec<Change>> {
    let (files, ino) = (state.files(), node.live());
    let names = BTreeSet::from_iter(files.xattr_names(node, inode)?);
    let mut gone = old.map_or(Ok(Vec::new()), |(old, inode)| files.xattr_names(*old, inode))?;
    gone.retain(|name| !names.contains(name));
    let mut changes =
        Vec::from_iter(gone.into_iter().map(|name| Change::Xattr { ino, name, value: None }));
    for name in names {
        let value = files.xattr(node, &name)?;
        if value != old.map_or(Ok(None), |(old, _)| files.xattr(*old, &name))? {
            changes.push(Change::Xattr { ino, name, value });
        }
    }
    Ok(changes)
}
