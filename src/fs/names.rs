//! Directories: making, finding, listing, moving and removing names.
//!
//! An entry is stored twice, by name and by position. Positions only rise and are never reused, so
//! a listing that is under way sees each entry that stays exactly once.

mod binding;

use super::cache::{Cache, Outdated};
use super::inodes::{NAME_BYTES, ROOT, check_live, check_unlocked, inode, refuse};
use super::orphans::Orphans;
use super::{acl, marks, snapshots, updates};
use crate::error::{Error, Result};
use crate::meta::schema::{Entry, Ino, Inode, Marks};
use crate::store::{Claim, State, Store};
use binding::{Binding, edit_inode};

/// `.` and `..` take the positions before this.
pub(super) const FIRST_POSITION: u64 = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct NewInode<'a> {
    /// Type and permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Ignored where the directory has a default access control list.
    pub umask: u32,
    /// For a symbolic link.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// What overlayfs leaves in the place of a name that it moves: a character device 0:0.
#[derive(Clone, Copy, Debug)]
pub struct Whiteout {
    pub uid: u32,
    pub gid: u32,
}

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct EntryName<'a> {
    pub parent: Ino,
    pub name: &'a [u8],
}

/// What is left to do after a rename.
#[derive(Default)]
struct Renamed {
    orphan: Option<Ino>,
    /// The directories whose listings now have another `..`.
    reparented: Vec<Ino>,
}

fn directory(state: &State, ino: Ino) -> Result<Inode> {
    match inode(state, ino)? {
        found if !found.is_directory() => refuse(libc::ENOTDIR),
        found if found.links == 0 => refuse(libc::ENOENT),
        found => Ok(found),
    }
}

/// What a name leads to, in a directory that may be in a snapshot.
pub(super) fn find(state: &State, parent: Ino, name: &[u8]) -> Result<Ino> {
    match name {
        b"." => return Ok(parent),
        b".." => return Ok(directory(state, parent)?.parent),
        _ => directory(state, parent)?,
    };
    match state.files().name(parent, name)? {
        Some(found) => Ok(found.ino),
        None if name.len() > NAME_BYTES => refuse(libc::ENAMETOOLONG),
        None if snapshots::is_directory_name(state, parent, name)? => Ok(Ino::SNAPSHOTS),
        None => refuse(libc::ENOENT),
    }
}

/// Makes an inode in the directory `parent`, with a name if `binding` is one there.
fn make(
    state: &mut State,
    parent: Ino,
    binding: Option<&Binding>,
    new: NewInode,
) -> Result<(Ino, Inode)> {
    let holder = directory(state, parent)?;
    check_unlocked(&holder, Marks::IMMUTABLE)?;
    let mut inode = Inode { rdev: new.rdev, ..Inode::new(new.mode, new.uid, new.gid, parent) };
    if holder.mode & libc::S_ISGID != 0 {
        inode.gid = holder.gid;
        inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
    }
    let is_link = inode.kind() == libc::S_IFLNK;
    let default_acl = if is_link { None } else { acl::default_list(state, parent, &holder)? };
    inode.mode &= if default_acl.is_some() { !0 } else { !(new.umask & 0o777) };
    inode.size = if is_link { new.target.len() as u64 } else { inode.size };
    match binding {
        Some(binding) => binding.place.enter(&mut inode),
        None => {
            (inode.links, inode.marks.project) =
                (0, marks::heritage(state, parent, &holder).project)
        }
    }
    // A whiteout comes in the middle of a rename, which has checked the quotas for it.
    if binding.is_none_or(|it| it.found.is_none()) {
        state.files().quotas().admit(None, &inode)?;
    }
    let ino = state.files().next_ino()?;
    state.files_mut().add_inode(ino, &inode)?;
    if is_link {
        state.files_mut().put_target(ino, Some(new.target))?;
    }
    if let Some(list) = default_acl {
        acl::inherit(state, list, ino, &mut inode)?;
    }
    match binding {
        Some(binding) => binding.set(state, Some((ino, &inode)))?,
        None => state.files_mut().set_orphan(ino, true),
    }
    Ok((ino, inode))
}

