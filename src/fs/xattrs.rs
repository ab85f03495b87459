//! Extended attributes.

use super::{Fs, NAME_BYTES, inode, refuse};
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode, Time};
use crate::store::Claim;

/// With names of any length, this many still fit the kernel's 64 KiB list.
const XATTRS_PER_INODE: u32 = 256;
const VALUE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum XattrMode {
    Set,
    Create,
    Replace,
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        // An access control list that is stored and not enforced would be a false promise.
        _ if name.starts_with(b"system.") => refuse(libc::EOPNOTSUPP),
        _ if name.is_empty() || name.len() > NAME_BYTES => refuse(libc::ERANGE),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let found = self.store.view(|state| match inode(state, ino)?.xattrs {
            0 => Ok(None),
            _ => state.files().xattr(ino, name),
        })?;
        found.ok_or(Error::Posix(libc::ENODATA))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.store.view(|state| state.files().xattr_names(ino, &inode(state, ino)?))
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        check_name(name)?;
        self.grow(Claim::Data(0), name.len() + value.len(), |state| {
            let mut holder = inode(state, ino)?;
            match (state.files().xattr(ino, name)?, mode) {
                _ if value.len() > VALUE_BYTES => return refuse(libc::E2BIG),
                (Some(_), XattrMode::Create) => return refuse(libc::EEXIST),
                (None, XattrMode::Replace) => return refuse(libc::ENODATA),
                (None, _) if holder.xattrs == XATTRS_PER_INODE => return refuse(libc::ENOSPC),
                (None, _) => holder.xattrs += 1,
                (Some(_), _) => {}
            }
            holder.ctime = Time::now();
            state.files_mut().put_xattr(ino, name, Some(value));
            state.files_mut().put_inode(ino, &holder);
            Ok(())
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.store.update(|state| {
            let holder = inode(state, ino)?;
            if state.files().xattr(ino, name)?.is_none() {
                return refuse(libc::ENODATA);
            }
            state.files_mut().put_xattr(ino, name, None);
            let holder = Inode { xattrs: holder.xattrs - 1, ctime: Time::now(), ..holder };
            state.files_mut().put_inode(ino, &holder);
            Ok(())
        })
    }
}
