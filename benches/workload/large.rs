//! Jobs on large files. Sequential ones return MiB a second, and random ones calls a second.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::Instant;

use fastrand::Rng;

use crate::contents::{Contents, random_bytes};
use crate::timing::{rate, rate_in_threads};
use crate::{BLOCK, MIB};

/// On a fast device, comparing every byte would take a good part of the time.
const SAMPLE_BYTES: usize = 64;
const PIECE_BYTES: usize = 64 << 10;

pub fn write(path: &Path, mibs: usize) -> io::Result<f64> {
    let (file, contents) = (File::create(path)?, Contents::new());
    rate(mibs, |at| (&file).write_all(contents.at(at * MIB, MIB)), || file.sync_all())
}

/// Each writer has a file of its own, and an equal share of `mibs`.
pub fn write_together(dir: &Path, writers: usize, mibs: usize) -> io::Result<f64> {
    let share = mibs / writers;
    let write = |writer| write(&dir.join(format!("writer{writer}")), share).map(drop);
    rate_in_threads(writers, share, write)
}

/// Writes the file in pieces and in random order, as a download does.
pub fn write_shuffled(path: &Path, mibs: usize) -> io::Result<f64> {
    let (file, contents) = (File::create(path)?, Contents::new());
    let mut offsets = Vec::from_iter((0..mibs * MIB).step_by(PIECE_BYTES));
    Rng::with_seed(5).shuffle(&mut offsets);
    let write =
        |at: usize| file.write_all_at(contents.at(offsets[at], PIECE_BYTES), offsets[at] as u64);
    Ok(rate(offsets.len(), write, || file.sync_all())? * PIECE_BYTES as f64 / MIB as f64)
}

/// Checks the end of each MiB.
pub fn read(path: &Path) -> io::Result<f64> {
    read_while(path, SAMPLE_BYTES, || true)
}

/// Checks every byte.
pub fn verify(path: &Path) -> io::Result<f64> {
    read_while(path, MIB, || true)
}

/// Checks every byte, and stops early when standard input ends.
pub fn verify_while_input(path: &Path) -> io::Result<f64> {
    let input = thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    read_while(path, MIB, || !input.is_finished())
}

fn read_while(path: &Path, checked_bytes: usize, goes_on: impl Fn() -> bool) -> io::Result<f64> {
    let (mut file, mut bytes, contents) = (File::open(path)?, vec![0; MIB], Contents::new());
    let (mibs, unchecked) = (file.metadata()?.len() as usize / MIB, MIB - checked_bytes);
    let (start, mut done) = (Instant::now(), 0);
    while done == 0 || done < mibs && goes_on() {
        file.read_exact(&mut bytes)?;
        contents.check(done * MIB + unchecked, &bytes[unchecked..])?;
        done += 1;
    }
    Ok(done as f64 / start.elapsed().as_secs_f64())
}

pub fn at_random(path: &Path, count: usize, writes: bool) -> io::Result<f64> {
    let file = File::options().read(true).write(writes).open(path)?;
    let (blocks, mut bytes) = (file.metadata()?.len() / BLOCK as u64, random_bytes(BLOCK));
    let mut rng = Rng::with_seed(2 + u64::from(writes));
    let access = |_| match rng.u64(..blocks) * BLOCK as u64 {
        offset if writes => file.write_all_at(&bytes, offset),
        offset => file.read_exact_at(&mut bytes, offset),
    };
    rate(count, access, || if writes { file.sync_all() } else { Ok(()) })
}

/// Each reader reads and checks `count` blocks at random.
pub fn verify_at_random(path: &Path, readers: usize, count: usize) -> io::Result<f64> {
    let contents = Contents::new();
    rate_in_threads(readers, count, |reader| {
        let (file, mut rng) = (File::open(path)?, Rng::with_seed(reader as u64));
        let (blocks, mut bytes) = (file.metadata()?.len() as usize / BLOCK, [0; BLOCK]);
        (0..count).try_for_each(|_| {
            let offset = rng.usize(..blocks) * BLOCK;
            file.read_exact_at(&mut bytes, offset as u64)?;
            contents.check(offset, &bytes)
        })
    })
}
