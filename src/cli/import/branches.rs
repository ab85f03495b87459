//! The directories to import, and what in them must never move.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::path::{Path, PathBuf};

use rustix::fs::StatVfsMountFlags;

use super::node::{FileId, Node, id_of};
use crate::pool::mounts::{self, Filesystem};
use crate::pool::paths::{self, shown};
use crate::pool::{Context, Result};

/// A union hides which drive a file is on, and may show the pool's own files.
const UNIONS: [&str; 5] =
    ["fuse.mergerfs", "fuse.mhddfs", "fuse.unionfs", "fuse.unionfs-fuse", "aufs"];
/// A folder is known by its files, since it may be seen under any path.
const OWN_FILES: [(&str, &str); 2] =
    [("ebbfs.label", "a disk of a pool"), ("ebbfs.toml", "a pool directory")];

pub struct Branch {
    pub path: PathBuf,
    pub root: Node,
    pub about: Metadata,
    /// "major:minor", which all subvolumes of a filesystem share.
    pub device: Option<String>,
}

pub struct Branches {
    /// In the order given. Of two files with one name, the earlier branch's is imported.
    pub list: Vec<Branch>,
    mount_points: BTreeSet<PathBuf>,
    excluded: Vec<PathBuf>,
    key_file: Option<FileId>,
}

/// What `folder` is to ebbfs, if anything.
fn own_kind(folder: &Path) -> Option<&'static str> {
    let found = OWN_FILES.iter().find(|(name, _)| folder.join(name).symlink_metadata().is_ok());
    found.map(|(_, kind)| *kind)
}

impl Branch {
    fn open(typed: &Path, pool_dir: &Path) -> Result<Branch> {
        let path = paths::resolve_local(typed)?;
        let refuse = |cause: String| Err(format!("cannot import {}: {cause}", shown(&path)).into());
        let root = Node::folder(&path).cannot("import", &path)?;
        let filesystem = mounts::holding(&path);
        if let Some(Filesystem { mount, kind }) = &filesystem {
            if UNIONS.contains(&kind.as_str()) {
                return refuse(format!("it is on a union ({kind}); name its branches instead"));
            } else if kind == mounts::KIND && mount.pool_dir == pool_dir {
                return refuse("it is in the pool already; use `mv` within a pool".into());
            }
        }
        if let Some((folder, kind)) = path.ancestors().find_map(|it| Some((it, own_kind(it)?))) {
            let folder = shown(folder);
            return refuse(format!("{folder} is {kind}; name a directory with files of your own"));
        }
        let flags = rustix::fs::fstatvfs(&root.0).cannot("measure", &path)?.f_flag;
        if flags.contains(StatVfsMountFlags::RDONLY) {
            return refuse("it is mounted read-only; remount it, or copy it with `rsync`".into());
        }
        let about = root.about().cannot("import", &path)?;
        Ok(Branch { path, root, about, device: filesystem.map(|it| it.mount.device) })
    }
}

impl Branches {
    /// `excluded` are paths below each directory.
    pub fn open(
        dirs: &[PathBuf],
        pool_dir: &Path,
        excluded: Vec<PathBuf>,
        key_file: Option<&Path>,
    ) -> Result<Branches> {
        let list = dirs.iter().map(|dir| Branch::open(dir, pool_dir));
        let list = list.collect::<Result<Vec<_>>>()?;
        for (at, one) in list.iter().enumerate() {
            for other in &list[..at] {
                let holds = |outer: &Branch, inner: &Branch| {
                    inner.path.starts_with(&outer.path) && inner.device == outer.device
                };
                if id_of(&one.about) == id_of(&other.about)
                    || holds(one, other)
                    || holds(other, one)
                {
                    let (one, other) = (shown(&one.path), shown(&other.path));
                    return Err(format!(
                        "{other} and {one} are the same directory, or one holds the other; name \
                         only one of them"
                    )
                    .into());
                }
            }
        }
        let mount_points = mounts::table().into_iter().map(|it| it.mount.point).collect();
        let key_file = key_file.and_then(|it| it.metadata().ok()).as_ref().map(id_of);
        Ok(Branches { list, mount_points, excluded, key_file })
    }

    /// Why `path`, below the branch of that number, is no part of the import.
    pub fn reason_to_skip(&self, branch: usize, path: &Path, about: &Metadata) -> Option<String> {
        let Branch { path: root, about: root_about, .. } = &self.list[branch];
        let (full, id) = (root.join(path), id_of(about));
        let kind = if self.excluded.iter().any(|it| it == path) {
            "excluded"
        } else if self.mount_points.contains(&full) || about.is_dir() && id.0 != id_of(root_about).0
        {
            "another filesystem"
        } else if self.key_file == Some(id) {
            "the pool's key file"
        } else if !about.is_dir() {
            return None;
        } else if self.list.iter().any(|other| id_of(&other.about) == id) {
            "imported under its own name"
        } else if path == Path::new("lost+found") && self.mount_points.contains(root) {
            "kept for fsck"
        } else {
            own_kind(&full)?
        };
        Some(format!("it is {kind}"))
    }
}
