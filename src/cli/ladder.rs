//! `ebbfs ladder`, and what other commands say about the ladder.

use std::io::Write;

use super::output::{ask, write_json};
use super::shared_args::PoolArg;
use crate::codes::Ladder;
use crate::control::client;
use crate::control::protocol::{LadderWish, Reply, Request};
use crate::pool::paths::typed;
use crate::pool::{Pool, Result};
use crate::report::{LadderForecast, LadderProgress, Status, WiderLadder};
use crate::units::{count, format_size};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The whole new ladder. After a new first rung, old data follows in the background
    #[arg(required_unless_present = "tolerance")]
    ladder: Option<Ladder>,
    /// How many disks may fail; picks the ladder that holds most on today's disks, as init does
    #[arg(long, value_name = "R", conflicts_with = "ladder", value_parser = clap::value_parser!(u8).range(1..=32))]
    tolerance: Option<u8>,
    /// Print the room, the tolerance and the I/O that it would take, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print those figures as JSON
    #[arg(long, requires = "dry_run")]
    json: bool,
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<()> {
    let pool = args.pool.find()?;
    let wish = match &args.ladder {
        Some(ladder) if !args.dry_run => {
            let done = format!("The ladder is now {ladder}.");
            let ladder = ladder.to_string();
            return super::order(&pool, &Request::SetLadder { ladder }, &done, out);
        }
        Some(ladder) => LadderWish::Rungs(ladder.to_string()),
        None => LadderWish::Tolerance(args.tolerance.unwrap_or_default()),
    };
    let request = Request::ChangeLadder { wish, dry_run: args.dry_run };
    let Reply::Ladder(forecast) = ask(&pool, &request)? else {
        return Err(client::unexpected_reply());
    };
    if args.json {
        write_json(&forecast, out)?;
    } else {
        let verb = if args.dry_run { "would be" } else { "is now" };
        writeln!(out, "The ladder {verb} {}.\n", forecast.ladder)?;
        write_forecast(&forecast, out)?;
        let pool = typed(pool.dir());
        match args.dry_run {
            true => writeln!(out, "\nNothing was changed.")?,
            false => writeln!(
                out,
                "\nOld stripes follow while the pool is mounted. `ebbfs status {pool}` shows how \
                 far they are,\nand `ebbfs wait {pool}` does the work at once."
            )?,
        }
    }
    match forecast.to_free_bytes {
        0 => Ok(()),
        bytes => Err(format!(
            "the pool is too full for this ladder; free {}, or add a disk first",
            format_size(bytes)
        )
        .into()),
    }
}

fn write_forecast(forecast: &LadderForecast, out: &mut dyn Write) -> Result<()> {
    let LadderForecast { old_ladder, target_rung, .. } = forecast;
    writeln!(
        out,
        "Tolerance  {} once all data has followed, against {} on {old_ladder}",
        count(forecast.tolerance, "disk"),
        forecast.old_tolerance
    )?;
    writeln!(
        out,
        "Room       {} with stripes up to {target_rung} and {} on the first rung, against {}; \
         the data takes {}",
        format_size(forecast.holds_bytes),
        format_size(forecast.first_rung_holds_bytes),
        format_size(forecast.old_holds_bytes),
        format_size(forecast.live_bytes)
    )?;
    let how = match forecast.copied_bytes {
        0 => "the stripes are converted in place".to_owned(),
        bytes => format!("{} is copied into new stripes", format_size(bytes)),
    };
    Ok(writeln!(
        out,
        "I/O        about {} to read and {} to write; {how}",
        format_size(forecast.read_bytes),
        format_size(forecast.written_bytes)
    )?)
}

/// What `disk add` says of the ladder, which was `before` until then.
pub fn write_growth(pool: &Pool, before: Option<Ladder>, out: &mut dyn Write) -> Result<()> {
    let status = client::overview(pool, 0)?.status;
    let now = status.ladder.join(",");
    if let Some(before) = before.filter(|before| before.to_string() != now) {
        writeln!(out, "The ladder has widened from {before} to {now}.")?;
    }
    if let Some(wider) = &status.wider_ladder {
        writeln!(out, "A wider ladder fits: {}.", gain(&typed(pool.dir()), wider))?;
    }
    Ok(())
}

/// The lines of `status` about the ladder.
pub fn status_lines(dir: &str, status: &Status) -> Vec<String> {
    let progress = status.ladder_change.as_ref().map(|change| {
        let LadderProgress { done_bytes, total_bytes, tolerance } = *change;
        let then = match tolerance > status.tolerance {
            true => format!("; then any {} may fail", count(tolerance, "disk")),
            false => String::new(),
        };
        format!(
            "changing to {}: {}% done, with {} still on earlier rungs{then}",
            status.ladder.join(","),
            100 * done_bytes / total_bytes.max(1),
            format_size(total_bytes.saturating_sub(done_bytes))
        )
    });
    progress.into_iter().chain(status.wider_ladder.as_ref().map(|it| gain(dir, it))).collect()
}

fn gain(dir: &str, wider: &WiderLadder) -> String {
    let WiderLadder { ladder, gain_bytes, changes_first_rung } = wider;
    let choice = match ladder.rsplit_once('+') {
        // The first rung sets the durability target, unless the ladder is picked for a tolerance.
        Some((_, parities)) if *changes_first_rung => format!("--tolerance {parities}"),
        _ => ladder.clone(),
    };
    format!(
        "{ladder} would gain {} of room where the failure rates allow it; `ebbfs ladder {dir} \
         {choice} --dry-run` shows the cost",
        format_size(*gain_bytes)
    )
}
