//! `ebbfs replicate`: bringing another pool up to date.
//!
//! The source keeps the last snapshot that it took for a target until the target has a later one, so the
//! two always have one in common. Until a run has come that far, the source also refuses to delete the
//! snapshot that is being sent and the one that it builds on.

mod target;

use std::fs::{File, TryLockError};
use std::io::Write;
use std::time::Duration;

use super::output::{ask, count, warn};
use super::shared_args::{PoolArg, examples};
use super::{snapshot, transfer};
use crate::control::client::unexpected_reply;
use crate::control::protocol::{Reply, Request};
use crate::encoding::crc32c;
use crate::fs::{REPLICA_PREFIX, Retention, name_for};
use crate::pool::config::values::{interval, rate_cap};
use crate::pool::{Context, Pool, Result};
use crate::report::{Inventory, InventoryEntry};
use crate::units::{format_size, printable};
use target::{Target, shell_word};

/// Take a snapshot, and send another pool every snapshot that it lacks
///
/// The first run needs a target without files. A run that is interrupted goes on where it stopped. A
/// failure becomes one of the pool's problems, which the next run that succeeds ends.
#[derive(clap::Args)]
#[command(after_help = examples!(
    "ebbfs replicate /mnt/files /mnt/backup",
    "ebbfs replicate /mnt/files backup@host:/mnt/backup --keep daily=30,monthly=12 --bwlimit 10M"
))]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Another pool: its directory or mount point, or [USER@]HOST:POOL
    target: String,
    /// How many scheduled snapshots the target keeps, such as daily=30,monthly=12 [default: all]
    #[arg(long, value_name = "COUNTS")]
    keep: Option<Retention>,
    /// The most to send each second, such as 10M
    #[arg(long, value_name = "SIZE", default_value = "none", value_parser = parse_rate)]
    bwlimit: Optional<u64>,
    /// The command that reaches another host, such as "ssh -p 2222" [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    rsh: Option<String>,
    /// The command that runs ebbfs on the other host
    #[arg(long, value_name = "COMMAND", default_value = PROGRAM)]
    remote_program: String,
    /// Report a problem if no later run has succeeded after this time, or "never"
    #[arg(long, value_name = "TIME", default_value = "8d", value_parser = parse_interval)]
    overdue: Optional<Duration>,
    /// Give the target up: end its problems, and delete the snapshots that were kept for it
    #[arg(long)]
    forget: bool,
}

const PROGRAM: &str = "ebbfs";
const LEAST_BYTES_PER_S: u64 = 1 << 10;

#[derive(Clone, Copy)]
struct Optional<T>(Option<T>);

/// A bare number is in KiB, as it is for rsync.
fn parse_rate(text: &str) -> std::result::Result<Optional<u64>, String> {
    let is_bare = text != "0" && text.bytes().all(|byte| byte.is_ascii_digit());
    match rate_cap(&format!("{text}{}", if is_bare { "K" } else { "" }))? {
        Some(..LEAST_BYTES_PER_S) => Err("the least limit is 1K".into()),
        rate => Ok(Optional(rate)),
    }
}

fn parse_interval(text: &str) -> std::result::Result<Optional<Duration>, String> {
    interval(text).map(Optional)
}

