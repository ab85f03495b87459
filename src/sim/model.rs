//! A filesystem as a map in memory, and random calls to make on it and on the real one.

mod folders;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use libc::{EEXIST, EINVAL, EISDIR, ENODATA, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};
use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};

use crate::error::{Error, Result};
use crate::fs::{AttributeChange, EntryName, Fs, NewInode, ROOT, RenameMode, Seek, XattrMode};
use crate::meta::schema::{Account, Ino, Quota, SnapshotId};

const NAMES: [&[u8]; 6] = [b"a", b"b", b"c", b"d", b"long name", b"\xff\xfe"];
const FILE_BYTES: usize = 150_000;

type Place = (Ino, &'static [u8]);

#[derive(Clone, Default, PartialEq)]
pub struct Node {
    mode: u32,
    /// As in `Marks`.
    flags: u8,
    /// The contents, or a link's target.
    bytes: Arc<Vec<u8>>,
    xattrs: Arc<BTreeMap<Vec<u8>, Vec<u8>>>,
    entries: BTreeMap<Vec<u8>, Ino>,
}

/// Every inode that has a name, and those of the snapshots. An entry has its inode's live number.
pub type Tree = BTreeMap<Ino, Node>;

#[derive(Clone)]
pub struct Model {
    nodes: Tree,
    last_ino: u64,
    /// Files that are open, and live on without a name.
    open: BTreeSet<Ino>,
    /// Each is named after its id.
    snapshots: BTreeMap<u64, Arc<Tree>>,
    last_snapshot: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Create(Place, u32),
    Link(Ino, Place),
    Remove(Place, bool),
    Rename(Place, Place, RenameMode),
    Write {
        ino: Ino,
        offset: usize,
        len: usize,
        seed: u64,
    },
    /// Writes the first two of every four bytes of a range, a pair at a time.
    Speckle {
        ino: Ino,
        offset: usize,
        len: usize,
        seed: u64,
    },
    Truncate(Ino, usize),
    Punch {
        ino: Ino,
        offset: usize,
        len: usize,
    },
    Chmod(Ino, u32),
    SetXattr(Place, Option<usize>),
    Open(Place),
    Close(Ino),
    Snapshot(u64),
    DeleteSnapshot(u64),
    Exclude(Ino, bool),
    SetFlags(Ino, u8),
    SetQuota(Account, Quota),
    Chown(Ino, u32),
    Copy {
        from: (Ino, usize),
        to: (Ino, usize),
        len: usize,
    },
}

/// Those of an even seed compress.
fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().filter(|_| seed.is_multiple_of(2)).for_each(|byte| *byte &= 7);
    bytes
}

fn xattr_name(name: &[u8]) -> Vec<u8> {
    [b"user.", name].concat()
}

/// Whether `found` is `before` with a change to one file done from the start up to some byte, where
/// `after` has all of that change.
pub fn is_partway(before: &Tree, after: &Tree, found: &Tree) -> bool {
    let is_between = |(ino, node): (&Ino, &Node)| {
        let (Some(old), Some(new)) = (before.get(ino), after.get(ino)) else { return false };
        let done = node.bytes.iter().zip(new.bytes.iter()).take_while(|(a, b)| a == b).count();
        Node { bytes: new.bytes.clone(), ..node.clone() } == *new
            && node.bytes[done..] == *old.bytes.get(done..).unwrap_or_default()
            && node.bytes.len() >= old.bytes.len()
    };
    found.len() == after.len() && found.iter().all(is_between)
}

impl Call {
    /// Whether it is done in steps, between which a crash may fall.
    pub fn is_divisible(&self) -> bool {
        matches!(self, Call::Write { .. } | Call::Speckle { .. } | Call::Punch { .. })
    }

    /// Returns the part that was done, if the rest was refused for lack of room.
    pub fn run(&self, fs: &Fs) -> Result<Option<Call>> {
        match *self {
            Call::Write { ino, offset, len, seed } => {
                let done = fs.data().write(ino, offset as u64, &random_bytes(seed, len), false)?;
                Ok((done < len).then(|| self.shortened(done)))
            }
            Call::Speckle { ino, offset, len, seed } => {
                let bytes = random_bytes(seed, len);
                let mut done = 0;
                while done < len {
                    let pair = &bytes[done..len.min(done + 2)];
                    match fs.data().write(ino, (offset + done) as u64, pair, false) {
                        Ok(written) if written == pair.len() => done += 4,
                        Ok(written) => return Ok(Some(self.shortened(done + written))),
                        Err(Error::NoSpace) if done > 0 => return Ok(Some(self.shortened(done))),
                        Err(error) => return Err(error),
                    }
                }
                Ok(None)
            }
            _ => self.run_whole(fs).map(|()| None),
        }
    }

