//! The set-id bits and capabilities of a file, where the kernel leaves the rules to the filesystem.

use super::caller::Caller;
use crate::error::{Error, Result};
use crate::fs::{AttributeChange, Fs};
use crate::meta::schema::{Ino, Inode};

const RUNS_AS_GROUP: u32 = libc::S_ISGID | libc::S_IXGRP;
const CAPABILITIES_NAME: &[u8] = b"security.capability";
/// The size of the latest form of that attribute, which is the room that `exec` offers for it.
const EXEC_ROOM_BYTES: u32 = 24;
/// The open flag by which the kernel says that it is about to run the file.
pub const OPEN_FOR_EXEC: i32 = 0x20;

/// The bits of a file's mode that it loses when `caller` changes it without privilege. A
/// set-group-id bit without group execute grants nothing, and the group's members leave it alone.
pub fn lost_bits(file: &Inode, caller: Caller) -> u32 {
    let loses_group_bit = file.mode & libc::S_ISGID != 0
        && (file.mode & libc::S_IXGRP != 0 || caller.is_in_group(file.gid) != Some(true));
    file.mode & libc::S_ISUID | if loses_group_bit { libc::S_ISGID } else { 0 }
}

/// Clears those bits before a change of the file's contents.
pub fn drop_before_change(fs: &Fs, caller: Caller, ino: Ino) -> Result<()> {
    let cleared_bits = lost_bits(&fs.attributes(ino)?, caller);
    if cleared_bits != 0 {
        fs.change_attributes(ino, AttributeChange { cleared_bits, ..AttributeChange::default() })?;
    }
    Ok(())
}

/// A write clears the bits that grant something itself, so that a refused one changes nothing. That
/// leaves the bit whose fate depends on the caller.
pub fn drop_before_write(fs: &Fs, caller: Caller, ino: Ino) -> Result<()> {
    let depends_on_caller = fs.attributes(ino)?.mode & RUNS_AS_GROUP == libc::S_ISGID;
    if depends_on_caller { drop_before_change(fs, caller, ino) } else { Ok(()) }
}

/// Whether the set-group-id bit stays when `caller` sets an access control list. The kernel knows,
/// but fuser refuses a request that carries its answer. If the caller's groups are unknown, the
/// bit stays only on a directory, where it grants nothing and a shared folder depends on it.
pub fn acl_keeps_group_bit(holder: &Inode, caller: Caller) -> bool {
    caller.is_in_group(holder.gid).unwrap_or(holder.kind() == libc::S_IFDIR)
}

/// Refuses to let a user gain privileges from a program in a snapshot, since nobody can remove or
/// mend that program. Its mode stays as it was, for backups and restores.
pub fn check_runnable(fs: &Fs, caller: Caller, ino: Ino) -> Result<()> {
    if ino.is_live() || caller.is_root() {
        return Ok(());
    }
    let mode = fs.attributes(ino)?.mode;
    // A program that reads the attribute offers its exact size. So the latest form, which holds
    // for one user namespace, must be let through.
    let has_capabilities =
        fs.xattrs().get(ino, CAPABILITIES_NAME).is_ok_and(|it| it.len() < EXEC_ROOM_BYTES as usize);
    match mode & libc::S_ISUID != 0 || mode & RUNS_AS_GROUP == RUNS_AS_GROUP || has_capabilities {
        true => Err(Error::Posix(libc::EACCES)),
        false => Ok(()),
    }
}

/// Whether a request for an attribute is the one that `exec` makes unless the mount is `nosuid`.
/// It comes even if the kernel opens files by itself, and `exec` fails if it does.
pub fn is_asked_by_exec(name: &[u8], room: u32) -> bool {
    name == CAPABILITIES_NAME && room == EXEC_ROOM_BYTES
}
