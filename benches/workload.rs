//! The jobs that `scripts/bench` runs on a mounted filesystem. Each prints its rate.
//!
//! Usage: workload JOB DIRECTORY [NUMBER...]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;

const MIB: usize = 1 << 20;
const BLOCK: usize = 4096;
/// The first directory of the scale jobs holds this many files, and each other a hundredth.
const LARGE_DIRECTORY: usize = 100_000;

fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// Runs `work` for each number below `count` and then `finish`, and returns how many a second.
fn rate(
    count: usize,
    work: impl FnMut(usize) -> io::Result<()>,
    finish: impl FnOnce() -> io::Result<()>,
) -> io::Result<f64> {
    let start = Instant::now();
    (0..count).try_for_each(work)?;
    finish()?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

fn write(path: &Path, mibs: usize) -> io::Result<f64> {
    let (file, bytes) = (File::create(path)?, random_bytes(2 * MIB));
    rate(mibs, |at| (&file).write_all(&bytes[at % MIB..][..MIB]), || file.sync_all())
}

fn read(path: &Path) -> io::Result<f64> {
    let (mut file, mut bytes) = (File::open(path)?, vec![0; MIB]);
    let (mibs, expected) = (file.metadata()?.len() as usize / MIB, random_bytes(2 * MIB));
    let read = |at| {
        file.read_exact(&mut bytes)?;
        let is_right = bytes[MIB - 64..] == expected[at % MIB..][MIB - 64..MIB];
        if is_right { Ok(()) } else { Err(io::Error::other("the file came back wrong")) }
    };
    rate(mibs, read, || Ok(()))
}

/// Reads the file again and again for a while, each time past the mount's cache.
fn reread(path: &Path, time: Duration) -> io::Result<f64> {
    let (start, mut rates) = (Instant::now(), Vec::new());
    while start.elapsed() < time {
        rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?;
        rates.push(read(path)?);
    }
    Ok(rates.len() as f64 / rates.iter().map(|rate| 1.0 / rate).sum::<f64>())
}

fn at_random(path: &Path, count: usize, writes: bool) -> io::Result<f64> {
    let file = File::options().read(true).write(writes).open(path)?;
    let (blocks, mut bytes) = (file.metadata()?.len() / BLOCK as u64, random_bytes(BLOCK));
    let mut rng = Rng::with_seed(2 + u64::from(writes));
    let access = |_| match rng.u64(..blocks) * BLOCK as u64 {
        offset if writes => file.write_all_at(&bytes, offset),
        offset => file.read_exact_at(&mut bytes, offset),
    };
    rate(count, access, || if writes { file.sync_all() } else { Ok(()) })
}

fn append_and_sync(path: &Path, count: usize) -> io::Result<f64> {
    let (file, bytes) = (File::create(path)?, random_bytes(BLOCK));
    rate(count, |_| (&file).write_all(&bytes).and_then(|()| file.sync_all()), || Ok(()))
}

/// Sizes are spread evenly over the orders of magnitude from 300 bytes to 60 kB.
fn small_files(dir: &Path, count: usize) -> io::Result<f64> {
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

fn create_numbered(dir: &Path, count: usize) -> io::Result<f64> {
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
fn visit_numbered(dir: &Path, files: usize, count: usize, deletes: bool) -> io::Result<f64> {
    let mut numbers = Vec::from_iter((usize::from(deletes)..files).step_by(2));
    Rng::with_seed(files as u64).shuffle(&mut numbers);
    let visit = |at: usize| match numbered(dir, numbers[at]) {
        path if deletes => fs::remove_file(path),
        path => fs::metadata(path).map(drop),
    };
    rate(count, visit, || File::open(dir)?.sync_all())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [job, dir, numbers @ ..] = &args[..] else {
        return Err("usage: workload JOB DIRECTORY [NUMBER...]".into());
    };
    let numbers = numbers.iter().map(|text| text.parse()).collect::<Result<Vec<usize>, _>>()?;
    let (dir, large) = (Path::new(dir), Path::new(dir).join("large"));
    let rate = match (job.as_str(), &numbers[..]) {
        ("write", &[mibs]) => write(&large, mibs),
        ("read", []) => read(&large),
        ("reread", &[seconds]) => reread(&large, Duration::from_secs(seconds as u64)),
        ("random-read", &[count]) => at_random(&large, count, false),
        ("random-write", &[count]) => at_random(&large, count, true),
        ("fsync", &[count]) => append_and_sync(&dir.join("log"), count),
        ("small", &[count]) => small_files(dir, count),
        ("create", &[count]) => create_numbered(dir, count),
        ("lookup", &[files, count]) => visit_numbered(dir, files, count, false),
        ("delete", &[files, count]) => visit_numbered(dir, files, count, true),
        _ => return Err(format!("no job {job} takes {} numbers", numbers.len()).into()),
    }?;
    println!("{rate:.0}");
    Ok(())
}
