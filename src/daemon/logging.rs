//! The daemon's log: two files of bounded size in the pool directory. A log that cannot be
//! written never stops the filesystem.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use crate::units::printable;

const MAX_FILE_BYTES: u64 = 4 << 20;
const DEFAULT_FILTER: &str = "info,fuser=error,sled=error";

/// The log target of a message that the command also prints itself.
pub const FILE_ONLY: &str = "ebbfs::file_only";

/// Starts logging at the level in `EBBFS_LOG`. Other crates may log the names of files, so
/// `hides_names` leaves their messages out.
pub fn start(path: PathBuf, also_to_stderr: bool, hides_names: bool) {
    let environment = env_logger::Env::new().filter_or("EBBFS_LOG", DEFAULT_FILTER);
    let _ = env_logger::Builder::from_env(environment)
        .format(move |out, record| {
            if hides_names && !record.target().starts_with("ebbfs") {
                return Ok(());
            }
            // A file name cannot forge a line or drive the reader's terminal.
            let message = printable(record.args().to_string().as_bytes());
            let line = format!("{} {:5} {message}\n", out.timestamp_seconds(), record.level());
            if also_to_stderr && record.target() != FILE_ONLY {
                let _ = io::stderr().write_all(line.as_bytes());
            }
            out.write_all(line.as_bytes())
        })
        .target(env_logger::Target::Pipe(Box::new(LogFile { path })))
        .try_init();
}

/// Opened for each line, so that anyone may move or delete it.
struct LogFile {
    path: PathBuf,
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if fs::metadata(&self.path).is_ok_and(|file| file.len() >= MAX_FILE_BYTES) {
            fs::rename(&self.path, self.path.with_extension("log.1"))?;
        }
        let mut options = File::options();
        options.append(true).create(true).mode(0o600);
        options.open(&self.path)?.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_log_keeps_two_bounded_files() {
        let temp = tempfile::tempdir().unwrap();
        let path = temp.path().join("ebbfs.log");
        let mut log = LogFile { path };
        for _ in 0..13 {
            log.write_all(&vec![b'x'; 1 << 20]).unwrap();
        }
        let size = |name| fs::metadata(temp.path().join(name)).unwrap().len();
        assert_eq!([size("ebbfs.log"), size("ebbfs.log.1")], [1 << 20, 4 << 20]);
        assert_eq!(fs::read_dir(temp.path()).unwrap().count(), 2);
    }
}
