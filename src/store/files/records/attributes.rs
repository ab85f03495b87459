//! The records of extended attributes and access control lists.

use super::Files;
use crate::error::Result;
use crate::meta::schema::{Acl, Ino, Inode, Kept, Key, NamedXattr, Record, Xattr};

/// The attributes that are access control lists. They have a record of their own, so that a release
/// which would ignore them cannot open the pool.
pub const ACL_NAMES: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];

fn acl_key(ino: Ino, name: &[u8]) -> Option<(Ino, u64)> {
    ACL_NAMES.iter().position(|acl| *acl == name).map(|kind| (ino, kind as u64))
}

impl Files {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(match acl_key(ino.live(), name) {
            Some(key) => self.get(ino, &key)?.map(|Acl(value)| value),
            None if self.key.is_none() => {
                self.get(ino, &self.name_key(ino, name))?.map(|Xattr(it)| it)
            }
            None => self.get::<NamedXattr>(ino, &self.name_key(ino, name))?.map(|it| it.value),
        })
    }

    pub fn xattr_names(&self, ino: Ino, holder: &Inode) -> Result<Vec<Vec<u8>>> {
        self.each_xattr_name(ino, holder).collect()
    }

    pub fn each_xattr_name(
        &self,
        ino: Ino,
        holder: &Inode,
    ) -> Box<dyn Iterator<Item = Result<Vec<u8>>> + '_> {
        if holder.xattrs == 0 {
            return Box::new(std::iter::empty());
        }
        let (live, (least, greatest)) = (ino.live(), Vec::limits());
        let keys = (live, least)..=(live, greatest);
        let acls = self.scan::<Acl>(ino, (live, 0)..=(live, 1));
        let acls = acls.map(|acl| Ok(ACL_NAMES[acl?.0.1 as usize].to_vec()));
        match self.key {
            None => Box::new(acls.chain(self.scan::<Xattr>(ino, keys).map(|it| Ok(it?.0.1)))),
            Some(_) => {
                Box::new(acls.chain(self.scan::<NamedXattr>(ino, keys).map(|it| Ok(it?.1.name))))
            }
        }
    }

    /// `None` deletes the attribute.
    pub fn put_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let (key, value) = (self.name_key(ino, name), value.map(<[u8]>::to_vec));
        match acl_key(ino, name) {
            Some(key) => {
                self.acl_bytes += value.as_ref().map_or(0, Vec::len);
                self.set(ino, &key, value.map(Acl).as_ref())
            }
            None if self.key.is_none() => self.set(ino, &key, value.map(Xattr).as_ref()),
            None => self.set(
                ino,
                &key,
                value.map(|value| NamedXattr { name: name.to_vec(), value }).as_ref(),
            ),
        }
    }

    pub(in crate::store) fn acl_bytes(&self) -> usize {
        self.acl_bytes
    }

    /// Whether a file has an access control list, or may have one in a snapshot.
    pub fn has_acls(&self) -> Result<bool> {
        let kept = self.versions.tables.range::<Kept>(vec![Acl::TAG]..=vec![Acl::TAG + 1], 1)?;
        Ok(!kept.is_empty() || !self.tables.first::<Acl>(1)?.is_empty())
    }
}
