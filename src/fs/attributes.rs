//! Changing an inode's attributes, its size among them.

use super::acl;
use super::inodes::{changeable, check_regular, checked_end};
use super::orphans::Orphans;
use crate::error::Result;
use crate::meta::schema::{Ino, Inode, Time};
use crate::store::State;

#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChange {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The set-id bits to clear.
    pub cleared_bits: u32,
}

impl AttributeChange {
    pub(super) fn apply(&self, state: &mut State, orphans: &Orphans, ino: Ino) -> Result<Inode> {
        let mut file = changeable(state, ino)?;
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
        file.uid = self.uid.unwrap_or(file.uid);
        file.gid = self.gid.unwrap_or(file.gid);
        file.atime = self.atime.unwrap_or(file.atime);
        file.mtime = self.mtime.unwrap_or(file.mtime);
        file.ctime = Time::now();
        state.files_mut().put_inode(ino, &file)?;
        Ok(file)
    }
}
