//! The engine without FUSE: on modelled hard drives, and merging against re-encoding.
//!
//! `cargo bench --features internals --bench drives`

mod model;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use ebbfs::internals::{self, Access, Backend, Engine, Ino, NewDisk, NewInode, ROOT, Settings};
use model::{BYTES_PER_SECOND, HardDrives};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const MIB: usize = 1 << 20;
const FILE_MIB: usize = 1536;
const ROUNDS: usize = 7;

struct Pool {
    dir: tempfile::TempDir,
    disks: Vec<PathBuf>,
    id: String,
}

impl Pool {
    fn new(parent: &Path) -> Result<Pool> {
        let dir = tempfile::tempdir_in(parent)?;
        let disks = Vec::from_iter((0..27).map(|number| dir.path().join(number.to_string())));
        disks.iter().try_for_each(std::fs::create_dir)?;
        let new =
            Vec::from_iter(disks.iter().map(|path| NewDisk { path: path.clone(), domain: None }));
        let ladder = "6+3,12+3,24+3".parse()?;
        let made = internals::format(
            internals::directories(),
            &new,
            &ladder,
            Default::default(),
            Some(4 << 20),
        )?;
        Ok(Pool { dir, disks, id: made.pool_id })
    }

    fn open(&self, backend: Arc<dyn Backend>) -> Result<Arc<Engine>> {
        let index = self.dir.path().join("index");
        Ok(Engine::open(
            backend,
            &self.id,
            &index,
            &self.disks,
            Settings::default(),
            Access::ReadWrite,
        )?)
    }

    fn drop_caches(&self) -> Result {
        let mut pending = self.disks.clone();
        while let Some(path) = pending.pop() {
            match std::fs::read_dir(&path) {
                Ok(entries) => pending.extend(entries.flatten().map(|entry| entry.path())),
                Err(_) => {
                    rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?
                }
            }
        }
        Ok(())
    }
}

fn write(engine: &Engine) -> Result<Ino> {
    let (fs, mut bytes) = (engine.fs(), vec![0; MIB]);
    fastrand::fill(&mut bytes);
    let (ino, _) =
        fs.create(ROOT, Some(b"file"), NewInode { mode: libc::S_IFREG, ..NewInode::default() })?;
    (0..FILE_MIB).try_for_each(|at| fs.write(ino, (at * MIB) as u64, &bytes, false))?;
    fs.sync()?;
    Ok(ino)
}

/// `job` returns the bytes that it moved.
fn on_hard_drives(
    pool: &Pool,
    name: &str,
    drops_shards: bool,
    job: impl FnOnce(&Engine) -> Result<u64>,
) -> Result {
    let drives = Arc::new(HardDrives { drops_shards, ..HardDrives::default() });
    let engine = pool.open(drives.clone())?;
    let (start, busy_before) = (Instant::now(), *drives.busy.lock());
    let bytes = job(&engine)?;
    let seconds = start.elapsed().as_secs_f64();
    let (rate, busy) =
        (bytes as f64 / seconds, (*drives.busy.lock() - busy_before).as_secs_f64() / seconds);
    println!(
        "{name:<28}{:>6.0} MB/s, {:.1} times one drive, {busy:.1} drives busy",
        rate / 1e6,
        rate / BYTES_PER_SECOND
    );
    Ok(engine.close()?)
}

/// The files lie in memory, so that only the model takes time.
fn hard_drives() -> Result {
    let new_pool = || Pool::new(Path::new("/dev/shm"));
    on_hard_drives(&new_pool()?, "sequential write", true, |engine| {
        write(engine).map(|_| (FILE_MIB * MIB) as u64)
    })?;
    let pool = new_pool()?;
    let engine = pool.open(internals::directories())?;
    let ino = write(&engine)?;
    engine.close()?;
    on_hard_drives(&pool, "sequential read", false, |engine| {
        (0..FILE_MIB)
            .map(|at| Ok(engine.fs().read(ino, (at * MIB) as u64, MIB)?.len() as u64))
            .sum()
    })?;
    std::fs::remove_dir_all(&pool.disks[0])?;
    on_hard_drives(&pool, "rebuild, read and written", false, |engine| {
        engine.wait()?;
        let repairs = engine.history(1000)?.into_iter().filter(|event| event.kind == "repair");
        Ok(repairs.map(|event| event.read_bytes + event.written_bytes).sum())
    })
}

fn merge_against_reencoding() -> Result {
    let pool = Pool::new(&std::env::temp_dir())?;
    let engine = pool.open(internals::directories())?;
    write(&engine)?;
    engine.pin(Some("12+3".parse()?))?;
    let mut seconds = [Vec::new(), Vec::new()];
    for round in 0..2 * ROUNDS {
        engine.wait()?;
        rustix::fs::sync();
        pool.drop_caches()?;
        let start = Instant::now();
        internals::merge_everything(&engine, round % 2 == 1)?;
        seconds[round % 2].push(start.elapsed().as_secs_f64());
    }
    let [merge, reencode] = seconds.map(|mut seconds| {
        seconds.sort_by(f64::total_cmp);
        seconds[ROUNDS / 2]
    });
    println!(
        "12+3 to 24+3, cold caches: merge {merge:.2} s, re-encode {reencode:.2} s, {:.1} times as fast",
        reencode / merge
    );
    Ok(engine.close()?)
}

fn main() -> Result {
    println!("{FILE_MIB} MiB on 27 disks");
    hard_drives()?;
    merge_against_reencoding()
}
