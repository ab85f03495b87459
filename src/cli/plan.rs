//! `ebbfs plan`: what the tuner would do over a trace of failure rates. Needs no pool.

mod chart;
mod text;

use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use crate::codes::{Construction, Ladder, build};
use crate::disk::DiskId;
use crate::gf::Gf256;
use crate::pool;
use crate::risk::durability::{DAYS_PER_YEAR, SECONDS_PER_DAY};
use crate::risk::trace::Trace;
use crate::store::Domains;
use crate::tuner::fixed_raid::{self, Comparison};
use crate::tuner::forecast::{self, Forecast, Scenario};
use crate::tuner::policy::Policy;
use crate::units::{parse_decimal, parse_duration, parse_rate, parse_size, printable};

#[derive(clap::Args, Debug)]
pub struct Args {
    /// Number of disks
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(3..=100_000))]
    disks: u32,
    /// CSV of time, optional disk and annual failure rate, with a header such as "day,afr"
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// The codes to move between, narrowest first [default: those that `init` picks]
    #[arg(long)]
    ladder: Option<Ladder>,
    /// The family of convertible codes; `ebbfs codes` lists them
    #[arg(long, value_name = "NAME", default_value = "auto")]
    construction: Construction,
    /// Divide the disks equally among this many failure domains [default: none]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    domains: Option<u32>,
    /// How many of the domains must be able to fail, as far as the first rung allows
    #[arg(long, value_name = "N", default_value_t = 1, requires = "domains")]
    domain_tolerance: u32,
    /// How long to play [default: until the trace's last row]
    #[arg(long, value_parser = positive_duration)]
    duration: Option<Duration>,
    /// The rate at which the first rung's durability is the target
    #[arg(long, value_name = "RATE", default_value = "16%", value_parser = design_rate)]
    design_afr: f64,
    /// Time to repair a stripe of the first rung
    #[arg(long, value_name = "HOURS", default_value = "24", value_parser = hours)]
    repair_hours: f64,
    /// Data on each disk, without parity; 0 makes conversions instant
    #[arg(long, value_name = "SIZE", default_value = "10TiB", value_parser = parse_size)]
    data_per_disk: u64,
    /// What each disk reads and writes for conversions in a second
    #[arg(long, value_name = "SIZE", default_value = "9MiB", value_parser = speed)]
    io_per_disk: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write a chart
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// The JSON that scripts read: add fields freely, and never rename or remove one.
#[derive(Serialize)]
struct Report {
    disks: u32,
    domains: Option<u32>,
    /// How many domains every stripe can lose: what was asked, as far as the first rung gives it.
    domain_tolerance_wanted: u32,
    days: f64,
    ladder: Vec<String>,
    construction: String,
    design_afr: f64,
    repair_hours: f64,
    target_mttdl_years: f64,
    data_per_disk_bytes: u64,
    io_per_disk_bytes_per_s: u64,
    fixed_raid: Comparison,
    #[serde(flatten)]
    forecast: Forecast,
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<(), Box<dyn Error + Send + Sync>> {
    let domains = equal_domains(args.disks, args.domains)?;
    let trace = Trace::load(&args.trace)?;
    let ladder = match &args.ladder {
        Some(ladder) => ladder.clone(),
        None => pool::ladder::choose(args.disks as usize, args.construction)?,
    };
    pool::ladder::check(&ladder)?;
    let (construction, codes) = build(Gf256, args.construction, &ladder)?;
    let policy = Policy::new(ladder.rungs(), args.design_afr, args.repair_hours);
    let days = match args.duration {
        Some(duration) => duration.as_secs_f64() / SECONDS_PER_DAY,
        None if trace.last_day() > 0.0 => trace.last_day(),
        None => DAYS_PER_YEAR,
    };
    let forecast = forecast::run(&Scenario {
        policy: &policy,
        codes: &codes,
        trace: &trace,
        disks: args.disks as usize,
        domains: &domains,
        domain_tolerance: args.domain_tolerance,
        days,
        data_per_disk_bytes: args.data_per_disk,
        io_per_disk_bytes_per_s: args.io_per_disk,
    })?;
    let report = Report {
        disks: args.disks,
        domains: args.domains,
        domain_tolerance_wanted: domains.required(args.domain_tolerance, ladder.rungs()[0]),
        days,
        ladder: ladder.rungs().iter().map(ToString::to_string).collect(),
        construction: construction.to_string(),
        design_afr: args.design_afr,
        repair_hours: args.repair_hours,
        target_mttdl_years: policy.target_years(),
        data_per_disk_bytes: args.data_per_disk,
        io_per_disk_bytes_per_s: args.io_per_disk,
        fixed_raid: fixed_raid::compare(&policy, args.disks as usize, &forecast.mean_afr, days),
        forecast,
    };
    if let Some(path) = &args.svg {
        if path
            .canonicalize()
            .is_ok_and(|path| args.trace.canonicalize().is_ok_and(|trace| trace == path))
        {
            return Err("the chart would overwrite the trace; give --svg another file".into());
        }
        let name = printable(args.trace.file_name().unwrap_or_default().as_encoded_bytes());
        std::fs::write(path, chart::render(&report, &policy, &name))
            .map_err(|error| format!("cannot write the chart {path:?}: {error}"))?;
    }
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        text::write(out, &report, &policy)?;
        for paragraph in super::domains::explain(&domains, args.domain_tolerance, ladder.rungs()) {
            writeln!(out, "\n{paragraph}")?;
        }
    }
    Ok(())
}

/// Domains whose sizes differ by one disk at most.
fn equal_domains(disks: u32, domains: Option<u32>) -> Result<Domains, String> {
    let Some(domains) = domains else {
        return Ok(Domains::default());
    };
    if domains > disks {
        return Err(format!("{disks} disks cannot fill {domains} domains; lower --domains"));
    }
    let names: Vec<String> = (0..domains).map(|number| number.to_string()).collect();
    let names = names.iter().cycle().map(|name| Some(name.as_str()));
    Ok(Domains::new((0..disks).map(DiskId).zip(names)))
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("it must be more than 0".into())
}

fn design_rate(text: &str) -> Result<f64, String> {
    Some(parse_rate(text)?).filter(|&rate| rate >= 1e-4).ok_or("it must be at least 0.01%".into())
}

fn hours(text: &str) -> Result<f64, String> {
    let hours =
        parse_decimal(text.trim_end_matches('h')).filter(|hours| (0.01..=8760.0).contains(hours));
    hours.ok_or("it must be a number from 0.01 to 8760".into())
}

fn speed(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text.trim_end_matches("/s"))?;
    Some(bytes).filter(|&bytes| bytes > 0).ok_or("it must be more than 0".into())
}
