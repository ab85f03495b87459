//! The commands on a terminal of 80×24.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::process::{Child, Stdio};

use crate::site::*;

const LEAVE_SCREEN: &str = "\x1b[?1049l";

/// Returns the command, and the end of its terminal that a person would have.
fn on_terminal(site: &Site, line: &str) -> (Child, File) {
    let ours = File::options().read(true).write(true).open("/dev/ptmx").unwrap();
    let size = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
    // SAFETY: each call has the arguments that it expects, and the last gives a new descriptor.
    let theirs = unsafe {
        assert_eq!(libc::unlockpt(ours.as_raw_fd()), 0);
        assert_eq!(libc::ioctl(ours.as_raw_fd(), libc::TIOCSWINSZ, &size), 0);
        let theirs = libc::ioctl(ours.as_raw_fd(), libc::TIOCGPTPEER, flags);
        assert!(theirs >= 0);
        File::from_raw_fd(theirs)
    };
    let mut command = site.command("setsid", "--ctty");
    command.arg(EBBFS).args(line.split(' ')).env("TERM", "xterm");
    command.stdin(theirs.try_clone().unwrap()).stdout(theirs.try_clone().unwrap());
    (command.stderr(theirs).spawn().unwrap(), ours)
}

#[track_caller]
fn read_until(terminal: &mut File, expected: &str) {
    let (mut seen, mut buffer) = (Vec::new(), [0; 4096]);
    while !text(&seen).contains(expected) {
        let len = terminal.read(&mut buffer).unwrap_or(0);
        assert!(len > 0, "{expected:?} is not in {:?}", text(&seen));
        seen.extend(&buffer[..len]);
    }
}

#[test]
fn watch_restores_the_terminal_on_q_and_ends_when_it_is_closed() {
    let site = Site::mounted();
    let (mut watch, mut terminal) = on_terminal(&site, "watch mnt");
    read_until(&mut terminal, "HEALTHY");
    terminal.write_all(b"q").unwrap();
    read_until(&mut terminal, LEAVE_SCREEN);
    assert!(watch.wait().unwrap().success());

    let (mut watch, mut terminal) = on_terminal(&site, "watch mnt");
    read_until(&mut terminal, "Events");
    drop(terminal);
    eventually(|| watch.try_wait().unwrap().is_some());
}

#[test]
fn long_work_shows_a_progress_bar_on_a_terminal_and_none_in_a_pipe() {
    let site = Site::with_pool();
    site.set_config(&format!("rate_cap = '32KiB'\n{}", site.config()));
    site.ok("mount pool mnt");
    site.write_sample();
    site.ok("afr pool 0.5%");
    let piped = site.command(EBBFS, "wait pool").stderr(Stdio::piped()).spawn().unwrap();
    let (mut wait, mut terminal) = on_terminal(&site, "wait pool");
    for _ in 0..3 {
        read_until(&mut terminal, "merging    [");
    }
    site.ok("unmount pool");
    assert_eq!(wait.wait().unwrap().code(), Some(1));
    let errors = text(&piped.wait_with_output().unwrap().stderr);
    assert!(errors.starts_with("error: ") && errors.lines().count() == 1, "{errors}");
}
