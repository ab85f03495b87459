//! The calls that are compared, and how they are drawn.

use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{
    self, Access, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, OFlags, RenameFlags, SeekFrom,
    Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Result;

use super::USERS;
use super::tree::{LATEST_GIVEN_S, Tree, xattr, xattr_names};
use crate::contents::Mapping;
use crate::site::random_bytes;

const XATTR_NAMES: [&str; 9] = [
    "user.a",
    "user.b",
    "user.",
    "trusted.a",
    "security.a",
    "system.a",
    "other.a",
    "system.posix_acl_access",
    "system.posix_acl_default",
];
/// Grants CAP_NET_RAW.
const CAPABILITY: [u8; 20] = [1, 0, 0, 2, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

#[derive(Debug)]
pub struct Call {
    path: PathBuf,
    action: Action,
}

#[derive(Debug)]
enum Action {
    Open {
        flags: OFlags,
        mode: Mode,
    },
    MakeDirectory(Mode),
    MakeFifo(Mode),
    MakeSymlink(&'static str),
    /// Makes a file with `O_TMPFILE`, and then links it.
    MakeUnnamed(Mode),
    Link(PathBuf),
    Unlink(AtFlags),
    Rename(PathBuf, RenameFlags),
    Chmod(Mode),
    Chown(Option<Uid>, Option<Gid>),
    /// `None` stands for now.
    Touch(Option<Timespec>),
    Access(Access),
    Truncate(u64),
    Write {
        flags: OFlags,
        offset: u64,
        len: usize,
    },
    /// Stores a byte through a mapping, and asks whether seeking finds it.
    Store(u64),
    Allocate {
        flags: FallocateFlags,
        offset: u64,
        len: u64,
    },
    Copy {
        source: PathBuf,
        from: u64,
        to: u64,
        len: usize,
    },
    SetXattr {
        name: &'static str,
        value: Vec<u8>,
        flags: XattrFlags,
    },
    GetXattr(&'static str),
    ListXattrs,
    RemoveXattr(&'static str),
}

fn pick<T, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    rng.choice(choices).unwrap()
}

/// Most let everyone in, so that most calls get past the checks.
fn random_mode(rng: &mut Rng) -> Mode {
    Mode::from(rng.u32(..0o10000) | pick(rng, [0, 0o666, 0o767, 0o777, 0o777]))
}

fn random_offset(rng: &mut Rng) -> u64 {
    rng.u64(..6) * 4096 + pick(rng, [0, 0, 1, 1000, 4095])
}

fn random_acl(rng: &mut Rng) -> Vec<u8> {
    let named = [(0x02, rng.u32(1001..1004)), (0x08, rng.u32(2001..2004)), (0x10, u32::MAX)];
    let mut entries = Vec::from([0x01, 0x04, 0x20].map(|tag: u16| (tag, u32::MAX)));
    entries.extend(&named[pick(rng, [0, 1, 2, 3])..]);
    entries.sort();
    let mut bytes = 2_u32.to_le_bytes().to_vec();
    for (tag, id) in entries {
        let rights: u16 = pick(rng, [0, 4, 6, 6, 7, 7, 7]);
        bytes.extend([tag, rights].map(u16::to_le_bytes).concat());
        bytes.extend(id.to_le_bytes());
    }
    bytes
}

/// Mostly a path of the wanted kind, and otherwise a name that may be free.
fn random_path(rng: &mut Rng, tree: &Tree, is_wanted: fn(&Metadata) -> bool) -> PathBuf {
    let mut paths = tree.paths(is_wanted);
    paths.retain(|path| path != Path::new("."));
    match rng.choice(paths) {
        Some(path) if rng.u8(..10) > 0 => path,
        _ => random_name(rng, tree),
    }
}

fn random_name(rng: &mut Rng, tree: &Tree) -> PathBuf {
    let mut directories = tree.paths(Metadata::is_dir);
    directories.retain(|path| path.components().count() < 3);
    rng.choice(directories).unwrap().join(pick(rng, ["a", "b", "c", "d"]))
}

impl Call {
    pub const KINDS: usize = 21;

    /// ext4 makes the whiteout first, and so changes the directory's times even if the call fails.
    pub fn leaves_whiteout(&self) -> bool {
        matches!(self.action, Action::Rename(_, RenameFlags::WHITEOUT))
    }

    pub fn kind(&self) -> String {
        format!("{:?}", self.action).chars().take_while(char::is_ascii_alphabetic).collect()
    }

    pub fn random(rng: &mut Rng, tree: &Tree) -> Call {
        let name = random_name(rng, tree);
        let any = random_path(rng, tree, |_| true);
        let file = random_path(rng, tree, Metadata::is_file);
        let (mode, offset, len) = (random_mode(rng), random_offset(rng), 1 + random_offset(rng));
        let xattr_name = if rng.u8(..4) == 0 { "user.a" } else { pick(rng, XATTR_NAMES) };
        let (path, action) = match rng.u8(..38) {
            0..4 => {
                let flags = pick(rng, [OFlags::empty(), OFlags::EXCL, OFlags::TRUNC]);
                (name, Action::Open { flags: flags | OFlags::CREATE, mode })
            }
            4 | 5 => (name, Action::MakeDirectory(mode)),
            6 if rng.bool() => (name, Action::MakeFifo(mode)),
            6 => (name, Action::MakeSymlink(pick(rng, ["a", "b/c", "nowhere"]))),
            7 => (name, Action::MakeUnnamed(mode)),
            8 => (any, Action::Link(name)),
            9..12 => (any, Action::Unlink(pick(rng, [AtFlags::empty(), AtFlags::REMOVEDIR]))),
            12..16 => {
                let none = RenameFlags::empty();
                let special =
                    [RenameFlags::NOREPLACE, RenameFlags::EXCHANGE, RenameFlags::WHITEOUT];
                let special = pick(rng, special);
                (any, Action::Rename(name, pick(rng, [none, special])))
            }
            16..19 => (any, Action::Chmod(mode)),
            19 | 20 => {
                let (owner, group) = (pick(rng, USERS).uid, pick(rng, USERS).gid);
                let (uid, gid) = (Some(Uid::from_raw(owner)), Some(Gid::from_raw(group)));
                let (uid, gid) = pick(rng, [(uid, None), (None, gid), (uid, gid)]);
                (any, Action::Chown(uid, gid))
            }
            21 => {
                let time =
                    Timespec { tv_sec: rng.i64(-9..LATEST_GIVEN_S), tv_nsec: rng.i64(0..999) };
                (any, Action::Touch(rng.bool().then_some(time)))
            }
            22 => (any, Action::Access(Access::from_bits_retain(rng.u32(..8) as _))),
            23 => (file, Action::Truncate(offset)),
            24..27 => {
                let flags = pick(rng, [OFlags::empty(), OFlags::empty(), OFlags::APPEND]);
                (file, Action::Write { flags, offset, len: len as usize })
            }
            27 => (file, Action::Store(offset)),
            28 | 29 => {
                let keep = FallocateFlags::KEEP_SIZE;
                let (punch, zero) = (FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE);
                let flags =
                    pick(rng, [FallocateFlags::empty(), keep, punch | keep, zero, zero | keep]);
                (file, Action::Allocate { flags, offset, len })
            }
            30 => {
                let (source, from) =
                    (random_path(rng, tree, Metadata::is_file), random_offset(rng));
                (file, Action::Copy { source, from, to: offset, len: len as usize })
            }
            31..35 => {
                let (name, value) = match xattr_name {
                    _ if rng.u8(..6) == 0 => ("security.capability", CAPABILITY.to_vec()),
                    name if name.contains("acl") => (name, random_acl(rng)),
                    name => (name, random_bytes(offset, rng.usize(..4))),
                };
                let special = pick(rng, [XattrFlags::CREATE, XattrFlags::REPLACE]);
                let flags = pick(rng, [XattrFlags::empty(), XattrFlags::empty(), special]);
                (any, Action::SetXattr { name, value, flags })
            }
            35 => (any, Action::GetXattr(xattr_name)),
            36 => (any, Action::ListXattrs),
            _ => (any, Action::RemoveXattr(xattr_name)),
        };
        Call { path, action }
    }

    /// Returns what the call has found out.
    pub fn make(&self, root: &Path) -> Result<String> {
        let path = &root.join(&self.path);
        let open_at = |path: &Path, flags, mode| {
            fs::open(path, flags | OFlags::CLOEXEC | OFlags::NONBLOCK, mode).map(File::from)
        };
        let open = |flags| open_at(path, flags | OFlags::RDWR, Mode::empty());
        let done = |()| String::new();
        match self.action {
            Action::Open { flags, mode } => {
                open_at(path, flags | OFlags::RDWR, mode).map(drop).map(done)
            }
            Action::MakeDirectory(mode) => fs::mkdir(path, mode).map(done),
            Action::MakeFifo(mode) => fs::mknodat(CWD, path, FileType::Fifo, mode, 0).map(done),
            Action::MakeSymlink(target) => fs::symlink(target, path).map(done),
            Action::MakeUnnamed(mode) => {
                let file = open_at(path.parent().unwrap(), OFlags::TMPFILE | OFlags::RDWR, mode)?;
                let link = format!("/proc/self/fd/{}", file.as_raw_fd());
                fs::linkat(CWD, link, CWD, path, AtFlags::SYMLINK_FOLLOW).map(done)
            }
            Action::Link(ref name) => fs::link(path, root.join(name)).map(done),
            Action::Unlink(flags) => fs::unlinkat(CWD, path, flags).map(done),
            Action::Rename(ref name, flags) => {
                fs::renameat_with(CWD, path, CWD, root.join(name), flags).map(done)
            }
            Action::Chmod(mode) => fs::chmod(path, mode).map(done),
            Action::Chown(uid, gid) => {
                fs::chownat(CWD, path, uid, gid, AtFlags::SYMLINK_NOFOLLOW).map(done)
            }
            Action::Touch(time) => {
                let time = time.unwrap_or(Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW });
                let times = Timestamps { last_access: time, last_modification: time };
                fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).map(done)
            }
            Action::Access(access) => fs::access(path, access).map(done),
            Action::Truncate(len) => fs::ftruncate(open(OFlags::empty())?, len).map(done),
            Action::Write { flags, offset, len } => {
                let bytes = random_bytes(offset, len);
                rustix::io::pwrite(open(flags)?, &bytes, offset).map(|count| count.to_string())
            }
            Action::Store(offset) => store(&open(OFlags::empty())?, offset),
            Action::Allocate { flags, offset, len } => {
                fs::fallocate(open(OFlags::empty())?, flags, offset, len).map(done)
            }
            Action::Copy { ref source, mut from, mut to, len } => {
                let source = open_at(&root.join(source), OFlags::RDONLY, Mode::empty())?;
                let target = open(OFlags::empty())?;
                let copied =
                    fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), len);
                copied.map(|count| count.to_string())
            }
            Action::SetXattr { name, ref value, flags } => {
                fs::lsetxattr(path, name, value, flags).map(done)
            }
            Action::GetXattr(name) => xattr(path, name).map(|value| format!("{value:?}")),
            Action::ListXattrs => xattr_names(path).map(|names| names.join(" ")),
            Action::RemoveXattr(name) => fs::lremovexattr(path, name).map(done),
        }
    }
}

fn store(file: &File, offset: u64) -> Result<String> {
    let len = file.metadata().unwrap().len();
    let offset = offset.checked_rem(len).ok_or(rustix::io::Errno::NXIO)?;
    let mapping = Mapping::new(file, len as usize);
    mapping.write_at(b"m", offset as usize);
    let hole = fs::seek(file, SeekFrom::Hole(offset))?;
    Ok(format!("{} {}", hole > offset, fs::seek(file, SeekFrom::Data(offset))?))
}