    fn shortened(mut self, done: usize) -> Call {
        if let Call::Write { len, .. } | Call::Speckle { len, .. } | Call::Punch { len, .. } =
            &mut self
        {
            *len = done;
        }
        self
    }

    fn run_whole(&self, fs: &Fs) -> Result<()> {
        let change = |ino, change| fs.change_attributes(ino, change).map(drop);
        let forget = |(ino, _)| fs.forget(ino, 1);
        match *self {
            Call::Create((parent, name), mode) => forget(fs.names().create(
                parent,
                Some(name),
                NewInode { mode, target: name, ..NewInode::default() },
            )?),
            Call::Link(ino, (parent, name)) => forget(fs.names().link(ino, parent, name)?),
            Call::Remove((parent, name), is_directory) => {
                fs.names().remove(parent, name, is_directory)
            }
            Call::Rename(from, to, mode) => {
                let [from, to] = [from, to].map(|(parent, name)| EntryName { parent, name });
                fs.names().rename(from, to, mode, None)
            }
            Call::Truncate(ino, size) => {
                change(ino, AttributeChange { size: Some(size as u64), ..Default::default() })
            }
            Call::Punch { ino, offset, len } => {
                fs.data().punch_hole(ino, offset as u64..(offset + len) as u64)
            }
            Call::Chmod(ino, bits) => {
                change(ino, AttributeChange { permissions: Some(bits), ..Default::default() })
            }
            Call::SetXattr((ino, name), Some(len)) => {
                fs.xattrs().set(ino, &xattr_name(name), &vec![7; len], XattrMode::Set, |_| true)
            }
            Call::SetXattr((ino, name), None) => fs.xattrs().remove(ino, &xattr_name(name)),
            Call::Open((parent, name)) => fs.names().lookup(parent, name).map(drop),
            Call::Close(ino) => fs.forget(ino, 1),
            Call::Snapshot(id) => fs.snapshots().create(Some(&id.to_string())).map(drop),
            Call::DeleteSnapshot(id) => fs.snapshots().delete(&id.to_string()),
            Call::Exclude(ino, is_excluded) => fs.snapshots().set_excluded(ino, is_excluded),
            Call::SetFlags(ino, flags) => fs.set_flags(ino, flags),
            Call::SetQuota(account, quota) => fs.quotas().set(account, |old| *old = quota),
            Call::Chown(ino, id) => {
                change(ino, AttributeChange { uid: Some(id), gid: Some(id), ..Default::default() })
            }
            Call::Write { .. } | Call::Speckle { .. } | Call::Copy { .. } => {
                unreachable!("these may be done in part")
            }
        }
    }
}

impl Model {
    pub fn new() -> Self {
        let root = Node { mode: S_IFDIR | 0o755, ..Node::default() };
        let (nodes, (open, snapshots)) = (Tree::from([(ROOT, root)]), Default::default());
        Model { nodes, last_ino: ROOT.0, open, snapshots, last_snapshot: 0 }
    }

    pub fn tree(&self) -> Tree {
        self.named().into_iter().chain(self.kept().map(|(ino, node)| (ino, node.clone()))).collect()
    }

    pub fn snapshot_ids(&self) -> Vec<u64> {
        self.snapshots.keys().copied().collect()
    }

    pub fn next_snapshot_id(&self) -> u64 {
        self.last_snapshot + 1
    }

    pub fn size(&self, ino: Ino) -> usize {
        self.nodes[&ino].bytes.len()
    }

    /// The part of a call that was done although it was refused. Only a hole in a file that a
    /// snapshot may have can be left so.
    pub fn refused_part(&self, call: &Call, fs: &Fs) -> Result<Option<Call>> {
        let (&Call::Punch { ino, offset, len }, false) = (call, self.snapshots.is_empty()) else {
            return Ok(None);
        };
        let zeros =
            fs.data().read(ino, offset as u64, len)?.iter().take_while(|it| **it == 0).count();
        Ok(Some(call.shortened(zeros)))
    }

