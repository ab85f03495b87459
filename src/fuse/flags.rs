//! The requests of `chattr` and `lsattr`. The kernel checks who may set a flag, and enforces none.

use std::sync::Arc;

use fuser::{Errno, ReplyIoctl};

use super::changes::Changes;
use super::convert::errno;
use crate::error::{Error, Result};
use crate::fs::{Fs, Outdated};
use crate::meta::schema::{Ino, Marks};

/// The kernel's two interfaces: a word of flags, and a `struct fsxattr` that starts with another.
const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_FSXATTR: u32 = libc::_IOR::<[u32; 7]>(b'X' as u32, 31) as u32;
const SET_FSXATTR: u32 = libc::_IOW::<[u32; 7]>(b'X' as u32, 32) as u32;
/// The second has the same two flags, this many bits lower.
const FSXATTR_SHIFT: u32 = 1;

/// The flags that a request asks for, if it is one that sets them.
pub fn wanted(command: u32, argument: &[u8]) -> Option<Result<u8>> {
    let shift = match command {
        SET_FLAGS => 0,
        SET_FSXATTR => FSXATTR_SHIFT,
        _ => return None,
    };
    let (word, rest) = argument.split_first_chunk()?;
    let flags = u8::try_from(u64::from(u32::from_ne_bytes(*word)) << shift).ok();
    let is_known = |flags: &u8| flags & !Marks::CHATTR == 0 && rest.iter().all(|byte| *byte == 0);
    Some(flags.filter(is_known).ok_or(Error::Posix(libc::EOPNOTSUPP)))
}

pub fn set(changes: &Arc<Changes>, ino: Ino, flags: Result<u8>, reply: ReplyIoctl) {
    let flags = match flags {
        Ok(flags) => flags,
        Err(error) => return reply.error(errno(error)),
    };
    let kernel = changes.kernel();
    changes.run(
        vec![Outdated::whole(ino)],
        move |fs| fs.set_flags(ino, flags),
        move |result| match result {
            Ok(()) => {
                // The kernel does not expect a new `ctime`. Forgetting attributes alone waits for no page.
                kernel.invalidate(&Outdated::Inode { ino, bytes: 0..0 }).wait();
                reply.ioctl(0, &[]);
            }
            Err(Error::Refused(cause)) => {
                log::warn!("chattr failed: {cause}");
                reply.error(Errno::EOPNOTSUPP);
            }
            Err(error) => reply.error(errno(error)),
        },
    );
}

/// Answers any other request. `room` is what the caller has for the answer.
pub fn get(fs: &Fs, ino: Ino, command: u32, room: u32, reply: ReplyIoctl) {
    let shift = match command {
        GET_FLAGS => 0,
        GET_FSXATTR => FSXATTR_SHIFT,
        _ => return reply.error(Errno::ENOTTY),
    };
    match fs.attributes(ino) {
        Ok(inode) => {
            let mut answer =
                (u32::from(inode.marks.flags & Marks::CHATTR) >> shift).to_ne_bytes().to_vec();
            answer.resize(room.min(28) as usize, 0);
            reply.ioctl(0, &answer);
        }
        Err(error) => reply.error(errno(error)),
    }
}
