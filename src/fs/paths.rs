//! Between paths and inodes, for commands that do not come through the kernel.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::inodes::{ROOT, inode, refuse};
use super::{names, snapshots};
use crate::error::{Error, Result};
use crate::meta::schema::{Entry, Ino};
use crate::store::Store;

/// Entries that a search reads while it holds the state.
const ENTRIES_PER_STEP: usize = 256;

pub struct Paths<'a> {
    pub(super) store: &'a Store,
}

impl Paths<'_> {
    /// The inode at a path below the root. Symbolic links are not followed.
    pub fn resolve(&self, path: &Path) -> Result<Ino> {
        self.store.view(|state| {
            path.components().try_fold(ROOT, |ino, component| match component {
                _ if !inode(state, ino)?.is_directory() => refuse(libc::ENOTDIR),
                Component::Normal(name) => names::find(state, ino, name.as_bytes()),
                Component::ParentDir => Ok(inode(state, ino)?.parent),
                _ => Ok(ino),
            })
        })
    }

    /// Tells `visit` every path of each of `inos`, by searching the whole tree, and that of each
    /// snapshot which has one of them.
    pub fn find_all(
        &self,
        inos: &BTreeSet<Ino>,
        mut visit: impl FnMut(Ino, Vec<u8>),
    ) -> Result<()> {
        let mut roots = self.store.view(snapshots::roots)?;
        roots.push((ROOT, Vec::new()));
        for (root, path) in roots {
            if inos.range(root..).next().is_some_and(|it| it.snapshot() == root.snapshot()) {
                self.find_below(root, path, inos, &mut visit)?;
            }
        }
        Ok(())
    }

    /// Like `find_all`, for one tree. Each path starts with `prefix`.
    pub fn find_below(
        &self,
        root: Ino,
        prefix: Vec<u8>,
        inos: &BTreeSet<Ino>,
        mut visit: impl FnMut(Ino, Vec<u8>),
    ) -> Result<()> {
        let mut pending = vec![(root, prefix)];
        while let Some((directory, prefix)) = pending.pop() {
            self.each_entry(directory, |entry| {
                if entry.kind == libc::S_IFDIR {
                    pending.push((entry.ino, [&prefix[..], &entry.name, b"/"].concat()));
                } else if inos.contains(&entry.ino) {
                    visit(entry.ino, [&prefix[..], &entry.name].concat());
                }
            })?;
        }
        Ok(())
    }

    fn each_entry(&self, directory: Ino, mut visit: impl FnMut(Entry)) -> Result<()> {
        let mut next = Some(0);
        while let Some(first) = next {
            let found: Vec<_> = self.store.view(|state| {
                state.files().entries(directory, first..=u64::MAX).take(ENTRIES_PER_STEP).collect()
            })?;
            next = found.get(ENTRIES_PER_STEP - 1).map(|(position, _)| position + 1);
            found.into_iter().for_each(|(_, entry)| visit(entry));
        }
        Ok(())
    }

    /// The path of a directory from the root of its tree, with a slash before each name. A directory
    /// knows its parent and not its name, so `known` keeps the names that have been searched for.
    pub fn of_directory(&self, mut ino: Ino, known: &mut FolderNames) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        while ino.live() != ROOT {
            if !known.0.contains_key(&ino) {
                let parent = self.store.view(|state| inode(state, ino))?.parent;
                self.each_entry(parent, |entry| {
                    if entry.kind == libc::S_IFDIR {
                        known.0.insert(entry.ino, (parent, entry.name));
                    }
                })?;
            }
            // Folders that move meanwhile can make the names form a circle.
            let found = known.0.get(&ino).filter(|_| names.len() <= known.0.len());
            let (parent, name) = found.ok_or(Error::Posix(libc::ENOENT))?;
            names.push([b"/", &name[..]].concat());
            ino = *parent;
        }
        Ok(names.into_iter().rev().flatten().collect())
    }

    /// The only path of a file, if its inode's hint is right. Otherwise it takes a search.
    pub fn hinted(&self, ino: Ino, known: &mut FolderNames) -> Result<Option<Vec<u8>>> {
        let found = self.store.view(|state| {
            let file = inode(state, ino)?;
            let entry = state.files().entry(file.parent, file.last_position)?;
            Ok(entry.filter(|it| it.ino == ino && file.links == 1).map(|it| (file.parent, it.name)))
        })?;
        let Some((directory, name)) = found else { return Ok(None) };
        Ok(Some([&self.of_directory(directory, known)?[..], b"/", &name].concat()))
    }
}

/// The parent and the name of some directories.
#[derive(Default)]
pub struct FolderNames(HashMap<Ino, (Ino, Vec<u8>)>);