    /// The inodes of the snapshots.
    fn kept(&self) -> impl Iterator<Item = (Ino, &Node)> {
        self.snapshots.iter().flat_map(|(id, tree)| {
            tree.iter().map(|(ino, node)| (ino.at(Some(SnapshotId(*id))), node))
        })
    }

    /// A regular file, live or in a snapshot, with its contents.
    fn pick_anywhere(&self, rng: &mut Rng) -> Option<(Ino, Arc<Vec<u8>>)> {
        let all = self.nodes.iter().map(|(ino, node)| (*ino, node)).chain(self.kept());
        let (ino, node) =
            rng.choice(Vec::from_iter(all.filter(|(_, it)| it.mode & S_IFMT == S_IFREG)))?;
        Some((ino, node.bytes.clone()))
    }

    pub fn random_sharing(&self, rng: &mut Rng) -> Option<Call> {
        match rng.usize(..8) {
            0..3 if self.snapshots.len() < 5 => {
                return Some(Call::Snapshot(self.next_snapshot_id()));
            }
            0..4 => return rng.choice(self.snapshots.keys()).map(|id| Call::DeleteSnapshot(*id)),
            _ => {}
        }
        let ((source, bytes), target) = (self.pick_anywhere(rng)?, self.pick(rng, S_IFREG)?);
        let [from, to] = [bytes.len(), self.nodes[&target].bytes.len() + 5000]
            .map(|end| if rng.bool() { 0 } else { rng.usize(..=end) });
        let len =
            rng.usize(..2 * FILE_BYTES).min(bytes.len() - from).min(FILE_BYTES.saturating_sub(to));
        let overlaps = source == target && from.abs_diff(to) < len;
        (len > 0 && !overlaps).then_some(Call::Copy { from: (source, from), to: (target, to), len })
    }

    fn named(&self) -> Tree {
        let mut named = self.clone();
        named.close_all();
        named.nodes
    }

    pub fn close_all(&mut self) {
        self.open.clear();
        self.drop_orphans();
    }

    fn drop_orphans(&mut self) {
        let named: BTreeSet<Ino> =
            self.nodes.values().flat_map(|node| node.entries.values().copied()).collect();
        self.nodes.retain(|ino, _| *ino == ROOT || named.contains(ino) || self.open.contains(ino));
    }

    fn kind(&self, ino: Ino) -> u32 {
        self.nodes[&ino].mode & S_IFMT
    }

    fn pick(&self, rng: &mut Rng, kind: u32) -> Option<Ino> {
        rng.choice(Vec::from_iter(self.nodes.keys().copied().filter(|ino| self.kind(*ino) == kind)))
    }

    pub fn random_call(&self, rng: &mut Rng) -> Call {
        let mut place =
            || (self.pick(rng, S_IFDIR).unwrap_or(ROOT), NAMES[rng.usize(..NAMES.len())]);
        let (from, to) = (place(), place());
        let Some(ino) = self.pick(rng, S_IFREG) else { return Call::Create(to, S_IFREG | 0o644) };
        let size = self.nodes[&ino].bytes.len();
        let offset = if rng.bool() && size < FILE_BYTES {
            size
        } else {
            rng.usize(..FILE_BYTES.min(size + 9000))
        };
        let longest = [100, 9000, 70_000][rng.usize(..3)];
        let len = rng.usize(1..longest);
        let is_closed_file = |ino: Ino| self.kind(ino) == S_IFREG && !self.open.contains(&ino);
        match rng.u8(..32) {
            0..3 => Call::Create(to, S_IFREG | 0o600),
            3 => Call::Create(to, [S_IFDIR | 0o750, S_IFLNK | 0o777][rng.usize(..2)]),
            4 => Call::Link(if rng.u8(..8) == 0 { from.0 } else { ino }, to),
            5..8 => Call::Remove(from, rng.u8(..4) == 0),
            8..11 => Call::Rename(
                from,
                to,
                [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange][rng.usize(..3)],
            ),
            11 | 12 => Call::Truncate(ino, rng.usize(..size + 5000).min(FILE_BYTES)),
            13 => Call::Punch { ino, offset, len },
            14 => Call::Chmod(ino, rng.u32(..0o1000)),
            15 => Call::SetXattr((ino, to.1), rng.bool().then_some(len % 3000)),
            16 if self.find(from).is_some_and(is_closed_file) => Call::Open(from),
            17 if self.open.contains(&ino) => Call::Close(ino),
            _ => Call::Write { ino, offset, len, seed: rng.u64(..) },
        }
    }

