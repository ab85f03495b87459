//! The command line's requests. One handler answers them all: in the daemon, over a socket that
//! only the pool's owner and root may use, or in the command itself when nothing is mounted.

pub mod client;
mod handler;
pub mod protocol;
pub mod server;
mod versions;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use crate::pool::{Pool, SOCKET_FILE};

/// Calls `action` with a path to the pool's socket that fits an address's 107 bytes, however
/// deep the pool directory lies.
fn with_socket_path<T>(pool: &Pool, action: fn(&Path) -> io::Result<T>) -> io::Result<T> {
    let dir = File::open(pool.dir())?;
    action(format!("/proc/self/fd/{}/{SOCKET_FILE}", dir.as_raw_fd()).as_ref())
}
