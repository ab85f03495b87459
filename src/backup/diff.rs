//! The difference between two states of the files, by path.

use std::collections::{BTreeMap, BTreeSet};

use super::each_change;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::fs::{Attributes, Change, Difference, FolderNames, Fs, ROOT, View};
use crate::meta::schema::Ino;
use crate::report::{ChangeKind, PathChange};
use crate::store::State;

/// For some inodes, their directories and their names there.
type Names = BTreeMap<Ino, Vec<(Ino, Vec<u8>)>>;

/// What changed from the snapshot `old` to the snapshot `new`, or to the live files. It is in the
/// order of the paths.
pub fn diff(engine: &Engine, old: &str, new: Option<&str>) -> Result<Vec<PathChange>> {
    let fs = engine.fs();
    let old_hold = fs.snapshots().hold(old)?;
    let new_hold = new.map(|name| fs.snapshots().hold(name)).transpose()?;
    let old = View::of(old_hold.id);
    let new = new_hold.as_ref().map_or(View::NEXT_SNAPSHOT, |hold| View::of(hold.id));

    let (mut gone, mut come, mut touched) = (Names::new(), Names::new(), BTreeSet::new());
    each_change(engine, Difference::new(Some(old), new), |change| {
        match change {
            Change::Unlink { directory, entry, .. } => {
                gone.entry(entry.ino).or_default().push((directory, entry.name));
            }
            Change::Link { directory, entry, .. } => {
                come.entry(entry.ino).or_default().push((directory, entry.name));
            }
            Change::Inode { ino, attributes, .. } => {
                let matters = engine.store.view(|state| matters(state, old, ino, attributes))?;
                touched.extend(matters.then_some(ino));
            }
            Change::Xattr { ino, .. } | Change::Data { ino, .. } => _ = touched.insert(ino),
        }
        Ok(())
    })?;

    let mut list = List { fs: &fs, folders: FolderNames::default(), changes: BTreeMap::new() };
    let mut unplaced = BTreeSet::new();
    for ino in BTreeSet::from_iter(gone.keys().chain(come.keys()).chain(&touched).copied()) {
        let [before, after] =
            [old, new].map(|view| engine.store.view(|state| view.inode(state, ino)));
        let (before, after) = (before?, after?);
        let is_same = before
            .zip(after.clone())
            .is_some_and(|(a, b)| (a.btime, a.kind()) == (b.btime, b.kind()));
        let mut from = list.paths(old, gone.remove(&ino))?;
        let mut to = list.paths(new, come.remove(&ino))?;
        let has_new_names_only = !is_same && !to.is_empty();
        while is_same && !from.is_empty() && !to.is_empty() {
            list.rename(from.remove(0), to.remove(0));
        }
        from.into_iter().for_each(|path| list.add(path, ChangeKind::Removed));
        to.into_iter().for_each(|path| list.add(path, ChangeKind::Added));
        if let Some(inode) = after.filter(|_| touched.contains(&ino) && !has_new_names_only) {
            let found = match inode.is_directory() {
                true => fs.paths().of_directory(new.node(ino), &mut list.folders).map(Some),
                false => fs.paths().hinted(new.node(ino), &mut list.folders),
            };
            match unless_gone(found)? {
                Some(Some(path)) => list.add(path, ChangeKind::Modified),
                Some(None) => _ = unplaced.insert(new.node(ino)),
                None => {}
            }
        }
    }
    if !unplaced.is_empty() {
        let add = |_, path| list.add(path, ChangeKind::Modified);
        fs.paths().find_below(new.node(ROOT), b"/".to_vec(), &unplaced, add)?;
    }
    Ok(list.finish())
}

/// Whether more has changed than the times that reads, links and a directory's entries set.
fn matters(state: &State, old: View, ino: Ino, new: Attributes) -> Result<bool> {
    let Some(inode) = old.inode(state, ino)? else { return Ok(true) };
    let before = Attributes::of(state, old.node(ino), &inode)?;
    let mtime = if inode.is_directory() { before.mtime } else { new.mtime };
    Ok(Attributes { atime: before.atime, ctime: before.ctime, mtime, ..new } != before)
}

/// Live files can go while they are being listed.
fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Posix(libc::ENOENT)) => Ok(None),
        result => result.map(Some),
    }
}

struct List<'a> {
    fs: &'a Fs,
    folders: FolderNames,
    /// By path and kind, with the path that a renamed file had.
    changes: BTreeMap<(Vec<u8>, ChangeKind), Option<Vec<u8>>>,
}

impl List<'_> {
    fn paths(&mut self, view: View, names: Option<Vec<(Ino, Vec<u8>)>>) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        for (directory, name) in names.into_iter().flatten() {
            let found = self.fs.paths().of_directory(view.node(directory), &mut self.folders);
            paths.extend(unless_gone(found)?.map(|folder| [&folder[..], b"/", &name].concat()));
        }
        Ok(paths)
    }

    fn add(&mut self, path: Vec<u8>, kind: ChangeKind) {
        self.changes.insert((if path.is_empty() { b"/".to_vec() } else { path }, kind), None);
    }

    fn rename(&mut self, from: Vec<u8>, to: Vec<u8>) {
        if from != to {
            self.changes.insert((to, ChangeKind::Renamed), Some(from));
        }
    }

    /// A file that an editor has replaced with another counts as modified.
    fn finish(self) -> Vec<PathChange> {
        let has = |path: &Vec<u8>, kind| self.changes.contains_key(&(path.clone(), kind));
        let kept = self.changes.iter().filter_map(|((path, kind), from)| {
            let kind = match kind {
                ChangeKind::Added if has(path, ChangeKind::Removed) => ChangeKind::Modified,
                ChangeKind::Removed | ChangeKind::Modified if has(path, ChangeKind::Added) => {
                    return None;
                }
                kind => *kind,
            };
            Some(PathChange::new(kind, path, from.as_deref()))
        });
        kept.collect()
    }
}