    pub fn find(&self, (parent, name): Place) -> Option<Ino> {
        self.nodes[&parent].entries.get(name).copied()
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    fn set(&mut self, (parent, name): Place, ino: Option<Ino>) {
        let entries = &mut self.node(parent).entries;
        entries.remove(name);
        entries.extend(ino.map(|ino| (name.to_vec(), ino)));
    }

    fn holds(&self, ancestor: Ino, ino: Ino) -> bool {
        ancestor == ino
            || self.nodes[&ancestor].entries.values().any(|child| self.holds(*child, ino))
    }

    fn check_removable(&self, ino: Ino, is_directory: bool) -> Result<(), i32> {
        match (is_directory, self.kind(ino) == S_IFDIR) {
            (true, false) => Err(ENOTDIR),
            (false, true) => Err(EISDIR),
            _ if self.nodes[&ino].entries.is_empty() => Ok(()),
            _ => Err(ENOTEMPTY),
        }
    }

    fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Result<(), i32> {
        let (moved, other) = (self.find(from).ok_or(ENOENT)?, self.find(to));
        match (other, mode) {
            (Some(_), RenameMode::NoReplace) => return Err(EEXIST),
            (Some(other), _) if other == moved => return Ok(()),
            _ if self.holds(moved, to.0) => return Err(EINVAL),
            (None, RenameMode::Exchange) => return Err(ENOENT),
            (Some(other), RenameMode::Exchange) if self.holds(other, from.0) => return Err(EINVAL),
            (Some(other), RenameMode::Replace) => {
                self.check_removable(other, self.kind(moved) == S_IFDIR)?
            }
            _ => {}
        }
        self.set(to, Some(moved));
        self.set(from, other.filter(|_| mode == RenameMode::Exchange));
        Ok(())
    }

    /// Fails with the errno that POSIX asks for.
    pub fn apply(&mut self, call: &Call) -> Result<(), i32> {
        match *call {
            Call::Create(place, _) | Call::Link(_, place) if self.find(place).is_some() => {
                return Err(EEXIST);
            }
            Call::Create(place, mode) => {
                self.last_ino += 1;
                let bytes =
                    if mode & S_IFMT == S_IFLNK { place.1.to_vec().into() } else { Arc::default() };
                self.nodes.insert(Ino(self.last_ino), Node { mode, bytes, ..Node::default() });
                self.set(place, Some(Ino(self.last_ino)));
            }
            Call::Link(ino, _) if self.kind(ino) == S_IFDIR => return Err(EPERM),
            Call::Link(ino, place) => self.set(place, Some(ino)),
            Call::Remove(place, is_directory) => {
                self.check_removable(self.find(place).ok_or(ENOENT)?, is_directory)?;
                self.set(place, None);
            }
            Call::Rename(from, to, mode) => self.rename(from, to, mode)?,
            Call::Write { ino, offset, len, seed } => {
                let bytes = Arc::make_mut(&mut self.node(ino).bytes);
                bytes.resize(bytes.len().max(offset + len), 0);
                bytes[offset..][..len].copy_from_slice(&random_bytes(seed, len));
            }
            Call::Speckle { ino, offset, len, seed } => {
                let bytes = Arc::make_mut(&mut self.node(ino).bytes);
                let pairs = random_bytes(seed, len).into_iter().enumerate();
                for (at, byte) in pairs.filter(|(at, _)| at % 4 < 2) {
                    bytes.resize(bytes.len().max(offset + at + 1), 0);
                    bytes[offset + at] = byte;
                }
            }
            Call::Truncate(ino, size) => Arc::make_mut(&mut self.node(ino).bytes).resize(size, 0),
            Call::Punch { ino, offset, len } => {
                Arc::make_mut(&mut self.node(ino).bytes)
                    .iter_mut()
                    .skip(offset)
                    .take(len)
                    .for_each(|byte| *byte = 0);
            }
            Call::Chmod(ino, bits) => self.node(ino).mode = S_IFREG | bits,
            Call::SetXattr((ino, name), Some(len)) => {
                Arc::make_mut(&mut self.node(ino).xattrs).insert(xattr_name(name), vec![7; len]);
            }
            Call::SetXattr((ino, name), None) => {
                Arc::make_mut(&mut self.node(ino).xattrs)
                    .remove(&xattr_name(name))
                    .ok_or(ENODATA)?;
            }
            Call::Open(place) => drop(self.open.insert(self.find(place).ok_or(ENOENT)?)),
            Call::Close(ino) => drop(self.open.remove(&ino)),
            Call::Snapshot(id) => {
                self.snapshots.insert(id, self.without_excluded().into());
                self.last_snapshot = id;
            }
            Call::DeleteSnapshot(id) => drop(self.snapshots.remove(&id)),
            Call::Exclude(ino, is_excluded) => self.exclude(ino, is_excluded)?,
            Call::SetFlags(ino, flags) => self.set_flags(ino, flags),
            Call::SetQuota(..) | Call::Chown(..) => {}
            Call::Copy { from: (source, from), to: (target, to), len } => {
                let tree = source.snapshot().map_or(&self.nodes, |id| &self.snapshots[&id.0]);
                let original = tree[&source.live()].bytes.clone();
                let bytes = Arc::make_mut(&mut self.node(target).bytes);
                bytes.resize(bytes.len().max(to + len), 0);
                bytes[to..][..len].copy_from_slice(&original[from..][..len]);
            }
        }
        self.drop_orphans();
        Ok(())
    }

    /// Reads part of a random file, named or not, and checks that its holes hold only zeros.
    pub fn spot_check(&self, fs: &Fs, rng: &mut Rng) -> Result<bool> {
        let Some((ino, bytes)) = self.pick_anywhere(rng) else { return Ok(true) };
        let (offset, len) = (rng.usize(..=bytes.len()), rng.usize(1..40_000));
        let data =
            fs.data().seek(ino, offset as u64, Seek::Data).map_or(bytes.len(), |at| at as usize);
        Ok(*fs.data().read(ino, offset as u64, len)?
            == bytes[offset..bytes.len().min(offset + len)]
            && bytes[offset..data].iter().all(|byte| *byte == 0))
    }
}

/// Reads a whole filesystem and its snapshots. `None` if link counts, parents or names are wrong.
pub fn read_tree(fs: &Fs) -> Result<Option<Tree>> {
    let (mut tree, mut pending, mut links) =
        (Tree::new(), vec![(ROOT, ROOT)], BTreeMap::<Ino, u32>::new());
    fs.names().list(Ino::SNAPSHOTS, 2, |_, entry| {
        pending.push((entry.ino, Ino::SNAPSHOTS));
        true
    })?;
    while let Some((ino, parent)) = pending.pop() {
        let inode = fs.attributes(ino)?;
        let mut node = Node { mode: inode.mode, flags: inode.marks.flags, ..Node::default() };
        for name in fs.xattrs().names(ino)? {
            Arc::make_mut(&mut node.xattrs).insert(name.clone(), fs.xattrs().get(ino, &name)?);
        }
        match inode.kind() {
            S_IFDIR if inode.parent != parent => return Ok(None),
            S_IFDIR => fs.names().list(ino, 0, |_, entry| {
                *links.entry(entry.ino).or_default() += 1;
                node.entries.extend(
                    (entry.name[0] != b'.').then(|| (entry.name.clone(), entry.ino.live())),
                );
                true
            })?,
            S_IFLNK => node.bytes = fs.names().read_link(ino)?.into(),
            _ => node.bytes = fs.data().read(ino, 0, 2 * FILE_BYTES)?.to_vec().into(),
        }
        for name in NAMES.into_iter().filter(|_| inode.kind() == S_IFDIR) {
            let found = fs.names().lookup(ino, name).ok().map(|(child, _)| child);
            found.map(|child| fs.forget(child, 1)).transpose()?;
            if found != node.entries.get(name).map(|child| child.at(ino.snapshot())) {
                return Ok(None);
            }
        }
        pending.extend(node.entries.values().map(|child| (child.at(ino.snapshot()), ino)));
        tree.insert(ino, node);
    }
    // The root of a snapshot has one more name, in the directory of snapshots.
    links.remove(&Ino::SNAPSHOTS);
    links
        .iter_mut()
        .filter(|(ino, _)| !ino.is_live() && ino.live() == ROOT)
        .for_each(|it| *it.1 += 1);
    let is_counted =
        |(ino, count): (&Ino, &u32)| fs.attributes(*ino).is_ok_and(|inode| inode.links == *count);
    Ok(links.iter().all(is_counted).then_some(tree))
}
