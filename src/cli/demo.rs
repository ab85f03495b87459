//! `ebbfs demo`: the whole main job on a temporary pool. Every figure is measured, and the pool
//! is unmounted and deleted however the demo ends.

mod sample;
mod show;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::ValueHint;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use super::output::{ask, count, note, progress_bar};
use super::serve::{self, Server};
use super::{setup, status};
use crate::codes::Construction;
use crate::control::client;
use crate::control::protocol::Request;
use crate::daemon::background;
use crate::daemon::unmount::{terminate, unmount};
use crate::pool::create::{self, NewPool};
use crate::pool::paths::shown;
use crate::pool::{Context, Pool, Result};
use crate::report::Status;
use crate::store::Domains;
use crate::units::{format_rate, format_size, parse_duration};
use sample::Sample;
use show::Show;

const DISKS: usize = 27;
const DELETED_DISKS: usize = 3;
const LOW_AFR: f64 = 0.005;
/// Shards are sized so that the files fill at least this many, twenty of the widest stripes.
const DATA_SHARDS: u64 = 20 * 24;
const MIN_SHARD_BYTES: u64 = 64 << 10;

#[derive(clap::Args, Debug)]
#[command(mut_group("http", |group| group.requires("serve")))]
pub struct Args {
    /// The files to copy, which are only read [default: some from /usr]
    #[arg(value_hint = ValueHint::DirPath)]
    folder: Option<PathBuf>,
    /// Play it slowly on the live page of `ebbfs serve`, which stays up until Ctrl-C
    #[arg(long)]
    serve: bool,
    /// How long to rest after each scene
    #[arg(long, value_name = "DURATION", default_value = "6s", requires = "serve", value_parser = parse_pause)]
    pause: Duration,
    #[command(flatten)]
    http: serve::Options,
}

fn parse_pause(text: &str) -> std::result::Result<Duration, String> {
    let pause = parse_duration(text)?;
    match (Duration::from_millis(10)..=Duration::from_secs(60)).contains(&pause) {
        true => Ok(pause),
        false => Err("a pause lasts from 10ms to 1m".to_owned()),
    }
}

struct Demo<'a> {
    pool: Pool,
    disks: Vec<PathBuf>,
    mount_point: PathBuf,
    sample: Sample,
    interrupted: Arc<AtomicBool>,
    out: &'a mut dyn Write,
    /// How many steps have been announced.
    steps: u32,
    /// Deleted after `drop` has unmounted the pool.
    _folder: TempDir,
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<()> {
    let started = Instant::now();
    let sample = Sample::gather(args.folder.as_deref())?;
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    let mut demo = Demo::create(sample, args.serve, interrupted, out)?;
    if args.serve {
        let server = Server::start(&demo.pool, &args.http)?;
        return Show::new(&mut demo, &server, args.pause).play();
    }
    demo.mount("rw")?;
    let narrow = demo.copy_in()?;
    demo.merge(&narrow)?;
    demo.delete_disks()?;
    demo.compare("before any repair")?;
    demo.heal()?;
    demo.settle()?;
    drop(demo);
    let seconds = started.elapsed().as_secs_f64();
    writeln!(
        out,
        "\nDone in {seconds:.1} s, and cleaned up. `ebbfs init --help` starts a real pool."
    )?;
    Ok(())
}

fn temporary_folder(needed_bytes: u64) -> Result<TempDir> {
    let parent = std::env::temp_dir();
    let space = rustix::fs::statvfs(&parent).cannot("use the temporary folder", &parent)?;
    if space.f_bavail.saturating_mul(space.f_frsize) < needed_bytes {
        return Err(format!(
            "the demo needs {} free in {}; set TMPDIR to a folder with more room",
            format_size(needed_bytes),
            shown(&parent)
        )
        .into());
    }
    tempfile::Builder::new().prefix("ebbfs-demo-").tempdir().cannot("make a folder in", &parent)
}

impl<'a> Demo<'a> {
    fn create(
        sample: Sample,
        has_shelves: bool,
        interrupted: Arc<AtomicBool>,
        out: &'a mut dyn Write,
    ) -> Result<Self> {
        let folder = temporary_folder(2 * sample.bytes)?;
        let root = folder.path().canonicalize()?;
        let disks: Vec<PathBuf> = (0..DISKS).map(|n| root.join(format!("d{n:02}"))).collect();
        let shard_size_bytes = 1 << (sample.bytes / DATA_SHARDS).max(MIN_SHARD_BYTES).ilog2();
        let created = create::init(&NewPool {
            dir: root.join("pool"),
            disks: disks.clone(),
            domains: if has_shelves { show::shelves(&disks) } else { Vec::new() },
            ladder: None,
            construction: Construction::Auto,
            shard_size_bytes: Some(shard_size_bytes),
            ..NewPool::default()
        })?;
        let mount_point = root.join("mnt");
        fs::create_dir(&mount_point).cannot("create", &mount_point)?;
        writeln!(out, "1. Make a pool of {DISKS} disks, here directories in {}\n", shown(&root))?;
        setup::explain_ladder(&created.description.ladder, false, &Domains::default(), out)?;
        Ok(Demo {
            pool: created.pool,
            disks,
            mount_point,
            sample,
            interrupted,
            out,
            steps: 1,
            _folder: folder,
        })
    }

