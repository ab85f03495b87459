//! The process that hands the daemon's notifications to the kernel.
//!
//! To drop a page, the kernel waits for the requests that use it, and no signal ends that wait. The
//! thread that waits keeps /dev/fuse open, and the kernel fails a dead daemon's requests only when
//! the device is closed. A daemon that was killed during such a wait would therefore never exit.
//!
//! So this process waits instead, on a clone of the device. When the daemon dies, the kernel fails
//! the requests that the daemon had taken, and this process fails the rest until it can exit too.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread;

use crossbeam_channel::bounded;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::init::REQUEST_BYTES;
use crate::encoding::{decode, encode};
use crate::workers::Workers;

/// The program is this process when it is run under this name.
pub const NOTIFIER_NAME: &str = "ebbfs-notifier";
const CLONE_DEVICE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const HEADER_BYTES: usize = 16;
/// Enough for a notification with the longest name.
const PACKET_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub id: u64,
    /// As the device takes it.
    pub notification: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub enum Progress {
    /// The thread with this directory in /proc is about to enter the kernel.
    Started {
        id: u64,
        thread: PathBuf,
    },
    Done {
        id: u64,
    },
}

/// One end of the connection between the daemon and the notifier.
pub struct Socket(UnixDatagram);

impl Socket {
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        loop {
            match self.0.send(&encode(message)) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                sent => return sent.map(drop),
            }
        }
    }

    /// `None` once the other process has ended.
    pub fn receive<T: DeserializeOwned>(&self) -> Option<T> {
        let mut packet = [0; PACKET_BYTES];
        let len = rustix::io::retry_on_intr(|| rustix::io::read(&self.0, &mut packet)).ok()?;
        decode(&packet[..len])
    }
}

/// What is written to the device: the code of a notification and the request 0, or a negated errno
/// and the request that fails.
pub fn message(code: i32, request: u64, body: &[u8]) -> Vec<u8> {
    let len = (HEADER_BYTES + body.len()) as u32;
    [&len.to_ne_bytes(), &code.to_ne_bytes(), &request.to_ne_bytes()[..], body].concat()
}

/// Starts a notifier for the mount that `device` serves.
pub fn spawn(device: BorrowedFd) -> io::Result<(Child, Socket)> {
    let clone = File::options().read(true).write(true).open("/dev/fuse")?;
    let original = device.as_raw_fd() as u32;
    // SAFETY: the call reads one `u32`, which outlives it.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE_DEVICE, &raw const original) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let (ours, theirs) = rustix::net::socketpair(
        AddressFamily::UNIX,
        SocketType::SEQPACKET,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // This path still leads to the daemon's own program after an upgrade has replaced the file.
    let mut command = Command::new("/proc/self/exe");
    // In a group of its own, it outlives a signal to the daemon's group.
    command.arg0(NOTIFIER_NAME).env_clear().process_group(0);
    let child = command.stdin(theirs).stdout(clone).stderr(Stdio::null()).spawn()?;
    Ok((child, Socket(ours.into())))
}

/// The life of the process that `spawn` starts. Each notification has a thread, since one may wait
/// for a request whose reply waits for another.
pub fn run_notifier() -> io::Result<()> {
    let socket = Arc::new(Socket(io::stdin().as_fd().try_clone_to_owned()?.into()));
    let device = Arc::new(File::from(io::stdout().as_fd().try_clone_to_owned()?));
    let (workers, (under_way, all_done)) = (Workers::new("notify", usize::MAX), bounded::<()>(0));
    while let Some(order) = socket.receive() {
        let (socket, device, under_way) = (socket.clone(), device.clone(), under_way.clone());
        workers.run(move || {
            notify(order, &device, &socket);
            drop(under_way);
        });
    }
    drop(under_way);
    thread::Builder::new().spawn(move || fail_requests(&device))?;
    all_done.recv().ok();
    Ok(())
}

fn notify(Order { id, notification }: Order, mut device: &File, socket: &Socket) {
    let thread = Path::new("/proc").join(fs::read_link("/proc/thread-self").unwrap_or_default());
    socket.send(&Progress::Started { id, thread }).ok();
    // It fails if the kernel holds nothing of that inode, or the mount is gone.
    device.write_all(&notification).ok();
    socket.send(&Progress::Done { id }).ok();
}

fn fail_requests(mut device: &File) {
    let mut request = vec![0; 2 * REQUEST_BYTES as usize];
    while device.read(&mut request).is_ok() {
        let id = u64::from_ne_bytes(request[8..16].try_into().expect("it has eight bytes"));
        // Some requests take no reply.
        device.write_all(&message(-libc::ENOTCONN, id, &[])).ok();
    }
}