/// The calls on directories and the names in them.
pub struct Names<'a> {
    pub(super) store: &'a Store,
    pub(super) orphans: &'a Orphans,
    pub(super) cache: Option<&'a dyn Cache>,
}

impl Names<'_> {
    /// Hands out a reference. `.` leads to any inode that has a name, as an NFS server needs it to.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        self.store.view(|state| {
            let ino = find(state, parent, name)?;
            let found = inode(state, ino)?;
            if found.links == 0 {
                return refuse(libc::ENOENT);
            }
            self.orphans.refer(ino);
            Ok((ino, found))
        })
    }

    /// Makes an inode of any kind, without a name if none is given, and hands out a reference.
    pub fn create(&self, parent: Ino, name: Option<&[u8]>, new: NewInode) -> Result<(Ino, Inode)> {
        check_live(parent)?;
        updates::grow(
            self.store,
            Claim::Data(0),
            2 * name.map_or(0, <[u8]>::len) + new.target.len(),
            |state| {
                let binding = name.map(|name| Binding::vacant(state, parent, name)).transpose()?;
                make(state, parent, binding.as_ref(), new)
                    .inspect(|(ino, _)| self.orphans.refer(*ino))
            },
        )
    }

    /// Gives an inode another name, and hands out a reference.
    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        updates::grow(self.store, Claim::Data(0), 2 * name.len(), |state| {
            let (binding, linked) = (Binding::vacant(state, parent, name)?, inode(state, ino)?);
            match linked.links {
                _ if !ino.is_live() => return refuse(libc::EXDEV),
                _ if linked.is_directory() => return refuse(libc::EPERM),
                u32::MAX => return refuse(libc::EMLINK),
                _ => check_unlocked(&linked, Marks::CHATTR)?,
            }
            binding.check_unlocked().and_then(|()| binding.admit(state, &linked, None))?;
            if linked.links == 0 {
                self.orphans.adopt(state, ino);
            }
            binding.set(state, Some((ino, &linked)))?;
            self.orphans.refer(ino);
            let link = |linked: &mut Inode| {
                linked.links += 1;
                binding.place.enter(linked);
            };
            Ok((ino, edit_inode(state, ino, link)?))
        })
    }

    /// Works on a pool that is full, or has too few disks for new data.
    pub fn remove(&self, parent: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let _call = self.store.activity.begin_call();
        let orphan = updates::edit(self.store, |state| {
            let binding = Binding::find(state, parent, name)?;
            binding.occupant().and_then(|_| binding.check_unlocked())?;
            binding.check_removable(state, is_directory)?;
            binding.set(state, None)?;
            binding.unlink(state)
        })?;
        orphan.map_or(Ok(()), |ino| self.orphans.discard(ino))
    }

    pub fn rename(
        &self,
        from: EntryName,
        to: EntryName,
        mode: RenameMode,
        whiteout: Option<Whiteout>,
    ) -> Result<()> {
        let added_bytes = 2 * to.name.len().saturating_sub(from.name.len());
        let rename = |state: &mut State| {
            state.check_writable()?;
            let (from, to) = (
                Binding::find(state, from.parent, from.name)?,
                Binding::find(state, to.parent, to.name)?,
            );
            let (ino, moved) = from.occupant()?;
            match &to.found {
                Some(_) if mode == RenameMode::NoReplace => return refuse(libc::EEXIST),
                Some((same, _)) if same.ino == ino => return Ok(Renamed::default()),
                _ => to.check_outside(state, &from)?,
            }
            from.check_unlocked().and_then(|()| to.check_unlocked())?;
            to.admit(state, moved, Some(&from))?;
            let mut reparented = Vec::from_iter(from.directory_leaving_for(&to));
            if mode == RenameMode::Exchange {
                reparented.extend(to.directory_leaving_for(&from));
                from.check_outside(state, &to)?;
                from.admit(state, to.occupant()?.1, Some(&to))?;
                to.take_occupant(state, &from)?;
                return from
                    .take_occupant(state, &to)
                    .map(|()| Renamed { orphan: None, reparented });
            }
            if to.found.is_some() {
                to.check_removable(state, moved.is_directory())?;
            }
            if let Some(Whiteout { uid, gid }) = whiteout {
                let mut inode = Inode::new(libc::S_IFCHR, uid, gid, ROOT);
                from.place.enter(&mut inode);
                state.files().quotas().admit(None, &inode)?;
            }
            to.take_occupant(state, &from)?;
            match whiteout {
                None => from.set(state, None)?,
                Some(Whiteout { uid, gid }) => {
                    let new = NewInode { mode: libc::S_IFCHR, uid, gid, ..NewInode::default() };
                    make(state, from.place.directory, Some(&from), new)?;
                }
            }
            Ok(Renamed { orphan: to.unlink(state)?, reparented })
        };
        let _call = self.store.activity.begin_call();
        let Renamed { orphan, reparented } = match added_bytes {
            _ if whiteout.is_some() => {
                updates::grow(self.store, Claim::Data(0), 2 * to.name.len(), rename)?
            }
            0 => updates::edit(self.store, rename)?,
            _ => updates::grow(self.store, Claim::Edit, added_bytes, rename)?,
        };
        if let Some(cache) = self.cache {
            reparented.into_iter().for_each(|directory| cache.forget(&Outdated::whole(directory)));
        }
        orphan.map_or(Ok(()), |ino| self.orphans.discard(ino))
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.store.view(|state| state.files().target(ino))?.ok_or(Error::Posix(libc::EINVAL))
    }

    /// No entry that the directory has now comes after this position.
    pub fn last_position(&self, ino: Ino) -> Result<u64> {
        Ok(self.store.view(|state| inode(state, ino))?.last_position.max(FIRST_POSITION - 1))
    }

    /// Offers `take` the entries after position `after`, `.` and `..` first, until it declines one.
    pub fn list(
        &self,
        ino: Ino,
        after: u64,
        mut take: impl FnMut(u64, &Entry) -> bool,
    ) -> Result<()> {
        self.visit_entries(ino, after, |_, position, entry| Ok(take(position, entry)))
    }

    /// Like `list`, with attributes. Each entry taken, except `.` and `..`, hands out a reference.
    pub fn list_with_attributes(
        &self,
        ino: Ino,
        after: u64,
        mut take: impl FnMut(u64, &Entry, &Inode) -> bool,
    ) -> Result<()> {
        self.visit_entries(ino, after, |state, position, entry| {
            let is_taken = take(position, entry, &state.files().inode(entry.ino)?);
            if is_taken && position >= FIRST_POSITION {
                self.orphans.refer(entry.ino);
            }
            Ok(is_taken)
        })
    }

    fn visit_entries(
        &self,
        ino: Ino,
        after: u64,
        mut visit: impl FnMut(&State, u64, &Entry) -> Result<bool>,
    ) -> Result<()> {
        self.store.view(|state| {
            let dot = |ino, name: &str| Entry { ino, kind: libc::S_IFDIR, name: name.into() };
            let holder = directory(state, ino)?;
            let dots = [(1, dot(ino, ".")), (2, dot(holder.parent, ".."))];
            let dots = dots.into_iter().filter(|(position, _)| *position > after).map(Ok);
            for found in dots
                .chain(state.files().entries(ino, after.saturating_add(1)..=holder.last_position))
            {
                let (position, entry) = found?;
                if !visit(state, position, &entry)? {
                    break;
                }
            }
            Ok(())
        })
    }
}
