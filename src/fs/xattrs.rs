//! Extended attributes.

use super::{Fs, NAME_BYTES, inode, refuse};
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode, Key, Time, Xattr};
use crate::store::State;

/// With names of any length, this many still fit the kernel's 64 KiB list.
const XATTRS_PER_INODE: u32 = 256;
const VALUE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum XattrMode {
    Set,
    Create,
    Replace,
}

fn key(ino: Ino, name: &[u8]) -> Result<(Ino, Vec<u8>)> {
    match name {
        // An access control list that is stored and not enforced would be a false promise.
        _ if name.starts_with(b"system.") => refuse(libc::EOPNOTSUPP),
        _ if name.is_empty() || name.len() > NAME_BYTES => refuse(libc::ERANGE),
        _ => Ok((ino, name.to_vec())),
    }
}

fn names(state: &State, ino: Ino, holder: &Inode) -> Result<Vec<Vec<u8>>> {
    if holder.xattrs == 0 {
        return Ok(Vec::new());
    }
    let (least, greatest) = Vec::limits();
    let xattrs = state.tables.scan::<Xattr>((ino, least)..=(ino, greatest), false);
    xattrs.map(|xattr| xattr.map(|((_, name), _)| name)).collect()
}

pub(super) fn remove_all(state: &mut State, ino: Ino, holder: &Inode) -> Result<()> {
    for name in names(state, ino, holder)? {
        state.tables.delete::<Xattr>(&(ino, name));
    }
    Ok(())
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let key = key(ino, name)?;
        let found = self.store.view(|state| match inode(state, ino)?.xattrs {
            0 => Ok(None),
            _ => state.tables.get::<Xattr>(&key),
        })?;
        found.map(|Xattr(value)| value).ok_or(Error::Posix(libc::ENODATA))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.store.view(|state| names(state, ino, &inode(state, ino)?))
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        let key = key(ino, name)?;
        self.grow(name.len() + value.len(), 0, |state| {
            let mut holder = inode(state, ino)?;
            match (state.tables.get::<Xattr>(&key)?, mode) {
                _ if value.len() > VALUE_BYTES => return refuse(libc::E2BIG),
                (Some(_), XattrMode::Create) => return refuse(libc::EEXIST),
                (None, XattrMode::Replace) => return refuse(libc::ENODATA),
                (None, _) if holder.xattrs == XATTRS_PER_INODE => return refuse(libc::ENOSPC),
                (None, _) => holder.xattrs += 1,
                (Some(_), _) => {}
            }
            holder.ctime = Time::now();
            state.tables.put(&key, &Xattr(value.to_vec()));
            state.tables.put(&ino, &holder);
            Ok(())
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        let key = key(ino, name)?;
        self.store.update(|state| {
            let holder = inode(state, ino)?;
            if state.tables.get::<Xattr>(&key)?.is_none() {
                return refuse(libc::ENODATA);
            }
            state.tables.delete::<Xattr>(&key);
            state
                .tables
                .put(&ino, &Inode { xattrs: holder.xattrs - 1, ctime: Time::now(), ..holder });
            Ok(())
        })
    }
}
