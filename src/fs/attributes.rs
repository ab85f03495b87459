//! Reading and changing an inode's attributes, its size among them.

use super::data::{check_regular, checked_end};
use super::{Fs, acl, changeable, inode};
use crate::error::Result;
use crate::meta::schema::{Ino, Inode, Time};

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

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.store.view(|state| inode(state, ino))
    }

    /// Works on a full pool, since it takes next to no space.
    pub fn change_attributes(&self, ino: Ino, change: AttributeChange) -> Result<Inode> {
        if let Some(size) = change.size {
            self.orphans.clear_before_growth(ino, size)?;
        }
        self.edit(|state| {
            let mut file = changeable(state, ino)?;
            if change.size.is_none_or(|size| size > file.size) {
                state.check_writable()?;
            }
            if let Some(size) = change.size {
                check_regular(&file)?;
                checked_end(size, 0)?;
                if size < std::mem::replace(&mut file.size, size) {
                    self.orphans.trim(state, ino, &mut file)?;
                }
                file.mark_modified();
            }
            file.mode &= !change.cleared_bits;
            if let Some(permissions) = change.permissions {
                file.mode = file.kind() | permissions & !libc::S_IFMT;
                acl::follow_mode(state, ino, &mut file)?;
            }
            file.uid = change.uid.unwrap_or(file.uid);
            file.gid = change.gid.unwrap_or(file.gid);
            file.atime = change.atime.unwrap_or(file.atime);
            file.mtime = change.mtime.unwrap_or(file.mtime);
            file.ctime = Time::now();
            state.files_mut().put_inode(ino, &file)?;
            Ok(file)
        })
    }
}
