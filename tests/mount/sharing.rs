//! The share and the export of docs/sharing.md, with the real servers and clients. Each test has a
//! root directory and a loopback network of its own, so the servers use their usual ports and
//! files, and meet nothing of this machine's.

mod nfs;
pub mod samba;

use std::fs::{self, File};
use std::io;
use std::net::{TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Stdio;
use std::{panic, thread};

use crate::boot::System;
use crate::shell::Background;
use crate::site::eventually;

const MANUAL: &str = include_str!("../../docs/sharing.md");

/// The first block of the manual that starts with these words.
fn from_manual(start: &str) -> &'static str {
    let blocks = MANUAL.split("```").filter_map(|block| Some(block.split_once('\n')?.1));
    blocks.into_iter().find(|block| block.starts_with(start)).unwrap()
}

/// Runs `test` on a thread of its own, since the network is the thread's and its children's.
pub fn on_a_private_network(test: impl FnOnce() + Send + 'static) {
    let outcome = thread::spawn(move || {
        enter_private_network();
        test();
    });
    outcome.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
}

pub fn on_a_server(test: fn(&System)) {
    on_a_private_network(move || {
        let system = System::new();
        system.inside(
            "echo alice:x:2001:2001::/:/bin/sh >> /etc/passwd; echo alice:x:2001: >> /etc/group
            echo bob:x:2002:2002::/:/bin/sh >> /etc/passwd; echo bob:x:2002: >> /etc/group
            echo carol:x:2003:2003::/:/bin/sh >> /etc/passwd; echo carol:x:2003: >> /etc/group
            echo 127.0.0.1 localhost $(uname -n) > /etc/hosts
            echo 'hosts: files' > /etc/nsswitch.conf
            mount /mnt/tank",
        );
        test(&system);
    });
}

fn enter_private_network() {
    // SAFETY: the call takes a flag, and touches no memory.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "{}", io::Error::last_os_error());
    let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name[..2].copy_from_slice(&b"lo".map(|letter| letter as _));
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_flags: libc::IFF_UP as _ };
    let request = libc::ifreq { ifr_name, ifr_ifru };
    // SAFETY: this ioctl reads one `ifreq`, which outlives the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request) };
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
}

/// A program that runs in a system beside the test.
pub struct Running<'a> {
    system: &'a System,
    child: Background,
}

impl<'a> Running<'a> {
    /// Its standard output is a pipe.
    fn client(system: &'a System, line: &str) -> Self {
        Self::start(system, line, Stdio::piped())
    }

    /// Returns once it listens on `port`.
    fn server(system: &'a System, line: &str, port: u16) -> Self {
        let mut server = Self::start(system, line, log(system).into());
        eventually(|| {
            assert_eq!(server.child.0.try_wait().unwrap(), None, "{line}");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    fn start(system: &'a System, line: &str, output: Stdio) -> Self {
        // Samba starts helpers that leave its process group. They end with the PID namespace.
        let mut command = system.shell(&format!("exec unshare --pid --fork {line}"));
        command.stdin(Stdio::null()).stdout(output).stderr(log(system));
        Running { system, child: Background::start(command) }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", fs::read_to_string(self.system.path("log")).unwrap_or_default());
            fs::remove_file(self.system.path("log")).ok();
        }
    }
}

fn log(system: &System) -> File {
    File::options().append(true).create(true).open(system.path("log")).unwrap()
}
