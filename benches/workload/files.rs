//! Jobs on many files. They return files a second.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::MIB;
use crate::contents::{Contents, random_bytes};
use crate::timing::rate;

/// The first directory of the scale jobs holds this many files, and each other a hundredth.
const LARGE_DIRECTORY: usize = 100_000;

/// Sizes are spread evenly over the orders of magnitude from 300 bytes to 60 kB.
pub fn small_files(dir: &Path, count: usize) -> io::Result<f64> {
    let (bytes, mut rng) = (random_bytes(60_000), Rng::with_seed(4));
    let create = |number: usize| {
        let folder = dir.join(format!("small{}", number / 100));
        if number.is_multiple_of(100) {
            fs::create_dir(&folder)?;
        }
        let len = (300.0 * 200_f64.powf(rng.f64())) as usize;
        fs::write(folder.join(number.to_string()), &bytes[..len])
    };
    rate(count, create, || Ok(()))
}

fn numbered(dir: &Path, number: usize) -> PathBuf {
    let folder = if number < LARGE_DIRECTORY { 0 } else { number / (LARGE_DIRECTORY / 100) };
    dir.join(format!("{folder}/file-{:08x}", (number as u32).wrapping_mul(0x9e37_79b1)))
}

pub fn create_numbered(dir: &Path, count: usize) -> io::Result<f64> {
    let bytes = random_bytes(100);
    let create = |at: usize| {
        let path = numbered(dir, at);
        if at.is_multiple_of(LARGE_DIRECTORY / 100) {
            fs::create_dir_all(path.parent().unwrap_or(dir))?;
        }
        fs::write(path, &bytes)
    };
    rate(count, create, || File::open(dir)?.sync_all())
}

/// Looks up, or deletes, `count` of the first `files` numbered files, in random order.
pub fn visit_numbered(dir: &Path, files: usize, count: usize, deletes: bool) -> io::Result<f64> {
    let mut numbers = Vec::from_iter((usize::from(deletes)..files).step_by(2));
    Rng::with_seed(files as u64).shuffle(&mut numbers);
    let visit = |at: usize| match numbered(dir, numbers[at]) {
        path if deletes => fs::remove_file(path),
        path => fs::metadata(path).map(drop),
    };
    rate(count, visit, || File::open(dir)?.sync_all())
}

/// Each file of a series starts at a MiB of its own in the stream of contents.
fn series_offset(number: usize, len: usize) -> usize {
    number * len.next_multiple_of(MIB)
}

/// Writes `count` files of `len` bytes, one after another. With `syncs_each`, each is fsynced
/// before the next begins.
pub fn write_series(dir: &Path, count: usize, len: usize, syncs_each: bool) -> io::Result<f64> {
    let contents = Contents::new();
    let write = |number: usize| {
        let mut file = File::create(dir.join(format!("{number:06}")))?;
        (0..len).step_by(MIB).try_for_each(|at| {
            file.write_all(contents.at(series_offset(number, len) + at, MIB.min(len - at)))
        })?;
        if syncs_each { file.sync_all() } else { Ok(()) }
    };
    rate(count, write, || File::open(dir)?.sync_all())
}

/// Reads and checks those files in the order in which they were written.
pub fn verify_series(dir: &Path, count: usize, len: usize) -> io::Result<f64> {
    let (contents, mut buffer) = (Contents::new(), vec![0; MIB]);
    let read = |number: usize| {
        let mut file = File::open(dir.join(format!("{number:06}")))?;
        (0..len).step_by(MIB).try_for_each(|at| {
            let bytes = &mut buffer[..MIB.min(len - at)];
            file.read_exact(bytes)?;
            contents.check(series_offset(number, len) + at, bytes)
        })
    };
    rate(count, read, || Ok(()))
}
