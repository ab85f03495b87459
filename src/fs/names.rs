//! Directories: making, finding, listing, moving and removing names.
//!
//! An entry is stored twice, by name and by position. Positions only rise and are never reused, so
//! a listing that is under way sees each entry that stays exactly once.

use super::cache::{Cache, Outdated};
use super::inodes::{NAME_BYTES, ROOT, changeable, check_live, inode, refuse};
use super::orphans::Orphans;
use super::{acl, snapshots, updates};
use crate::error::{Error, Result};
use crate::meta::schema::{Entry, Ino, Inode, Name, Time};
use crate::store::{Claim, State, Store};

/// `.` and `..` take the positions before this.
const FIRST_POSITION: u64 = 3;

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

/// A name in an existing directory, and the inode that it leads to, if any.
struct Binding<'a> {
    directory: Ino,
    name: &'a [u8],
    found: Option<(Name, Inode)>,
}

fn directory(state: &State, ino: Ino) -> Result<Inode> {
    match inode(state, ino)? {
        found if !found.is_directory() => refuse(libc::ENOTDIR),
        found if found.links == 0 => refuse(libc::ENOENT),
        found => Ok(found),
    }
}

fn edit_inode(state: &mut State, ino: Ino, change: impl FnOnce(&mut Inode)) -> Result<Inode> {
    let mut inode = state.files().inode(ino)?;
    inode.ctime = Time::now();
    change(&mut inode);
    state.files_mut().put_inode(ino, &inode).map(|()| inode)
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
    let mut inode = Inode { rdev: new.rdev, ..Inode::new(new.mode, new.uid, new.gid, parent) };
    if holder.mode & libc::S_ISGID != 0 {
        inode.gid = holder.gid;
        inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
    }
    let is_link = inode.kind() == libc::S_IFLNK;
    let default_acl = if is_link { None } else { acl::default_list(state, parent, &holder)? };
    inode.mode &= if default_acl.is_some() { !0 } else { !(new.umask & 0o777) };
    inode.size = if is_link { new.target.len() as u64 } else { inode.size };
    inode.links = if binding.is_some() { inode.links } else { 0 };
    let ino = state.files_mut().add_inode(&inode)?;
    if is_link {
        state.files_mut().put_target(ino, new.target)?;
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

impl<'a> Binding<'a> {
    /// A name that is about to be changed.
    fn find(state: &State, parent: Ino, name: &'a [u8]) -> Result<Self> {
        check_live(parent)?;
        directory(state, parent)?;
        if name.len() > NAME_BYTES {
            return refuse(libc::ENAMETOOLONG);
        }
        if snapshots::is_directory_name(state, parent, name)? {
            return refuse(libc::EROFS);
        }
        let with_inode = |name: Name| changeable(state, name.ino).map(|inode| (name, inode));
        let found = state.files().name(parent, name)?.map(with_inode).transpose()?;
        Ok(Binding { directory: parent, name, found })
    }

    fn vacant(state: &State, parent: Ino, name: &'a [u8]) -> Result<Self> {
        let binding = Binding::find(state, parent, name)?;
        if binding.found.is_some() { refuse(libc::EEXIST) } else { Ok(binding) }
    }

    fn occupant(&self) -> Result<(Ino, &Inode)> {
        let (name, inode) = self.found.as_ref().ok_or(Error::Posix(libc::ENOENT))?;
        Ok((name.ino, inode))
    }

    /// Fails unless the occupant may go, by a call that expects a directory or anything else.
    fn check_removable(&self, state: &State, expects_directory: bool) -> Result<()> {
        let (ino, occupant) = self.occupant()?;
        match (expects_directory, occupant.is_directory()) {
            (true, false) => refuse(libc::ENOTDIR),
            (false, true) => refuse(libc::EISDIR),
            (true, true)
                if state.files().entries(ino, 0..=u64::MAX).next().transpose()?.is_some() =>
            {
                refuse(libc::ENOTEMPTY)
            }
            _ => Ok(()),
        }
    }

    /// Makes the name lead to `new`, or to nothing. A name that stays keeps its position.
    fn set(&self, state: &mut State, new: Option<(Ino, &Inode)>) -> Result<()> {
        let old = self.found.as_ref();
        let holder = edit_inode(state, self.directory, |holder| {
            holder.links += u32::from(new.is_some_and(|(_, inode)| inode.is_directory()));
            holder.links -= u32::from(old.is_some_and(|(_, inode)| inode.is_directory()));
            if old.is_none() {
                holder.last_position = FIRST_POSITION.max(holder.last_position + 1);
            }
            holder.mark_modified();
        })?;
        let position = old.map_or(holder.last_position, |(name, _)| name.position);
        match new {
            Some((ino, inode)) => {
                let entry = Entry { ino, kind: inode.kind(), name: self.name.to_vec() };
                state.files_mut().put_entry(self.directory, position, &entry)
            }
            None => state.files_mut().delete_entry(self.directory, position, self.name),
        }
    }

    /// Takes the occupant of `from`, which must then be given another or none.
    fn take_occupant(&self, state: &mut State, from: &Binding) -> Result<()> {
        let (ino, inode) = from.occupant()?;
        self.set(state, Some((ino, inode)))?;
        let adopt = |moved: &mut Inode| {
            if moved.is_directory() {
                moved.parent = self.directory;
            }
        };
        edit_inode(state, ino, adopt).map(drop)
    }

    /// The occupant, if it is a directory that would have another parent in `target`.
    fn directory_leaving_for(&self, target: &Binding) -> Option<Ino> {
        let (ino, occupant) = self.occupant().ok()?;
        (occupant.is_directory() && self.directory != target.directory).then_some(ino)
    }

    /// Counts the loss of this name. Returns the occupant if it was its last.
    fn unlink(&self, state: &mut State) -> Result<Option<Ino>> {
        let Some((Name { ino, .. }, _)) = self.found else { return Ok(None) };
        let unlink = |old: &mut Inode| old.links -= if old.is_directory() { 2 } else { 1 };
        let is_orphan = edit_inode(state, ino, unlink)?.links == 0;
        if is_orphan {
            state.files_mut().set_orphan(ino, true);
        }
        Ok(is_orphan.then_some(ino))
    }

    /// Fails if the occupant of `from` would end up inside itself by moving here.
    fn check_outside(&self, state: &State, from: &Binding) -> Result<()> {
        let (moved, inode) = from.occupant()?;
        let mut ancestor = self.directory;
        while inode.is_directory() && ancestor != ROOT {
            if ancestor == moved {
                return refuse(libc::EINVAL);
            }
            ancestor = state.files().inode(ancestor)?.parent;
        }
        Ok(())
    }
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
                0 => self.orphans.adopt(state, ino),
                _ => {}
            }
            binding.set(state, Some((ino, &linked)))?;
            self.orphans.refer(ino);
            Ok((ino, edit_inode(state, ino, |linked| linked.links += 1)?))
        })
    }

    /// Works on a pool that is full, or has too few disks for new data.
    pub fn remove(&self, parent: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let _call = self.store.activity.begin_call();
        let orphan = updates::edit(self.store, |state| {
            let binding = Binding::find(state, parent, name)?;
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
            let mut reparented = Vec::from_iter(from.directory_leaving_for(&to));
            if mode == RenameMode::Exchange {
                reparented.extend(to.directory_leaving_for(&from));
                from.check_outside(state, &to)?;
                to.take_occupant(state, &from)?;
                return from
                    .take_occupant(state, &to)
                    .map(|()| Renamed { orphan: None, reparented });
            }
            if to.found.is_some() {
                to.check_removable(state, moved.is_directory())?;
            }
            to.take_occupant(state, &from)?;
            match whiteout {
                None => from.set(state, None)?,
                Some(Whiteout { uid, gid }) => {
                    let new = NewInode { mode: libc::S_IFCHR, uid, gid, ..NewInode::default() };
                    make(state, from.directory, Some(&from), new)?;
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
