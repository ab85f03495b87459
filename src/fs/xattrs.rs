//! Extended attributes.

use super::acl::{self, Acl};
use super::inodes::{NAME_BYTES, changeable, check_unlocked, inode, refuse, store_xattr};
use super::updates;
use crate::error::Result;
use crate::meta::schema::{Ino, Inode, Marks, Time};
use crate::store::{ACL_NAMES, Claim, State, Store};

/// With names of any length, this many still fit the kernel's 64 KiB list.
pub(super) const XATTRS_PER_INODE: u32 = 256;
pub(super) const VALUE_BYTES: usize = 64 << 10;
/// The kernel has no rule on who may set a name outside these, and on a link lets anyone.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum XattrMode {
    Set,
    Create,
    Replace,
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.is_empty() || name.len() > NAME_BYTES => refuse(libc::ERANGE),
        _ if NAMESPACES.contains(&name) => refuse(libc::EINVAL),
        _ if NAMESPACES.iter().any(|it| name.starts_with(it)) || ACL_NAMES.contains(&name) => {
            Ok(())
        }
        _ => refuse(libc::EOPNOTSUPP),
    }
}

/// The error for an attribute that is not there. One that an earlier release stored under a name
/// that can no longer be set can still be read and removed.
fn absent<T>(name: &[u8]) -> Result<T> {
    check_name(name).and(refuse(libc::ENODATA))
}

/// The calls on extended attributes.
pub struct Xattrs<'a> {
    pub(super) store: &'a Store,
}

impl Xattrs<'_> {
    pub fn has_acls(&self) -> Result<bool> {
        self.store.view(|state| state.files().has_acls())
    }

    pub fn get(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let found = self.store.view(|state| match inode(state, ino)?.xattrs {
            0 => Ok(None),
            _ => state.files().xattr(ino, name),
        })?;
        found.map_or_else(|| absent(name), Ok)
    }

    pub fn names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.store.view(|state| state.files().xattr_names(ino, &inode(state, ino)?))
    }

    /// An access control list changes the mode too, and clears the set-group-id bit unless
    /// `keeps_group_bit` says otherwise of the inode.
    pub fn set(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        keeps_group_bit: impl Fn(&Inode) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        let list = ACL_NAMES.contains(&name).then(|| Acl::parse(value.to_vec())).transpose()?;
        let change = |state: &mut State| {
            let mut holder = changeable(state, ino)?;
            check_unlocked(&holder, Marks::CHATTR)?;
            let (old_value, old_mode) = (state.files().xattr(ino, name)?, holder.mode);
            match (&old_value, mode) {
                _ if value.len() > VALUE_BYTES => return refuse(libc::E2BIG),
                _ if value.len() > state.most_value_bytes() => return refuse(libc::ENOSPC),
                (Some(_), XattrMode::Create) => return refuse(libc::EEXIST),
                (None, XattrMode::Replace) => return refuse(libc::ENODATA),
                (None, _) if holder.xattrs >= XATTRS_PER_INODE => return refuse(libc::ENOSPC),
                _ => {}
            }
            match list.as_ref().filter(|_| name == acl::ACCESS) {
                Some(list) => {
                    if holder.mode & libc::S_ISGID != 0 && !keeps_group_bit(&holder) {
                        holder.mode &= !libc::S_ISGID;
                    }
                    list.apply(state, ino, &mut holder)?;
                }
                None => store_xattr(state, ino, &mut holder, name, Some(value))?,
            }
            // As on ext4, setting what is already there leaves the time of the last change alone.
            if holder.mode == old_mode && state.files().xattr(ino, name)? == old_value {
                return Ok(());
            }
            holder.ctime = Time::now();
            state.files_mut().put_inode(ino, &holder)
        };
        updates::grow(self.store, Claim::Data(0), name.len() + value.len(), change)
    }

    pub fn remove(&self, ino: Ino, name: &[u8]) -> Result<()> {
        updates::edit(self.store, |state| {
            let mut holder = changeable(state, ino)?;
            check_unlocked(&holder, Marks::CHATTR)?;
            match state.files().xattr(ino, name)? {
                None if ACL_NAMES.contains(&name) => return Ok(()),
                None => return absent(name),
                Some(_) => store_xattr(state, ino, &mut holder, name, None)?,
            }
            holder.ctime = Time::now();
            state.files_mut().put_inode(ino, &holder)
        })
    }
}