    fn go_on(&self) -> Result<()> {
        match self.interrupted.load(Ordering::Relaxed) {
            true => Err("the demo was interrupted".into()),
            false => Ok(()),
        }
    }

    fn step(&mut self, title: &str) -> Result<()> {
        self.go_on()?;
        self.steps += 1;
        Ok(writeln!(self.out, "\n{}. {title}", self.steps)?)
    }

    fn say(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.out, "   {line}")?)
    }

    fn mount(&self, options: &str) -> Result<()> {
        unmount(&self.pool)?;
        let options = format!("{options},nosuid,nodev").parse()?;
        let mounted = background::spawn(&self.pool, &self.mount_point, &options);
        // Ctrl-C also reaches a daemon that is starting, and its end is then not the cause.
        self.go_on().and(mounted.map(drop))
    }

    /// Lets the tuner finish, and shows where the data is then.
    fn settle(&mut self) -> Result<Status> {
        ask(&self.pool, &Request::Wait)?;
        let now = client::overview(&self.pool, 0)?.status;
        self.say(&format!("stripes: {}", status::stripes(&now)))?;
        self.say(&format!(
            "{} of files take {} on the disks ({:.2}x), and any {} may fail",
            format_size(now.logical_bytes),
            format_size(now.stored_bytes),
            now.stored_bytes as f64 / now.logical_bytes as f64,
            count(now.tolerance, "disk")
        ))?;
        Ok(now)
    }

    fn each_file(&self, activity: &str, action: fn(&Path, &[u8]) -> Result<()>) -> Result<()> {
        let bar = progress_bar().with_message(activity.to_owned());
        bar.set_length(self.sample.files.len() as u64);
        for (path, contents) in &self.sample.files {
            self.go_on()?;
            action(&self.mount_point.join(path), contents)?;
            bar.inc(1);
        }
        Ok(())
    }

    fn copy_in(&mut self) -> Result<Status> {
        let files = count(self.sample.files.len(), "file");
        let folders = self.sample.folders.join(" and ");
        self.step(&format!("Mount it, and copy in {files} from {folders}"))?;
        self.each_file("copying", |path, contents| {
            fs::create_dir_all(path.parent().unwrap_or(path))
                .and_then(|()| fs::write(path, contents))
                .cannot("write", path)
        })?;
        self.settle()
    }

    fn merge(&mut self, narrow: &Status) -> Result<()> {
        let rate = format_rate(LOW_AFR);
        self.step(&format!("Lower the failure rate to {rate}, so that the stripes merge"))?;
        let request = Request::SetAfr { afr: LOW_AFR, disk: None };
        ask(&self.pool, &request)?;
        let wide = self.settle()?;
        let done = &wide.conversions;
        if done.merges == 0 {
            return Err(format!("nothing merged: {}", wide.tuner.reason).into());
        }
        self.say(&format!(
            "{} read {} and wrote {}; re-encoding would have read {}",
            count(done.merges, "merge"),
            format_size(done.read_bytes),
            format_size(done.written_bytes),
            format_size(done.reencode_read_bytes)
        ))?;
        let won = narrow.stored_bytes.saturating_sub(wide.stored_bytes);
        let share = 100.0 * won as f64 / narrow.stored_bytes as f64;
        self.say(&format!("space won: {} ({share:.0}%)", format_size(won)))
    }

    fn delete_disks(&mut self) -> Result<()> {
        self.step(&format!("Delete {DELETED_DISKS} disks, chosen at random, under the mount"))?;
        // A fresh mount has nothing cached, and a read-only one repairs nothing behind our back,
        // so the comparison has to decode.
        self.mount("ro")?;
        for disk in fastrand::choose_multiple(self.disks.clone(), DELETED_DISKS) {
            self.say(&format!("rm -rf {}", shown(&disk)))?;
            fs::remove_dir_all(&disk).cannot("delete", &disk)?;
        }
        Ok(())
    }

    /// Returns how much it compared, in words.
    fn compare(&mut self, when: &str) -> Result<String> {
        self.step(&format!("Read every file back {when}, and compare it with the original"))?;
        self.each_file("comparing", |path, contents| {
            match fs::read(path).cannot("read", path)? == contents {
                true => Ok(()),
                false => Err(format!("{} differs from the original", shown(path)).into()),
            }
        })?;
        let files = count(self.sample.files.len(), "file");
        let compared = format!("{files}, {}", format_size(self.sample.bytes));
        self.say(&format!("identical: {compared}")).map(|()| compared)
    }

    fn heal(&mut self) -> Result<()> {
        let left = DISKS - DELETED_DISKS;
        self.step(&format!("Let the pool heal itself on the {left} disks that are left"))?;
        self.mount("rw")
    }
}

impl Drop for Demo<'_> {
    fn drop(&mut self) {
        // Someone may be looking around in the mount, which a plain unmount would respect.
        if let Err(failure) = terminate(&self.pool) {
            note(&format!("warning: {failure}"));
        }
    }
}
