//! Changing an inode's attributes, its size among them.

use super::acl;
use super::inodes::{changeable, check_regular, check_unlocked, checked_end};
use super::orphans::Orphans;
use crate::error::Result;
use crate::meta::schema::{Ino, Inode, Marks, Time};
use crate::store::State;

#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChange {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The caller chose the times, and did not ask for the present.
    pub has_chosen_times: bool,
    /// The set-id bits to clear.
    pub cleared_bits: u32,
}

impl AttributeChange {
    pub(super) fn apply(&self, state: &mut State, orphans: &Orphans, ino: Ino) -> Result<Inode> {
        let mut file = changeable(state, ino)?;
        let only_touches = !self.has_chosen_times
            && self.size.is_none()
            && [self.permissions, self.uid, self.gid] == [None; 3];
        check_unlocked(&file, if only_touches { Marks::IMMUTABLE } else { Marks::CHATTR })?;
        let (uid, gid) = (self.uid.unwrap_or(file.uid), self.gid.unwrap_or(file.gid));
        state.files().quotas().admit(Some(&file), &Inode { uid, gid, ..file.clone() })?;
        if self.size.is_none_or(|size| size > file.size) {
            state.check_writable()?;
        }
        if let Some(size) = self.size {
            check_regular(&file)?;
            checked_end(size, 0)?;
            if size < std::mem::replace(&mut file.size, size) {
                orphans.trim(state, ino, &mut file)?;
            }
            file.mark_modified();
        }
        file.mode &= !self.cleared_bits;
        if let Some(permissions) = self.permissions {
            file.mode = file.kind() | permissions & !libc::S_IFMT;
            acl::follow_mode(state, ino, &mut file)?;
        }
        (file.uid, file.gid) = (uid, gid);
        file.atime = self.atime.unwrap_or(file.atime);
        file.mtime = self.mtime.unwrap_or(file.mtime);
        file.ctime = Time::now();
        state.files_mut().put_inode(ino, &file)?;
        Ok(file)
    }
}

/// Gives an inode exactly these of the flags that `chattr` sets.
pub(super) fn set_flags(state: &mut State, ino: Ino, flags: u8) -> Result<()> {
    let mut inode = changeable(state, ino)?;
    inode.marks.flags = inode.marks.flags & !Marks::CHATTR | flags & Marks::CHATTR;
    inode.ctime = Time::now();
    state.files_mut().put_inode(ino, &inode)
}
