//! `ebbfs status`: is the data safe, what is the tuner doing and why, what has it saved, and what
//! should be done.

mod advice;
mod summary;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::path::Path;

use serde::Serialize;

use super::args::StatusArgs;
use super::output::{note, write_json};
use super::prometheus;
use super::shared_args::PoolArg;
use crate::control::client;
use crate::pool::Result;
use crate::report::Status;
pub use summary::{stripes, write_summary};

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    status: &'a Status,
    pool_dir: &'a Path,
    /// The daemon's process id, while the pool is mounted.
    pid: Option<u32>,
}

pub fn run(args: &StatusArgs, out: &mut dyn Write) -> Result<()> {
    if args.prometheus {
        return Ok(out.write_all(metrics(&args.pool).as_bytes())?);
    }
    let pool = args.pool.find()?;
    let overview = client::overview(&pool, 0)?;
    let (status, pool_dir, pid) = (&overview.status, pool.dir(), overview.pid);
    if args.json {
        write_json(&Json { status, pool_dir, pid }, out)
    } else {
        Ok(write_summary(pool_dir, status, args.disks, out)?)
    }
}

/// A pool that cannot be read is a result here, and no failure. Otherwise `> file.tmp && mv` would
/// leave the last good figures in place, and the collector would go on serving them.
fn metrics(named: &PoolArg) -> String {
    let pool = named.find();
    let dir = pool.as_ref().map_or(named.path(), |pool| pool.dir()).to_owned();
    let overview = pool.and_then(|pool| client::overview(&pool, 0));
    let overview = overview.inspect_err(|failure| note(&format!("error: {failure}"))).ok();
    prometheus::render(&dir, overview.as_ref().map(|overview| &overview.status))
}
