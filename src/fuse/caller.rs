//! What the kernel does not pass on about the program that made a request.

use fuser::Request;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// A request names only the caller's main group. One whose others cannot be found has none.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    let is_listed = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid())).ok()?;
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
        groups.split_whitespace().find(|group| group.parse() == Ok(gid)).map(drop)
    };
    is_root(request) || request.gid() == Some(gid) || is_listed().is_some()
}
