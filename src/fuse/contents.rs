//! The requests that change a file's contents, where one request is more than one call.

use std::ops::Range;

use fuser::Request;

use super::caller::is_root;
use super::convert::has_privileges;
use crate::error::{Error, Result};
use crate::fs::{AttributeChange, Fs};
use crate::meta::schema::Ino;

/// The reply to a copy counts its bytes in 32 bits.
const MOST_COPIED_BYTES: u64 = 1 << 31;

pub fn allocate(fs: &Fs, request: &Request, ino: Ino, range: Range<u64>, mode: i32) -> Result<()> {
    let extends = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => fs.allocate(ino, range, extends)?,
        libc::FALLOC_FL_PUNCH_HOLE => fs.punch_hole(ino, range)?,
        libc::FALLOC_FL_ZERO_RANGE => {
            fs.allocate(ino, range.clone(), extends)?;
            fs.punch_hole(ino, range)?;
        }
        _ => return Err(Error::Posix(libc::EOPNOTSUPP)),
    }
    drop_privileges(fs, request, ino)
}

/// Returns a short count if it fails after the first part.
pub fn copy(
    fs: &Fs,
    request: &Request,
    [(source, from), (target, to)]: [(Ino, u64); 2],
    len: u64,
) -> Result<u32> {
    drop_privileges(fs, request, target)?;
    let (len, mut done) = (len.min(MOST_COPIED_BYTES), 0);
    while done < len {
        match fs.copy((source, from + done), (target, to + done), len - done) {
            Ok(more @ 1..) => done += more,
            Err(error) if done == 0 => return Err(error),
            _ => break,
        }
    }
    Ok(done as u32)
}

/// The kernel says when a write or a truncation has to clear the set-id bits, but not when these do.
fn drop_privileges(fs: &Fs, request: &Request, ino: Ino) -> Result<()> {
    if !is_root(request) && has_privileges(&fs.attributes(ino)?) {
        let change = AttributeChange { drops_privileges: true, ..AttributeChange::default() };
        fs.change_attributes(ino, change)?;
    }
    Ok(())
}
