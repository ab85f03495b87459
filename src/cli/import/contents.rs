//! A regular file's bytes: copying them with their holes, comparing them, and keeping writers away.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{OFlags, SeekFrom};
use rustix::io::Errno;

use super::node::Node;

const CHUNK_BYTES: u64 = 4 << 20;
/// NFS, CIFS and SMB2 refuse leases on files that nobody is writing.
const NETWORK_FILESYSTEMS: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// A source that no program had open for writing when it was opened. The kernel holds back any
/// that tries, until this is dropped.
pub struct Leased {
    file: File,
    /// Some filesystems have no leases, and only root and a file's owner may take one.
    has_lease: bool,
}

fn in_use() -> io::Error {
    io::Error::other("a program has it open for writing")
}

/// The kernel announces a writer with SIGIO, which would end the process.
pub fn ignore_lease_signals() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
}

fn fcntl(file: &File, command: i32, argument: i32) -> io::Result<i32> {
    // SAFETY: the commands for leases take an integer, and the descriptor is open.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

impl Leased {
    pub fn open(node: &Node) -> io::Result<Leased> {
        let file = node.open(OFlags::RDONLY)?;
        let is_local = !NETWORK_FILESYSTEMS.contains(&(rustix::fs::fstatfs(&file)?.f_type as u32));
        match fcntl(&file, libc::F_SETLEASE, libc::F_RDLCK) {
            Err(error) if is_local && error.kind() == io::ErrorKind::WouldBlock => Err(in_use()),
            lease => Ok(Leased { file, has_lease: lease.is_ok() }),
        }
    }

    /// Fails if a program has asked to write since the file was opened.
    pub fn check(&self) -> io::Result<()> {
        match self.has_lease && fcntl(&self.file, libc::F_GETLEASE, 0)? != libc::F_RDLCK {
            true => Err(in_use()),
            false => Ok(()),
        }
    }

    /// Writes the first `size` bytes into the empty file `copy`, and tells `advance` of each part.
    pub fn copy_to(&self, copy: &File, size: u64, advance: &dyn Fn(u64)) -> io::Result<()> {
        let mut buffer = vec![0; size.min(CHUNK_BYTES) as usize];
        for_each_run(&self.file, size, |start, end| {
            for offset in (start..end).step_by(CHUNK_BYTES as usize) {
                self.check()?;
                let chunk = &mut buffer[..(end - offset).min(CHUNK_BYTES) as usize];
                self.file.read_exact_at(chunk, offset)?;
                copy.write_all_at(chunk, offset)?;
                advance(chunk.len() as u64);
            }
            Ok(())
        })?;
        copy.set_len(size)
    }

    /// Whether `copy`, read past the kernel's cache, has the same `size` bytes. Only what is a hole
    /// in both is skipped.
    pub fn equals(&self, copy: &Node, size: u64, advance: &dyn Fn(u64)) -> io::Result<bool> {
        let copy = copy.open(OFlags::RDONLY | OFlags::DIRECT)?;
        let mut ours = vec![0; size.min(CHUNK_BYTES) as usize];
        let (mut theirs, mut offset) = (ours.clone(), 0);
        while offset < size {
            self.check()?;
            let data = next_data(&self.file, offset, size)?;
            if data > offset {
                offset = data.min(next_data(&copy, offset, size)?);
            }
            let len = (size - offset).min(CHUNK_BYTES) as usize;
            self.file.read_exact_at(&mut ours[..len], offset)?;
            copy.read_exact_at(&mut theirs[..len], offset)?;
            if ours[..len] != theirs[..len] {
                return Ok(false);
            }
            offset += len as u64;
            advance(len as u64);
        }
        Ok(true)
    }
}

/// Where the first byte from `offset` on is that is not in a hole, or else `size`.
fn next_data(file: &File, offset: u64, size: u64) -> io::Result<u64> {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(size),
        found => Ok(found?.min(size)),
    }
}

/// Calls `visit` with the start and the end of each range between holes.
fn for_each_run(
    file: &File,
    size: u64,
    mut visit: impl FnMut(u64, u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut start = next_data(file, 0, size)?;
    while start < size {
        let end = rustix::fs::seek(file, SeekFrom::Hole(start))?.clamp(start + 1, size);
        visit(start, end)?;
        start = next_data(file, end, size)?;
    }
    Ok(())
}

/// The bytes outside holes, which are more than its blocks if its filesystem compresses.
pub fn data_bytes(node: &Node, size: u64) -> io::Result<u64> {
    let mut bytes = 0;
    for_each_run(&node.open(OFlags::NONBLOCK)?, size, |start, end| {
        bytes += end - start;
        Ok(())
    })?;
    Ok(bytes)
}
