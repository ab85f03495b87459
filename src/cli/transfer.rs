//! `ebbfs send` and `ebbfs receive`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{ask, note, progress_bar, write_json};
use super::shared_args::{PoolArg, examples};
use crate::backup::Sent;
use crate::control::client::{self, unexpected_reply};
use crate::control::protocol::{Pipe, Reply, Request};
use crate::pool::{Pool, Result};
use crate::units::{format_size, printable};

/// Without a terminal, progress is a line this often.
const LINE_INTERVAL: Duration = Duration::from_secs(60);
const PIPE_BYTES: usize = 1 << 20;

/// Write a snapshot to standard output, for `ebbfs receive`
///
/// The stream is plain text even if the pool is encrypted. Send it through ssh, or encrypt it before you
/// store it.
#[derive(Args)]
#[command(after_help = examples!(
    "ebbfs send /mnt/files monday | ssh backup ebbfs receive /mnt/backup",
    "ebbfs send /mnt/files tuesday --since monday | ssh backup ebbfs receive /mnt/backup"
))]
pub struct SendArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// The snapshot to send
    name: String,
    /// Send only what has changed since this snapshot, which the receiver has
    #[arg(long, value_name = "OLDER")]
    since: Option<String>,
    /// Leave out what an interrupted receive has; its error and `ebbfs status` show the token
    #[arg(long, value_name = "TOKEN")]
    resume: Option<String>,
}

/// Add the snapshot on standard input to a pool, and make its files that snapshot's
///
/// The first stream needs a pool without files. A later one is refused if the files have been changed
/// since. The snapshot appears whole or not at all, and a transfer that is interrupted can be resumed.
#[derive(Args)]
#[command(after_help = examples!(
    "ebbfs receive /mnt/backup < monday.stream",
    "ebbfs receive /mnt/backup --abort"
))]
pub struct ReceiveArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Drop what an interrupted receive has left
    #[arg(long, conflicts_with_all = ["list", "rename"])]
    abort: bool,
    /// If another snapshot has the name, add a number to it
    #[arg(long)]
    rename: bool,
    /// Print as JSON what a sender has to know: the snapshots, and any interrupted receive
    #[arg(long, conflicts_with = "rename")]
    list: bool,
}

pub fn send(args: SendArgs) -> Result<()> {
    let (pool, stdout) = (args.pool.find()?, io::stdout());
    if stdout.is_terminal() {
        return Err(
            "the stream is not for a terminal; pipe it to `ebbfs receive`, or into a file".into()
        );
    }
    if pool.config().is_ok_and(|config| config.is_encrypted) {
        note(
            "note: the pool is encrypted, but its stream is plain text unless it travels through ssh",
        );
    }
    let request = Request::Send { name: args.name, since: args.since, resume: args.resume };
    // Standard output would search the stream for line breaks.
    let mut file = File::from(stdout.as_fd().try_clone_to_owned()?);
    write_stream(&pool, &request, &mut file, None).map(drop)
}

/// Makes a `Request::Send`, at no more than `bytes_per_s`. Returns the length of the stream.
pub fn write_stream(
    pool: &Pool,
    request: &Request,
    out: &mut (impl Write + AsFd),
    bytes_per_s: Option<u64>,
) -> Result<u64> {
    // It is only a matter of speed, and fails if this is no pipe.
    rustix::pipe::fcntl_setpipe_size(&*out, PIPE_BYTES).ok();
    let (mut progress, mut written, mut due) = (Progress::new(), 0, Instant::now());
    let mut sink = |bytes: &[u8], sent| {
        for part in bytes.chunks(bytes_per_s.map_or(usize::MAX, |rate| (rate / 10).max(1) as usize))
        {
            if let Some(rate) = bytes_per_s {
                // Time in which nothing could be sent is not made up for with a burst.
                let pause = Duration::from_secs_f64(part.len() as f64 / rate as f64);
                due = (due + pause).max(Instant::now());
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
            }
            out.write_all(part)?;
        }
        written += bytes.len() as u64;
        progress.show(sent);
        Ok(())
    };
    client::ask_with(pool, request, None, Pipe::To(&mut sink)).map(|_| written)
}

struct Progress {
    bar: Option<ProgressBar>,
    shown_at: Instant,
}

impl Progress {
    fn new() -> Progress {
        let template =
            "[{bar:30}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = || progress_bar().with_style(style.progress_chars("=> "));
        Progress { bar: io::stderr().is_terminal().then(bar), shown_at: Instant::now() }
    }

    fn show(&mut self, Sent { done_bytes, total_bytes }: Sent) {
        if let Some(bar) = &self.bar {
            bar.set_length(total_bytes);
            bar.set_position(done_bytes);
        } else if self.shown_at.elapsed() >= LINE_INTERVAL {
            self.shown_at = Instant::now();
            note(&format!("sent {} of {}", format_size(done_bytes), format_size(total_bytes)));
        }
    }
}

pub fn receive(args: &ReceiveArgs, out: &mut dyn Write) -> Result<()> {
    let pool = args.pool.find()?;
    let reply = if args.list {
        ask(&pool, &Request::Inventory)?
    } else if args.abort {
        ask(&pool, &Request::AbortReceive)?
    } else if io::stdin().is_terminal() {
        return Err("there is no stream; pipe the output of `ebbfs send` into this command".into());
    } else {
        // In `ebbfs send | ebbfs receive`, the sender may still be asking for its passphrase.
        let mut input = io::stdin().lock();
        io::BufRead::fill_buf(&mut input)?;
        let request = Request::Receive { may_rename: args.rename };
        client::ask_with(&pool, &request, None, Pipe::From(&mut input))?
    };
    match reply {
        Reply::Inventory(inventory) => write_json(&inventory, out)?,
        Reply::Aborted { bytes: None } => writeln!(out, "No receive was interrupted.")?,
        Reply::Aborted { bytes: Some(bytes) } => {
            writeln!(out, "Dropped the interrupted receive, which held {}.", format_size(bytes))?
        }
        Reply::Added { name } => {
            writeln!(out, "Received the snapshot {}.", printable(name.as_bytes()))?
        }
        _ => return Err(unexpected_reply()),
    }
    Ok(())
}