impl Args {
    /// What follows POOL in the same command.
    fn spelled(&self, target: &str) -> String {
        let overdue = self.overdue.0.map_or("never".into(), |it| format!("{}s", it.as_secs()));
        let words = [
            Some(target.to_owned()),
            self.keep.map(|keep| format!("--keep={keep}")),
            self.bwlimit.0.map(|bytes| format!("--bwlimit={bytes}B")),
            self.rsh.as_ref().map(|command| format!("--rsh={command}")),
            (self.remote_program != PROGRAM)
                .then(|| format!("--remote-program={}", self.remote_program)),
            Some(format!("--overdue={overdue}")),
        ];
        Vec::from_iter(words.iter().flatten().map(|word| shell_word(word))).join(" ")
    }
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<()> {
    let pool = args.pool.find()?;
    let target = Target::parse(&args.target, args.rsh.as_deref(), &args.remote_program)?;
    let name = target.name();
    let replication =
        Replication { pool: &pool, target, args, tag: format!("{:08x}", crc32c(name.as_bytes())) };
    inventory(&pool)?;
    let _lock = replication.lock()?;
    if args.forget {
        ask(&pool, &Request::ForgetReplication { target: name.clone() })?;
        replication.prune_source(&[])?;
        return Ok(writeln!(out, "Gave up the target {}.", printable(name.as_bytes()))?);
    }
    let (arguments, overdue_s) = (args.spelled(&name), args.overdue.0.map(|it| it.as_secs()));
    ask(&pool, &Request::BeginReplication { target: name.clone(), arguments, overdue_s })?;
    let result = replication.run();
    let failure = result.as_ref().err().map(|failure| without_names(&failure.to_string()));
    let noted = ask(&pool, &Request::EndReplication { target: name, failure });
    let summary = result?;
    noted?;
    Ok(writeln!(out, "{summary}")?)
}

/// Every local user can see the pool's problems, so they name no file and no snapshot. Messages have
/// those in double quotes.
fn without_names(message: &str) -> String {
    let parts =
        message.split('"').enumerate().map(|(at, part)| if at % 2 == 0 { part } else { "NAME" });
    parts.collect()
}

fn inventory(pool: &Pool) -> Result<Inventory> {
    let Reply::Inventory(inventory) = ask(pool, &Request::Inventory)? else {
        return Err(unexpected_reply());
    };
    Ok(inventory)
}

fn find<'a>(inventory: &'a Inventory, id: &str) -> Option<&'a InventoryEntry> {
    inventory.snapshots.iter().find(|it| it.id == id)
}

/// The place in `source` of the newest snapshot that both pools have.
fn common(source: &Inventory, target: &Inventory) -> Option<usize> {
    source.snapshots.iter().rposition(|it| find(target, &it.id).is_some())
}

/// The next stream that the target needs: the rest of an interrupted one, or the snapshot after the
/// newest in common.
fn next_stream(source: &Inventory, target: &Inventory) -> Option<Request> {
    let resumed = target.unfinished.as_ref().and_then(|it| {
        let since = match &it.base_id {
            Some(id) => Some(find(target, id).and(find(source, id))?.name.clone()),
            None => None,
        };
        let name = find(source, &it.id)?.name.clone();
        Some(Request::Send { name, since, resume: Some(it.token.clone()) })
    });
    resumed.or_else(|| {
        let common = common(source, target);
        let name = source.snapshots.get(common.map_or(0, |at| at + 1))?.name.clone();
        Some(Request::Send {
            name,
            since: common.map(|at| source.snapshots[at].name.clone()),
            resume: None,
        })
    })
}

struct Replication<'a> {
    pool: &'a Pool,
    target: Target,
    args: &'a Args,
    /// Ends the names of the snapshots that are taken for this target.
    tag: String,
}

