//! POSIX access control lists. The kernel checks that a list is valid and enforces it. What is left
//! here is to keep a file's list and its mode in step, and to hand a default list down.
//!
//! A list is a version of 4 bytes and entries of 8: a tag, permissions and an id, all little-endian.

use super::inodes::{refuse, store_xattr};
use crate::error::Result;
use crate::meta::schema::{Ino, Inode};
use crate::store::{ACL_NAMES, State};

pub(super) const ACCESS: &[u8] = ACL_NAMES[0];
const DEFAULT: &[u8] = ACL_NAMES[1];
const HEADER: [u8; 4] = 2_u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

pub(super) struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode shows: the owner's, the group's and the others'. If
    /// there is a mask, the group's are the mask's.
    in_mode: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: Vec<u8>) -> Result<Acl> {
        let entries = bytes.strip_prefix(&HEADER).filter(|rest| rest.len() % ENTRY_BYTES == 0);
        let find = |tag| {
            let number = entries?.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0])?;
            Some(HEADER.len() + number * ENTRY_BYTES + 2)
        };
        match [find(OWNER), find(MASK).or(find(OWNING_GROUP)), find(OTHERS)] {
            [Some(owner), Some(group), Some(others)] => {
                Ok(Acl { bytes, in_mode: [owner, group, others] })
            }
            _ => refuse(libc::EINVAL),
        }
    }

    fn of(state: &State, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
        let stored = if inode.xattrs > 0 { state.files().xattr(ino, name)? } else { None };
        stored.map(Acl::parse).transpose()
    }

    fn mode(&self) -> u32 {
        self.in_mode.iter().fold(0, |mode, at| mode << 3 | u32::from(self.bytes[*at] & 7))
    }

    fn set_mode(&mut self, mode: u32) {
        for (at, shift) in self.in_mode.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Makes this the access list of an inode. One that says no more than a mode is not stored.
    pub fn apply(&self, state: &mut State, ino: Ino, inode: &mut Inode) -> Result<()> {
        let is_extended = self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES;
        inode.mode = inode.mode & !0o777 | self.mode();
        store_xattr(state, ino, inode, ACCESS, is_extended.then_some(&self.bytes))
    }
}

/// Gives an inode's access list the mode that the inode has just been given.
pub(super) fn follow_mode(state: &mut State, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(mut acl) = Acl::of(state, ino, inode, ACCESS)? else { return Ok(()) };
    acl.set_mode(inode.mode);
    acl.apply(state, ino, inode)
}

/// What a directory hands down to a new inode, in place of the umask.
pub(super) fn default_list(state: &State, ino: Ino, directory: &Inode) -> Result<Option<Acl>> {
    Acl::of(state, ino, directory, DEFAULT)
}

/// Gives a new inode its directory's default list, less what the inode's mode leaves out.
pub(super) fn inherit(state: &mut State, mut acl: Acl, ino: Ino, inode: &mut Inode) -> Result<()> {
    if inode.is_directory() {
        store_xattr(state, ino, inode, DEFAULT, Some(&acl.bytes))?;
    }
    acl.set_mode(acl.mode() & inode.mode);
    acl.apply(state, ino, inode)?;
    state.files_mut().put_inode(ino, inode)
}
