//! Jobs that append a block and fsync it. They return fsyncs a second.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crate::contents::random_bytes;
use crate::timing::rate;
use crate::{BLOCK, large};

/// The copy has this long to fill the queues before the first fsync.
const HEAD_START: Duration = Duration::from_millis(500);

pub fn append_and_sync(path: &Path, count: usize) -> io::Result<f64> {
    let (file, bytes) = (File::create(path)?, random_bytes(BLOCK));
    rate(count, |_| (&file).write_all(&bytes).and_then(|()| file.sync_all()), || Ok(()))
}

/// Goes on for as long as another thread takes to write `mibs` to a new file and fsync it.
pub fn beside_copy(dir: &Path, mibs: usize) -> io::Result<f64> {
    let (mut file, bytes) = (File::create(dir.join("log-beside-copy"))?, random_bytes(BLOCK));
    file.sync_all()?;
    let path = dir.join("copy");
    let copy = thread::spawn(move || large::write(&path, mibs));
    thread::sleep(HEAD_START);
    let (start, mut count) = (Instant::now(), 0);
    while !copy.is_finished() {
        file.write_all(&bytes)?;
        file.sync_all()?;
        count += 1;
    }
    let seconds = start.elapsed().as_secs_f64();
    copy.join().expect("the copy panicked")?;
    if count == 0 {
        return Err(io::Error::other("the copy ended before the first fsync"));
    }
    Ok(f64::from(count) / seconds)
}
