//! A file of a directory disk that is open for writing.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::root::{Descriptor, Root, inode};
use crate::disk::{DiskFile, FileName, Folder};

/// Writeback starts after this much. Smaller runs would make a drive seek between the files that it
/// is being given at once.
const WRITEBACK_BYTES: u64 = 4 << 20;
const FILLER_BYTES: usize = 1 << 20;
/// The most slices that Linux takes in one call.
const SLICES_PER_CALL: usize = 1024;

pub struct DirectoryFile {
    root: Arc<Root>,
    path: PathBuf,
    file: Arc<Descriptor>,
    inode: (u64, u64),
    /// For a new file, its folder and the number of its name there.
    new_name: Option<(Folder, u64)>,
    /// Written since writeback was last started.
    idle_bytes: AtomicU64,
}

impl DirectoryFile {
    pub fn new(root: &Arc<Root>, name: FileName, file: File, is_new: bool) -> io::Result<Self> {
        Ok(DirectoryFile {
            root: root.clone(),
            path: root.path.join(name.path()),
            inode: inode(&file.metadata()?),
            file: root.adopt(file)?,
            new_name: is_new.then(|| (name.folder(), root.note_name(name.folder()))),
            idle_bytes: AtomicU64::new(0),
        })
    }

    fn write_back(&self, flags: libc::c_uint) -> io::Result<()> {
        self.idle_bytes.store(0, SeqCst);
        let file = self.file.get()?;
        // SAFETY: the call takes no pointers, and the descriptor is open.
        if unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        if error.kind() == ErrorKind::Unsupported { Ok(()) } else { Err(error) }
    }
}

impl DiskFile for DirectoryFile {
    fn reserve(&self, bytes: u64) -> io::Result<bool> {
        allocate(&*self.file.get()?, FallocateFlags::KEEP_SIZE, bytes)
    }

    fn write(&self, offset: u64, parts: &[IoSlice]) -> io::Result<()> {
        let (file, mut parts, mut at) = (self.file.get()?, parts.to_vec(), offset);
        let mut rest = &mut parts[..];
        while !rest.is_empty() {
            match rustix::io::pwritev(&*file, &rest[..rest.len().min(SLICES_PER_CALL)], at) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut rest, written);
                    at += written as u64;
                }
                Err(Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        if self.idle_bytes.fetch_add(at - offset, SeqCst) + (at - offset) >= WRITEBACK_BYTES {
            // Starting writeback consumes no error, so `sync` still reports any.
            self.write_back(libc::SYNC_FILE_RANGE_WRITE).ok();
        }
        Ok(())
    }

    fn write_out(&self) -> io::Result<()> {
        self.write_back(libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER)
    }

    fn sync(&self) -> io::Result<()> {
        self.idle_bytes.store(0, SeqCst);
        let sync_data = || self.file.get()?.sync_data();
        match self.new_name {
            Some((folder, number)) => self.root.sync_name_beside(folder, number, sync_data)?,
            None => sync_data()?,
        }
        if inode(&fs::metadata(&self.path)?) != self.inode {
            return Err(io::Error::new(ErrorKind::NotFound, "a file was replaced"));
        }
        self.root.check_label()
    }
}

/// Allocates the first `bytes` of a file. False if its filesystem cannot, or only pretends to.
fn allocate(file: &File, flags: FallocateFlags, bytes: u64) -> io::Result<bool> {
    let is_allocated = || Ok(file.metadata()?.blocks() * 512 >= bytes);
    // XFS wants free room even for a range that it has allocated already.
    let start = file.metadata()?.len();
    if start >= bytes || flags == FallocateFlags::KEEP_SIZE && is_allocated()? {
        return is_allocated();
    }
    loop {
        match rustix::fs::fallocate(file, flags, start, bytes - start) {
            Ok(()) => return is_allocated(),
            Err(Errno::INTR) => {}
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => return Ok(false),
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// Makes `file` take exactly `bytes` of room, or leaves it as it was.
pub fn hold(file: &File, bytes: u64) -> io::Result<()> {
    let old_bytes = file.metadata()?.len();
    if bytes <= old_bytes {
        return file.set_len(bytes);
    }
    let grow = || {
        if allocate(file, FallocateFlags::empty(), bytes)? {
            return Ok(());
        }
        // Zeros could be compressed away, or stored as a hole.
        let mut filler = vec![0; FILLER_BYTES.min((bytes - old_bytes) as usize)];
        for offset in (old_bytes..bytes).step_by(FILLER_BYTES) {
            fastrand::fill(&mut filler);
            file.write_all_at(&filler[..filler.len().min((bytes - offset) as usize)], offset)?;
        }
        file.sync_data()
    };
    grow().inspect_err(|_| drop(file.set_len(old_bytes)))
}
