//! `ebbfs status`: is the data safe, what is the tuner doing and why, what has it saved, and what
//! should be done.

mod summary;
#[cfg(test)]
mod tests;

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::args::StatusArgs;
use super::output::{note, write_json};
use super::prometheus;
use super::shared_args::PoolArg;
use crate::control::client;
use crate::pool::paths::shown;
use crate::pool::{Failure, Pool, Result};
use crate::problems;
use crate::report::{Problem, Status};
use crate::units::count;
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
    warn_before_asking(&pool);
    let overview = match client::overview(&pool, 0) {
        Ok(overview) => overview,
        Err(failure) => return Err(explain(args, &pool, failure, out)),
    };
    let (status, pool_dir, pid) = (&overview.status, pool.dir(), overview.pid);
    let written = if args.json {
        write_json(&Json { status, pool_dir, pid }, out)
    } else if args.check {
        write_problems(&status.problems, out)
    } else {
        write_summary(pool_dir, status, args.disks, out).map_err(Failure::from)
    };
    // A closed pipe must not turn a failed check into a success.
    if args.check && !status.problems.is_empty() {
        let problems = count(status.problems.len(), "problem");
        return Err(format!("the pool {} has {problems}", shown(pool_dir)).into());
    }
    written
}

fn write_problems(problems: &[Problem], out: &mut dyn Write) -> Result<()> {
    Ok(problems.iter().try_for_each(|problem| writeln!(out, "{}", problem.line()))?)
}

/// Says why a pool that needed no passphrase a moment ago is about to ask for one.
fn warn_before_asking(pool: &Pool) {
    let may_ask = io::stdin().is_terminal() && pool.config().is_ok_and(|it| it.is_encrypted);
    if may_ask && client::Daemon::connect(pool).is_none() {
        problems::dead_daemon(pool.dir()).inspect(|problem| note(&problem.line()));
    }
}

/// Tells what is known of a pool that gives no status, and returns the failure to end with.
fn explain(args: &StatusArgs, pool: &Pool, failure: Failure, out: &mut dyn Write) -> Failure {
    let problems = problems::without_status(pool.dir(), &failure);
    // The failure counts, whether or not this can be written.
    if args.json && (args.check || problems[0].kind != "unreadable") {
        let _ = write_json(&json!({ "error": failure.to_string(), "problems": problems }), out);
    } else if args.check {
        let _ = write_problems(&problems, out);
    }
    match &problems[..] {
        [hung] if failure.is::<problems::Silence>() => hung.line().into(),
        [died, _] => format!("{}; no more can be told, since {failure}", died.line()).into(),
        _ => failure,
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
