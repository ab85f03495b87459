//! One name that a call is about to change: the checks on it, and the edits of its records.

use super::{FIRST_POSITION, directory};
use crate::error::{Error, Result};
use crate::fs::inodes::{NAME_BYTES, ROOT, changeable, check_live, check_unlocked, refuse};
use crate::fs::marks::{self, Place};
use crate::fs::snapshots;
use crate::meta::schema::{Entry, Ino, Inode, Marks, Name, Time};
use crate::store::State;

/// A name in an existing directory, and the inode that it leads to, if any.
pub(super) struct Binding<'a> {
    pub place: Place,
    /// The directory as it was found.
    holder: Inode,
    name: &'a [u8],
    pub found: Option<(Name, Inode)>,
}

pub(super) fn edit_inode(
    state: &mut State,
    ino: Ino,
    change: impl FnOnce(&mut Inode),
) -> Result<Inode> {
    marks::edit(state, ino, |inode| {
        inode.ctime = Time::now();
        change(inode);
    })
}

impl<'a> Binding<'a> {
    /// A name that is about to be changed.
    pub fn find(state: &State, parent: Ino, name: &'a [u8]) -> Result<Self> {
        check_live(parent)?;
        let holder = directory(state, parent)?;
        if name.len() > NAME_BYTES {
            return refuse(libc::ENAMETOOLONG);
        }
        if snapshots::is_directory_name(state, parent, name)? {
            return refuse(libc::EROFS);
        }
        let with_inode = |name: Name| changeable(state, name.ino).map(|inode| (name, inode));
        let found = state.files().name(parent, name)?.map(with_inode).transpose()?;
        let next_position = FIRST_POSITION.max(holder.last_position + 1);
        let position = found.as_ref().map_or(next_position, |(name, _)| name.position);
        Ok(Binding { place: Place::new(state, parent, &holder, position)?, holder, name, found })
    }

    pub fn vacant(state: &State, parent: Ino, name: &'a [u8]) -> Result<Self> {
        let binding = Binding::find(state, parent, name)?;
        if binding.found.is_some() { refuse(libc::EEXIST) } else { Ok(binding) }
    }

    pub fn occupant(&self) -> Result<(Ino, &Inode)> {
        let (name, inode) = self.found.as_ref().ok_or(Error::Posix(libc::ENOENT))?;
        Ok((name.ino, inode))
    }

    /// Fails if the flags of the directory or of the occupant keep the name as it is.
    pub fn check_unlocked(&self) -> Result<()> {
        match &self.found {
            Some((_, occupant)) => check_unlocked(&self.holder, Marks::CHATTR)
                .and_then(|()| check_unlocked(occupant, Marks::CHATTR)),
            None => check_unlocked(&self.holder, Marks::IMMUTABLE),
        }
    }

    /// Fails if `inode` may not get this name, for which it gives up the one at `from`, if any.
    ///
    /// All that is below a directory would change its project, and a file can count for only one.
    /// So those moves are left to `mv`, which copies when it gets EXDEV.
    pub fn admit(&self, state: &State, inode: &Inode, from: Option<&Binding>) -> Result<()> {
        let (quotas, mut moved) = (state.files().quotas(), inode.clone());
        let project_at =
            |it: &Binding| marks::heritage(state, it.place.directory, &it.holder).project;
        if quotas.limits().is_empty() || from.is_some_and(|it| project_at(it) == project_at(self)) {
            return Ok(());
        }
        from.into_iter().for_each(|from| from.place.leave(&mut moved));
        let is_in_other = moved.marks.project_links > 0
            && ![Ino(0), moved.marks.project].contains(&project_at(self));
        if inode.is_directory() || is_in_other {
            // While the marks are being handed down, they do not tell where a directory is.
            return snapshots::check_marked(state).and_then(|()| refuse(libc::EXDEV));
        }
        self.place.enter(&mut moved);
        quotas.admit(Some(inode), &moved)
    }

    /// Fails unless the occupant may go, by a call that expects a directory or anything else.
    pub fn check_removable(&self, state: &State, expects_directory: bool) -> Result<()> {
        let (ino, occupant) = self.occupant()?;
        match (expects_directory, occupant.is_directory()) {
            (true, false) => refuse(libc::ENOTDIR),
            (false, true) => refuse(libc::EISDIR),
            (true, true) if !state.files().is_empty(ino)? => refuse(libc::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    /// Makes the name lead to `new`, or to nothing. A name that stays keeps its position.
    pub fn set(&self, state: &mut State, new: Option<(Ino, &Inode)>) -> Result<()> {
        let (old, Place { directory, position, .. }) = (self.found.as_ref(), self.place);
        edit_inode(state, directory, |holder| {
            holder.links += u32::from(new.is_some_and(|(_, inode)| inode.is_directory()));
            holder.links -= u32::from(old.is_some_and(|(_, inode)| inode.is_directory()));
            holder.last_position = holder.last_position.max(position);
            holder.mark_modified();
        })?;
        match new {
            Some((ino, inode)) => {
                let entry = Entry { ino, kind: inode.kind(), name: self.name.to_vec() };
                state.files_mut().put_entry(directory, position, &entry)
            }
            None => state.files_mut().delete_entry(directory, position, self.name),
        }
    }

    /// Takes the occupant of `from`, which must then be given another or none.
    pub fn take_occupant(&self, state: &mut State, from: &Binding) -> Result<()> {
        let (ino, inode) = from.occupant()?;
        self.set(state, Some((ino, inode)))?;
        let adopt = |moved: &mut Inode| {
            from.place.leave(moved);
            self.place.enter(moved);
        };
        edit_inode(state, ino, adopt).map(drop)
    }

    /// The occupant, if it is a directory that would have another parent in `target`.
    pub fn directory_leaving_for(&self, target: &Binding) -> Option<Ino> {
        let (ino, occupant) = self.occupant().ok()?;
        (occupant.is_directory() && self.place.directory != target.place.directory).then_some(ino)
    }

    /// Counts the loss of this name. Returns the occupant if it was its last.
    pub fn unlink(&self, state: &mut State) -> Result<Option<Ino>> {
        let Some((Name { ino, .. }, _)) = self.found else { return Ok(None) };
        let unlink = |old: &mut Inode| {
            old.links -= if old.is_directory() { 2 } else { 1 };
            self.place.leave(old);
        };
        let is_orphan = edit_inode(state, ino, unlink)?.links == 0;
        if is_orphan {
            state.files_mut().set_orphan(ino, true);
        }
        Ok(is_orphan.then_some(ino))
    }

    /// Fails if the occupant of `from` would end up inside itself by moving here.
    pub fn check_outside(&self, state: &State, from: &Binding) -> Result<()> {
        let (moved, inode) = from.occupant()?;
        let mut ancestor = self.place.directory;
        while inode.is_directory() && ancestor != ROOT {
            if ancestor == moved {
                return refuse(libc::EINVAL);
            }
            ancestor = state.files().inode(ancestor)?.parent;
        }
        Ok(())
    }
}
