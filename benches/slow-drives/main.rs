//! A FUSE folder of drive images that take as long as hard drives do. `scripts/bench` puts loop
//! devices on them.
//!
//! Usage: slow-drives MOUNT COUNT MIB SLOWDOWN
//!
//! The images are `MOUNT/0`, `MOUNT/1` and so on. Reading `MOUNT/stats` gives a line of counters
//! for each. Writing "DRIVE FACTOR" there makes that drive take SLOWDOWN times FACTOR as long as a
//! real one. Every factor starts at 0, which is no delay. The program ends when MOUNT is unmounted.

mod drive;
mod timing;

use std::ffi::OsStr;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite,
    Request, WriteFlags,
};

use drive::Drive;

const STATS: INodeNo = INodeNo(2);
const FIRST_DRIVE_INODE: u64 = 3;
/// Names and sizes never change.
const TTL: Duration = Duration::from_secs(3600);
const MAX_FACTOR: f64 = 1e6;
/// These threads only copy bytes, so a few are enough for any number of drives.
const FUSE_THREADS: usize = 2;

struct Folder {
    drives: Vec<Drive>,
    slowdown: f64,
}

impl Folder {
    fn drive(&self, ino: INodeNo) -> Option<&Drive> {
        self.drives.get(ino.0.checked_sub(FIRST_DRIVE_INODE)? as usize)
    }

    fn find(&self, name: &str) -> Option<INodeNo> {
        if name == "stats" {
            return Some(STATS);
        }
        let number = name.parse().ok().filter(|&number: &usize| number < self.drives.len())?;
        Some(INodeNo(FIRST_DRIVE_INODE + number as u64))
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let is_root = ino == INodeNo::ROOT;
        FileAttr {
            ino,
            size: self.drive(ino).map_or(0, Drive::size_bytes),
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if is_root { FileType::Directory } else { FileType::RegularFile },
            perm: if is_root { 0o700 } else { 0o600 },
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    fn stats(&self) -> String {
        let mut text = format!("drive {}\n", timing::COUNTER_NAMES);
        for (number, drive) in self.drives.iter().enumerate() {
            text += &format!("{number} {}\n", drive.timing.lock().counters());
        }
        text
    }

    fn set_factor(&self, line: &[u8]) -> Option<()> {
        let (name, factor) = str::from_utf8(line).ok()?.trim().split_once(' ')?;
        let factor: f64 = factor.parse().ok().filter(|it| (0.0..=MAX_FACTOR).contains(it))?;
        self.drive(self.find(name)?)?.timing.lock().scale = self.slowdown * factor;
        Some(())
    }
}

impl Filesystem for Folder {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| self.find(name)) {
            Some(ino) => reply.entry(&TTL, &self.attributes(ino), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attributes(ino));
    }

    /// The page cache would hide the drives' delays.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if let Some(drive) = self.drive(ino) {
            return drive.read(offset, size, reply);
        }
        let text = self.stats();
        let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(size as usize)]);
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.drive(ino) {
            Some(drive) => drive.write(offset, data, reply),
            None if self.set_factor(data).is_some() => reply.written(data.len() as u32),
            None => reply.error(Errno::EINVAL),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.drive(ino) {
            Some(drive) => drive.flush(reply),
            None => reply.ok(),
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [mount, count, mibs, slowdown] = &args[..] else {
        return Err("usage: slow-drives MOUNT COUNT MIB SLOWDOWN".into());
    };
    let size_bytes = (mibs.parse::<u32>()? as usize) << 20;
    let drives = (0..count.parse::<u8>()?).map(|_| Drive::new(size_bytes)).collect();
    let folder = Folder { drives, slowdown: slowdown.parse::<u16>()?.into() };
    let mut config = Config::default();
    config.n_threads = Some(FUSE_THREADS);
    Ok(fuser::mount(folder, mount, &config)?)
}
