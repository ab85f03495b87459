//! The model's excluded folders, flags and rollbacks.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use libc::{EINVAL, S_IFDIR, S_IFMT, S_IFREG};

use super::{Call, Model, NAMES, Node, Place, Tree};
use crate::fs::ROOT;
use crate::meta::schema::{Account, Ino, Marks, Quota};

impl Node {
    fn is_excluded(&self) -> bool {
        self.flags & Marks::EXCLUDED != 0
    }

    fn is_directory(&self) -> bool {
        self.mode & S_IFMT == S_IFDIR
    }

    /// What a rollback restores at one path.
    fn own_part(&self) -> Node {
        Node { entries: BTreeMap::new(), flags: self.flags & Marks::CHATTR, ..self.clone() }
    }
}

/// The inode at each path, the root's empty one too.
fn paths(tree: &Tree) -> BTreeMap<PathBuf, Ino> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![(PathBuf::new(), ROOT)]);
    while let Some((path, ino)) = pending.pop() {
        let below =
            |(name, ino): (&Vec<u8>, &Ino)| (path.join(std::ffi::OsStr::from_bytes(name)), *ino);
        pending.extend(tree[&ino].entries.iter().map(below));
        found.insert(path, ino);
    }
    found
}

impl Model {
    /// What a snapshot that was taken now would have.
    pub(super) fn without_excluded(&self) -> Tree {
        let mut tree = self.named();
        tree.values_mut().filter(|node| node.is_excluded()).for_each(|node| node.entries.clear());
        let shown = BTreeSet::from_iter(paths(&tree).into_values());
        tree.retain(|ino, _| shown.contains(ino));
        tree
    }

    pub(super) fn exclude(&mut self, ino: Ino, is_excluded: bool) -> Result<(), i32> {
        let is_hidden = !self.without_excluded().contains_key(&ino);
        if ino == ROOT || !is_excluded && is_hidden && !self.nodes[&ino].is_excluded() {
            return Err(EINVAL);
        }
        let node = self.node(ino);
        node.flags = node.flags & !Marks::EXCLUDED | if is_excluded { Marks::EXCLUDED } else { 0 };
        Ok(())
    }

    pub(super) fn set_flags(&mut self, ino: Ino, flags: u8) {
        let node = self.node(ino);
        node.flags = node.flags & !Marks::CHATTR | flags;
    }

    /// Whether the flags of `chattr` forbid a call that is otherwise right.
    pub fn is_locked(&self, call: &Call) -> bool {
        let has = |ino: Ino, flags: u8| self.nodes[&ino].flags & flags != 0;
        let is_fixed = |place: Place| match self.find(place) {
            Some(ino) => has(place.0, Marks::CHATTR) || has(ino, Marks::CHATTR),
            None => has(place.0, Marks::IMMUTABLE),
        };
        match *call {
            Call::Create(place, _) | Call::Remove(place, _) => is_fixed(place),
            Call::Link(ino, place) => has(ino, Marks::CHATTR) || is_fixed(place),
            Call::Rename(from, to, _) => {
                self.find(from) != self.find(to) && (is_fixed(from) || is_fixed(to))
            }
            Call::Write { ino, offset, .. } if offset >= self.size(ino) => {
                has(ino, Marks::IMMUTABLE)
            }
            Call::Write { ino, .. }
            | Call::Speckle { ino, .. }
            | Call::Truncate(ino, _)
            | Call::Punch { ino, .. }
            | Call::Chmod(ino, _)
            | Call::Chown(ino, _)
            | Call::SetXattr((ino, _), _)
            | Call::Copy { to: (ino, _), .. } => has(ino, Marks::CHATTR),
            _ => false,
        }
    }

