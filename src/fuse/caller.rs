//! The program that made a request. What the request leaves out is read from /proc, which has
//! nothing on a caller outside the daemon's PID namespace.

use std::fs;
use std::path::{Path, PathBuf};

use fuser::{INodeNo, Request};

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    /// 0 for a thread in another PID namespace.
    thread: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { uid: request.uid(), gid: request.gid(), thread: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// Root counts as a member of every group. `None` if the caller's other groups are unknown.
    pub fn is_in_group(self, gid: u32) -> Option<bool> {
        if self.is_root() || self.gid == Some(gid) {
            return Some(true);
        }
        let status = fs::read(self.proc_dir()?.join("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        Some(field(&status, "Groups:")?.split_whitespace().any(|group| group.parse() == Ok(gid)))
    }

    /// Whether the caller has the file open with `O_SYNC` or `O_DSYNC`. Only a write carries those
    /// flags, and the kernel may have opened the file without a request. `None` if it is unknown.
    pub fn has_synchronous_descriptor(self, file: INodeNo) -> Option<bool> {
        for descriptor in fs::read_dir(self.proc_dir()?.join("fdinfo")).ok()? {
            let info = match fs::read(descriptor.ok()?.path()) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                info => String::from_utf8_lossy(&info.ok()?).into_owned(),
            };
            let flags = i64::from_str_radix(field(&info, "flags:")?, 8).ok()?;
            if flags & i64::from(libc::O_DSYNC) != 0 && field(&info, "ino:")?.parse() == Ok(file.0)
            {
                return Some(true);
            }
        }
        Some(false)
    }

    fn proc_dir(self) -> Option<PathBuf> {
        // The /proc of another namespace has other processes under the same numbers.
        let own_number = fs::read_link("/proc/self").ok()?;
        let is_own_proc = own_number == Path::new(&std::process::id().to_string());
        (is_own_proc && self.thread != 0).then(|| format!("/proc/{}", self.thread).into())
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}
