//! The kernel's list of ebbfs mounts. A mount's source is its pool directory, which is how a
//! mount point leads to its pool.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: PathBuf,
    pub pool_dir: PathBuf,
    /// "major:minor", which names the kernel's connection to one daemon.
    pub device: String,
}

impl Mount {
    /// Whether its daemon has died.
    pub fn is_stale(&self) -> bool {
        matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }
}

/// The type of an ebbfs mount.
pub const KIND: &str = "fuse.ebbfs";
/// That of a snapshot which is mounted by itself.
pub const SNAPSHOT_KIND: &str = "fuse.ebbfs-snapshot";

/// A mount of any type. Its `pool_dir` is whatever it has for a source.
#[derive(Debug, PartialEq)]
pub struct Filesystem {
    pub mount: Mount,
    pub kind: String,
}

/// The ebbfs mount on `point`, unless another filesystem covers it.
pub fn at(point: &Path) -> Option<Mount> {
    on_top(point).filter(|it| it.kind == KIND).map(|it| it.mount)
}

/// The latest mount of any type on `point`.
pub fn on_top(point: &Path) -> Option<Filesystem> {
    table().into_iter().rfind(|it| it.mount.point == point)
}

/// The mounts of one pool, oldest first.
pub fn of(pool_dir: &Path) -> Vec<Mount> {
    let pools = table().into_iter().filter(|it| it.kind == KIND).map(|it| it.mount);
    pools.filter(|mount| mount.pool_dir == pool_dir).collect()
}

/// The filesystem that `path`, which has no links in it, is on.
pub fn holding(path: &Path) -> Option<Filesystem> {
    let above = table().into_iter().filter(|it| path.starts_with(&it.mount.point));
    above.max_by_key(|it| it.mount.point.as_os_str().len())
}

/// Every mount, oldest first.
pub fn table() -> Vec<Filesystem> {
    let text = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    text.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

/// `id parent major:minor root point options [tags...] - type source options`
fn parse_line(line: &[u8]) -> Option<Filesystem> {
    let mut fields = line.split(|&byte| byte == b' ');
    let device = String::from_utf8_lossy(fields.nth(2)?).into_owned();
    let point = unescape(fields.nth(1)?);
    fields.find(|field| *field == b"-")?;
    let kind = String::from_utf8_lossy(fields.next()?).into_owned();
    let pool_dir = unescape(fields.next()?);
    let mount = Mount { point, pool_dir, device };
    Some(Filesystem { mount, kind })
}

/// The kernel writes a space as `\040`, and other awkward bytes likewise.
pub(super) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [] => return OsString::from_vec(bytes).into(),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') * 64 + (b - b'0') * 8 + (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_with_tags_and_escapes_gives_both_paths() {
        let line = br"91 30 0:52 / /mnt/my\040files rw shared:7 - fuse.ebbfs /srv/a\134b rw";
        let mount = Mount {
            point: "/mnt/my files".into(),
            pool_dir: r"/srv/a\b".into(),
            device: "0:52".into(),
        };
        assert_eq!(parse_line(line), Some(Filesystem { mount, kind: KIND.into() }));
        assert_eq!(parse_line(b""), None);
    }
}
