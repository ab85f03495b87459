//! A trace of failure rates over time, read from CSV as people and spreadsheets save it.
//!
//! Time starts at the earliest row, and a rate holds until the next row changes it. A disk that
//! has had a row of its own follows only its own rows. Nothing ambiguous is guessed: the error
//! names the line and the fix.

mod names;
mod table;
#[cfg(test)]
mod tests;
mod time;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::durability::DAYS_PER_YEAR;
use crate::units::{self, quoted};
use table::{RateUnit, Table};

pub const MAX_YEARS: f64 = 200.0;
const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_ROWS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub day: f64,
    pub afr: f64,
}

/// Every series is in order of time, with one point for each time.
#[derive(Clone, Debug, PartialEq)]
pub struct Trace {
    /// The rows that name no disk.
    pub common: Vec<Point>,
    pub disks: BTreeMap<String, Vec<Point>>,
}

impl Trace {
    pub fn load(path: &Path) -> Result<Self, String> {
        let name = units::printable(path.as_os_str().as_encoded_bytes());
        let bytes = read_limited(path, MAX_FILE_BYTES)
            .map_err(|cause| format!("cannot read the trace {name}: {cause}"))?;
        Self::parse(&bytes).map_err(|cause| format!("trace {name}: {cause}"))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = units::decode_text(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        let table = Table::parse(&text)?;
        let days = time::days_from_start(&table)?;
        let mut series: BTreeMap<&str, Vec<(Point, usize)>> = BTreeMap::new();
        for (row, day) in table.rows.iter().zip(days) {
            if day > MAX_YEARS * DAYS_PER_YEAR {
                return Err(format!(
                    "line {}: the time {} is more than {MAX_YEARS} years after the start, which is \
                     the limit; if it does not count days, name the column hours or seconds",
                    row.line,
                    quoted(row.time)
                ));
            }
            let afr = parse_afr(row.rate, table.rate_unit)
                .map_err(|cause| format!("line {}: {cause}", row.line))?;
            let is_common = row.disk == "*" || row.disk.eq_ignore_ascii_case("all");
            let disk = if is_common { "" } else { row.disk };
            series.entry(disk).or_default().push((Point { day, afr }, row.line));
        }
        let mut disks = BTreeMap::new();
        for (disk, rows) in series {
            disks.insert(disk.to_owned(), in_order(rows)?);
        }
        Ok(Self { common: disks.remove("").unwrap_or_default(), disks })
    }

    /// The time of the last row.
    pub fn last_day(&self) -> f64 {
        let series = self.disks.values().chain([&self.common]);
        series.filter_map(|points| points.last()).fold(0.0, |day, point| point.day.max(day))
    }

    /// `None` before the first row that applies to the disk.
    pub fn afr(&self, disk: Option<&str>, day: f64) -> Option<f64> {
        let own = disk.and_then(|name| self.disks.get(name));
        own.and_then(|points| rate_at(points, day)).or_else(|| rate_at(&self.common, day))
    }
}

/// `None` before the first point.
pub fn rate_at(points: &[Point], day: f64) -> Option<f64> {
    points[..points.partition_point(|point| point.day <= day)].last().map(|point| point.afr)
}

/// A whole file, or an error as soon as it proves longer than the limit.
pub(super) fn read_limited(path: &Path, limit_bytes: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    if bytes.len() as u64 > limit_bytes {
        return Err(format!("it is over the limit of {}", units::format_size(limit_bytes)));
    }
    Ok(bytes)
}

fn parse_afr(cell: &str, unit: Option<RateUnit>) -> Result<f64, String> {
    let afr = match (units::parse_decimal(cell), unit) {
        (None, _) if cell.is_empty() => {
            return Err("the rate is missing; fill it in or delete the row".to_owned());
        }
        (None, _) => units::parse_rate(cell)?,
        (Some(number), Some(RateUnit::Percent)) => number / 100.0,
        (Some(number), None) if number > 0.0 => {
            return Err(format!(
                "the rate {} is ambiguous: it could be a percent or a fraction; add a % sign, \
                 or name the column afr_percent or afr_fraction",
                quoted(cell)
            ));
        }
        (Some(number), _) => number,
    };
    let afr =
        units::check_rate(afr).map_err(|cause| format!("the rate {} {cause}", quoted(cell)))?;
    // 1.4% and 0.014 differ in the last bit, and must be the same trace.
    Ok((afr * 1e12).round() / 1e12)
}

/// Sorts points that carry their line numbers, and drops exact repeats.
fn in_order(mut rows: Vec<(Point, usize)>) -> Result<Vec<Point>, String> {
    rows.sort_by(|a, b| a.0.day.total_cmp(&b.0.day));
    rows.dedup_by_key(|row| row.0);
    if let Some(pair) = rows.windows(2).find(|pair| pair[0].0.day == pair[1].0.day) {
        return Err(format!(
            "line {}: line {} already gives another rate for the same time; delete one, or tell \
             them apart in a column named disk",
            pair[1].1, pair[0].1
        ));
    }
    Ok(rows.into_iter().map(|row| row.0).collect())
}