impl Replication<'_> {
    fn lock(&self) -> Result<File> {
        let path = self.pool.dir().join(format!("replicate-{}.lock", self.tag));
        let file = File::create(&path).cannot("create", &path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                Err("a replication to this target is running already".into())
            }
            result => result.map(|()| file).cannot("lock", &path),
        }
    }

    fn is_own(&self, snapshot: &InventoryEntry) -> bool {
        !snapshot.received
            && snapshot.name.starts_with(REPLICA_PREFIX)
            && snapshot.name.ends_with(&self.tag)
    }

    /// Returns what it did, as a sentence.
    fn run(&self) -> Result<String> {
        // A target that cannot be reached costs the source no snapshot.
        let (source, mut target) = (inventory(self.pool)?, self.target.inventory()?);
        if source.pool_id == target.pool_id {
            return Err("the target is the pool itself; name another".into());
        }
        // Those that failed runs took and never sent are of no use beside a new one.
        let unfinished =
            target.unfinished.iter().flat_map(|it| [Some(&it.id), it.base_id.as_ref()]).flatten();
        let shared =
            source.snapshots.iter().map(|it| &it.id).filter(|id| find(&target, id).is_some());
        let needed = unfinished.clone().chain(shared.clone().next_back());
        self.keep(needed.filter_map(|id| Some(&find(&source, id)?.name)))?;
        self.prune_source(&Vec::from_iter(unfinished.chain(shared)))?;
        let newest = self.take_snapshot(&source)?;

        let (mut streams, mut bytes) = (0_u64, 0);
        while find(&target, &newest).is_none() {
            let request = next_stream(&inventory(self.pool)?, &target);
            let request =
                request.ok_or("the new snapshot was deleted before it was sent; try again")?;
            if let Request::Send { name, since, .. } = &request {
                self.keep(since.iter().chain([name]))?;
            }
            let feed = |input: &mut _| {
                transfer::write_stream(self.pool, &request, input, self.args.bwlimit.0)
            };
            (streams, bytes) = (streams + 1, bytes + self.target.receive(feed)?);
            let before = std::mem::replace(&mut target, self.target.inventory()?);
            if target.snapshots.iter().all(|it| find(&before, &it.id).is_some()) {
                return Err("the target took a stream and has no new snapshot; check --rsh".into());
            }
        }
        self.keep([])?;
        self.prune_source(&[&newest])?;
        let pruned = self.prune_target(&target, &newest);
        let pruned =
            if pruned > 0 { format!(", and deleted {pruned} there") } else { String::new() };
        let (streams, target) =
            (count(streams, "snapshot"), printable(self.target.name().as_bytes()));
        Ok(format!("Sent {streams} in {} to {target}{pruned}.", format_size(bytes)))
    }

    /// Has the source keep these snapshots, whatever its schedule or another command wants.
    fn keep<'n>(&self, names: impl IntoIterator<Item = &'n String>) -> Result<()> {
        let (target, names) = (self.target.name(), names.into_iter().cloned().collect());
        ask(self.pool, &Request::KeepForReplication { target, names }).map(drop)
    }

    /// Returns its id.
    fn take_snapshot(&self, source: &Inventory) -> Result<String> {
        let name = |time_s| format!("{REPLICA_PREFIX}{}-{}", name_for(time_s), self.tag);
        let is_free = |name: &String| source.snapshots.iter().all(|it| it.name != *name);
        let name = (crate::clock::now_s()..).map(name).find(is_free).expect("few are taken");
        snapshot::flush_mount(self.pool);
        ask(self.pool, &Request::CreateSnapshot { name: Some(name.clone()) })?;
        let taken = inventory(self.pool)?.snapshots.into_iter().find(|it| it.name == name);
        Ok(taken.ok_or("the new snapshot was deleted before it was sent; try again")?.id)
    }

    /// Deletes the snapshots that were taken for this target, but those with the ids `kept`.
    fn prune_source(&self, kept: &[&String]) -> Result<()> {
        for snapshot in inventory(self.pool)?.snapshots {
            if self.is_own(&snapshot) && !kept.contains(&&snapshot.id) {
                is_deleted(ask(self.pool, &Request::DeleteSnapshot { name: snapshot.name }));
            }
        }
        Ok(())
    }

    /// Thins the scheduled snapshots that the target has received. Returns how many it deleted.
    fn prune_target(&self, target: &Inventory, common: &str) -> usize {
        let Some(retention) = self.args.keep.filter(|it| !it.is_off()) else { return 0 };
        let scheduled =
            Vec::from_iter(target.snapshots.iter().filter(|it| it.received && it.scheduled));
        let keeps = retention.keeps(&Vec::from_iter(scheduled.iter().map(|it| it.time)));
        let unwanted =
            scheduled.iter().zip(keeps).filter(|(it, is_kept)| !is_kept && it.id != common);
        unwanted.filter(|(it, _)| is_deleted(self.target.delete_snapshot(&it.name))).count()
    }
}

/// A snapshot that is in use stays until a later run, and the data has arrived all the same.
fn is_deleted<T>(deletion: Result<T>) -> bool {
    deletion.inspect_err(|failure| warn(&[failure.to_string()])).is_ok()
}
