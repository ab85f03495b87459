//! Fetches one disk's SMART readings in the background. A disk has at most one fetch under way,
//! so one that hangs costs one thread and holds up nobody. No command goes through a shell.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::{Reading, sysfs};
use crate::risk::trace::read_limited;

const MAX_OUTPUT_BYTES: u64 = 4 << 20;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    File(PathBuf),
    /// `program` is run with `arguments` and then the device.
    Command {
        program: PathBuf,
        arguments: Vec<String>,
        device: Device,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    Named(PathBuf),
    /// The drive that holds this directory.
    Under(PathBuf),
}

pub struct Probe {
    pub origin: Origin,
    /// `None` until a fetch finds the drive awake.
    pub latest: Option<Result<Reading, String>>,
    started_s: Option<f64>,
    pending: Option<Receiver<Result<Option<Reading>, String>>>,
}

impl Probe {
    pub fn new(origin: Origin) -> Self {
        Self { origin, latest: None, started_s: None, pending: None }
    }

    /// Returns whether this started the very first fetch.
    pub fn start_if_due(&mut self, now_s: f64, interval_s: f64) -> bool {
        // A clock that was set back must not put the next fetch off.
        let is_recent =
            self.started_s.is_some_and(|started_s| (now_s - started_s).abs() < interval_s);
        if is_recent || self.pending.is_some() {
            return false;
        }
        let (sender, receiver) = mpsc::channel();
        let origin = self.origin.clone();
        let fetch = move || drop(sender.send(origin.fetch(now_s)));
        match thread::Builder::new().name("smart".to_owned()).spawn(fetch) {
            Ok(_) => self.pending = Some(receiver),
            Err(error) => self.latest = Some(Err(format!("cannot start a thread: {error}"))),
        }
        self.started_s.replace(now_s).is_none()
    }

    /// Takes the result of the fetch under way, if it ends by the deadline.
    pub fn collect(&mut self, deadline: Instant) {
        let Some(receiver) = &self.pending else {
            return;
        };
        let result = match receiver.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            Err(RecvTimeoutError::Timeout) => return,
            Err(RecvTimeoutError::Disconnected) => Err("the fetch ended early".to_owned()),
            Ok(result) => result,
        };
        self.pending = None;
        // A drive that sleeps keeps its last reading.
        let Some(result) = result.transpose() else { return };
        if let Err(cause) = &result
            && self.latest.as_ref() != Some(&result)
        {
            log::warn!("no SMART reading from {:?}: {cause}", self.origin.subject());
        }
        self.latest = Some(result);
    }
}

impl Origin {
    fn subject(&self) -> &Path {
        match self {
            Self::File(path)
            | Self::Command { device: Device::Named(path) | Device::Under(path), .. } => path,
        }
    }

    fn fetch(&self, now_s: f64) -> Result<Option<Reading>, String> {
        match self {
            Self::File(path) => {
                let written_s = fs::metadata(path).map_err(|error| error.to_string())?.mtime();
                Reading::parse(&read_limited(path, MAX_OUTPUT_BYTES)?, written_s as f64)
            }
            Self::Command { program, arguments, device } => {
                let device = match device {
                    Device::Named(device) => device.clone(),
                    Device::Under(directory) => drive_under(directory)
                        .ok_or("it is not on one drive; name its device under [[rates.disk]]")?,
                };
                let output =
                    run(Command::new(program).args(arguments).arg(device), COMMAND_TIMEOUT)
                        .map_err(|cause| format!("cannot run {program:?}: {cause}"))?;
                Reading::parse(&output, now_s)
            }
        }
    }
}

fn drive_under(directory: &Path) -> Option<PathBuf> {
    let drive = sysfs::drive(fs::metadata(directory).ok()?.dev(), directory)?;
    Some(Path::new("/dev").join(drive.file_name()?))
}

/// The command's output, whatever its exit status.
fn run(command: &mut Command, timeout: Duration) -> Result<Vec<u8>, String> {
    // A file, unlike a pipe, cannot be held open against us by something that the command left.
    let output = tempfile::NamedTempFile::new().map_err(|error| error.to_string())?;
    let mut child = output
        .reopen()
        .and_then(|file| command.stdin(Stdio::null()).stderr(Stdio::null()).stdout(file).spawn())
        .map_err(|error| error.to_string())?;
    let deadline = Instant::now() + timeout;
    while matches!(child.try_wait(), Ok(None)) {
        if Instant::now() >= deadline {
            end(&mut child);
            return Err(format!("it did not finish in {} s", timeout.as_secs()));
        }
        if output.as_file().metadata().is_ok_and(|file| file.len() > MAX_OUTPUT_BYTES) {
            end(&mut child);
        }
        thread::sleep(Duration::from_millis(10));
    }
    read_limited(output.path(), MAX_OUTPUT_BYTES)
}

fn end(child: &mut Child) {
    if let Err(error) = child.kill().and_then(|()| child.wait()) {
        log::warn!("cannot stop smartctl: {error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_hangs_or_never_stops_writing_is_ended() {
        let hung = run(Command::new("sleep").arg("600"), Duration::ZERO);
        assert!(hung.unwrap_err().contains("did not finish"));
        assert!(run(&mut Command::new("yes"), COMMAND_TIMEOUT).unwrap_err().contains("limit"));
    }
}