    pub fn random_folder_call(&self, rng: &mut Rng) -> Option<Call> {
        let (folder, file) = (self.pick(rng, S_IFDIR)?, self.pick(rng, S_IFREG));
        let accounts =
            [Account::Folder(folder), Account::Folder(folder), Account::User(1), Account::Group(0)];
        let bytes = rng.bool().then(|| rng.u64(50_000..900_000));
        let quota = Quota { bytes, files: (rng.u8(..3) == 0).then(|| rng.u64(2..30)) };
        let flags = [0, 0, 0, Marks::IMMUTABLE, Marks::APPEND_ONLY][rng.usize(..5)];
        let mut flagged = self.nodes.iter().filter(|(_, node)| node.flags & Marks::CHATTR != 0);
        Some(match rng.u8(..12) {
            0..3 => Call::Create((folder, NAMES[rng.usize(..NAMES.len())]), S_IFDIR | 0o750),
            3..6 => Call::Exclude(folder, rng.u8(..3) > 0),
            6..9 => Call::SetQuota(accounts[rng.usize(..4)], quota),
            9 => Call::Chown(file?, rng.u32(..2)),
            _ => Call::SetFlags(
                flagged.next().map(|it| *it.0).or(rng.choice([file, Some(folder)])?)?,
                flags,
            ),
        })
    }

    /// The inodes below a directory.
    pub fn below(&self, directory: Ino) -> BTreeSet<Ino> {
        let children = self.nodes[&directory].entries.values();
        children.flat_map(|child| self.below(*child).into_iter().chain([*child])).collect()
    }

    /// A snapshot, and either the root or some path in it.
    pub fn random_rollback(&self, rng: &mut Rng) -> Option<(u64, PathBuf)> {
        let (id, tree) = rng.choice(&self.snapshots)?;
        Some((*id, if rng.bool() { PathBuf::new() } else { rng.choice(paths(tree).into_keys())? }))
    }

    /// Whether a rollback of `top` to the snapshot `id` may be refused for an excluded folder's sake, or
    /// because the path leads through a file.
    pub fn may_refuse_rollback(&self, id: u64, top: &Path) -> bool {
        let live = paths(&self.nodes);
        let is_file = |path| live.get(path).is_some_and(|ino| !self.nodes[ino].is_directory());
        self.nodes.values().chain(self.snapshots[&id].values()).any(Node::is_excluded)
            || top.ancestors().skip(1).any(is_file)
    }

    /// Checks that the live files in `found` are what that rollback should have left, and takes them
    /// over. Which inodes it has used is not prescribed, unless nothing stood in its way.
    pub fn roll_back(&mut self, id: u64, top: &Path, mut found: Tree) -> Result<(), String> {
        found.retain(|ino, _| ino.is_live());
        let old = self.snapshots[&id].clone();
        let (before, then, after) = (paths(&self.nodes), paths(&old), paths(&found));
        let is_excluded = |ino: &Ino| {
            self.nodes[ino].is_excluded() || old.get(ino).is_some_and(Node::is_excluded)
        };
        let excluded =
            Vec::from_iter(before.iter().filter(|(_, ino)| is_excluded(ino)).map(|it| it.0));
        for path in before.keys().chain(then.keys()).chain(after.keys()) {
            let at = |tree: &Tree, paths: &BTreeMap<PathBuf, Ino>| {
                paths.get(path).map(|ino| tree[ino].own_part())
            };
            let (was, restored, is) =
                (at(&self.nodes, &before), at(&old, &then), at(&found, &after));
            let has_moved = then
                .get(path)
                .is_some_and(|ino| old[ino].is_excluded() && self.nodes.contains_key(ino));
            let is_right = match () {
                _ if excluded.iter().any(|folder| path.starts_with(folder)) => is == was,
                _ if !path.starts_with(top) => {
                    is == was || was.is_none() && top.starts_with(path) && is == restored
                }
                _ if excluded.iter().any(|folder| folder.starts_with(path)) => {
                    is == restored.or(was)
                }
                _ => is == restored || has_moved && is.is_none(),
            };
            if !is_right {
                return Err(format!("a rollback of {top:?} to snapshot {id} left {path:?} wrong"));
            }
        }
        let is_free =
            excluded.is_empty() && top == Path::new("") && !old.values().any(Node::is_excluded);
        if is_free && after != then {
            return Err(format!("a rollback to snapshot {id} changed inode numbers"));
        }
        self.apply(&Call::Snapshot(self.next_snapshot_id())).expect("a snapshot cannot fail");
        self.nodes.retain(|ino, _| self.open.contains(ino));
        self.nodes.extend(found);
        Ok(())
    }

    /// A rollback uses up numbers even if it fails.
    pub fn catch_up(&mut self, last_ino: u64, last_snapshot: u64) {
        (self.last_ino, self.last_snapshot) = (last_ino, last_snapshot);
    }
}
