//! A running `ebbfs serve` or `ebbfs demo --serve`, which ends with its test.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::site::*;

pub struct Server {
    child: Child,
    /// Such as "127.0.0.1:4711".
    pub address: String,
}

pub struct Answer {
    pub code: u16,
    pub head: String,
    pub body: String,
}

impl Server {
    pub fn of(site: &Site, arguments: &str) -> Server {
        Server::start(site, &format!("serve {arguments}"))
    }

    /// The command's standard output goes to the site's file `served`, and its temporary files to
    /// the site's `tmp`.
    pub fn start(site: &Site, line: &str) -> Server {
        // The demo needs longer to clean up after a signal than `Site::command` allows.
        let mut command = Command::new("timeout");
        command.args(["-k", "60", "200", EBBFS]).args(line.split(' '));
        command.current_dir(&site.root).env("TMPDIR", site.path("tmp"));
        let output = File::create(site.path("served")).unwrap();
        let child = command.args(["--listen", "127.0.0.1:0"]).stdout(output).spawn().unwrap();
        let mut server = Server { child, address: String::new() };
        eventually(|| {
            let printed = fs::read_to_string(site.path("served")).unwrap();
            let address = printed.split_once("http://").and_then(|(_, url)| url.split_once("/\n"));
            address.map(|(address, _)| server.address = address.to_owned()).is_some()
        });
        server
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream
    }

    pub fn send(&self, request: &str) -> Answer {
        let mut stream = self.connect();
        stream.write_all(request.as_bytes()).unwrap();
        Answer::read(stream)
    }

    pub fn get(&self, path: &str) -> Answer {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.address))
    }

    pub fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.get(path).body).unwrap()
    }

    pub fn is_up(&self) -> bool {
        let metrics = self.get("/metrics").body;
        metrics.lines().find(|line| line.starts_with("ebbfs_up{")).unwrap().ends_with(" 1")
    }

    pub fn freeze(&self) -> Frozen {
        let children = format!("/proc/{0}/task/{0}/children", self.child.id());
        let pid = fs::read_to_string(children).unwrap().trim().parse().unwrap();
        Frozen::new(Pid::from_raw(pid).unwrap())
    }

    /// The signal goes to `timeout`, which passes it on.
    pub fn stop(&mut self) -> ExitStatus {
        if self.child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        }
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Answer {
    pub fn read(mut stream: TcpStream) -> Answer {
        let mut all = String::new();
        stream.read_to_string(&mut all).unwrap();
        let (head, body) = all.split_once("\r\n\r\n").unwrap();
        Answer { code: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }
}

/// Holds a process still, as a hang would, until it is dropped.
pub struct Frozen(Pid);

impl Frozen {
    pub fn new(pid: Pid) -> Frozen {
        kill_process(pid, Signal::STOP).unwrap();
        Frozen(pid)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        kill_process(self.0, Signal::CONT).ok();
    }
}
