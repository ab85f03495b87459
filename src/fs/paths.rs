//! Between paths and inodes, for commands that do not come through the kernel.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::inodes::{ROOT, inode, refuse};
use super::{names, snapshots};
use crate::error::Result;
use crate::meta::schema::Ino;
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
        // Each directory that is still to be read: its path, and how far it has been read.
        let mut roots = self.store.view(snapshots::roots)?;
        roots.push((ROOT, Vec::new()));
        let has_some = |root: &Ino| {
            inos.range(root..).next().is_some_and(|it| it.snapshot() == root.snapshot())
        };
        let roots = roots.into_iter().filter(|(root, _)| has_some(root));
        let mut pending = Vec::from_iter(roots.map(|(root, path)| (root, path, 0)));
        while let Some((directory, prefix, after)) = pending.pop() {
            let found: Vec<_> = self.store.view(|state| {
                state
                    .files()
                    .entries(directory, after + 1..=u64::MAX)
                    .take(ENTRIES_PER_STEP)
                    .collect()
            })?;
            pending
                .extend(found.last().map(|(position, _)| (directory, prefix.clone(), *position)));
            for (_, entry) in found {
                if entry.kind == libc::S_IFDIR {
                    pending.push((entry.ino, [&prefix[..], &entry.name, b"/"].concat(), 0));
                } else if inos.contains(&entry.ino) {
                    visit(entry.ino, [&prefix[..], &entry.name].concat());
                }
            }
        }
        Ok(())
    }
}
