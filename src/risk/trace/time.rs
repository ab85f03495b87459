//! The time column of a trace: numbers, durations or dates. Whether `01/02/2024` puts the day or
//! the month first is settled by the other rows, or refused.

use super::table::Table;
use crate::risk::durability::{DAYS_PER_YEAR, SECONDS_PER_DAY};
use crate::units::{parse_decimal, parse_duration, quoted};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// A cell's value in days, for each order that it is valid in. At least one is.
#[derive(Clone, Copy)]
struct Time {
    is_date: bool,
    day_first: Option<f64>,
    month_first: Option<f64>,
}

impl Time {
    fn certain(is_date: bool, day: f64) -> Self {
        Self { is_date, day_first: Some(day), month_first: Some(day) }
    }
}

/// The time of each row, in days after the earliest.
pub fn days_from_start(table: &Table) -> Result<Vec<f64>, String> {
    let error = |index: usize, cause: &str| {
        let row = &table.rows[index];
        format!("line {}: the time {} {cause}", row.line, quoted(row.time))
    };
    let times: Vec<Time> = (table.rows.iter().enumerate())
        .map(|(index, row)| parse(row.time, table).map_err(|cause| error(index, cause)))
        .collect::<Result<_, _>>()?;
    if let Some(index) = times.iter().position(|time| time.is_date != times[0].is_date) {
        return Err(error(index, "mixes dates with day numbers; use one kind throughout"));
    }
    let day_first: Option<Vec<f64>> = times.iter().map(|time| time.day_first).collect();
    let month_first: Option<Vec<f64>> = times.iter().map(|time| time.month_first).collect();
    let doubtful = times.iter().position(|time| time.day_first != time.month_first);
    let days = match (day_first, month_first, doubtful) {
        (Some(days), None, _) | (None, Some(days), _) | (Some(days), _, None) => days,
        _ => {
            let cause = "is ambiguous: the rows do not settle whether the day or the month comes \
                         first; write dates as YYYY-MM-DD";
            return Err(error(doubtful.unwrap_or(0), cause));
        }
    };
    let start = days.iter().copied().fold(f64::INFINITY, f64::min);
    // Whole milliseconds, so that the same time is the same number however it was written.
    let ms_per_day = SECONDS_PER_DAY * 1000.0;
    Ok(days.iter().map(|day| ((day - start) * ms_per_day).round() / ms_per_day).collect())
}

/// The error completes "the time ...".
fn parse(cell: &str, table: &Table) -> Result<Time, &'static str> {
    let is_grouping = |c: char| c.is_whitespace() || c == '\'' || c == '’';
    let digits = if is_grouped(cell, is_grouping) { &cell.replace(is_grouping, "") } else { cell };
    if let Some(number) = parse_decimal(digits) {
        if is_grouped(cell, |c| c == ',' || (c == '.' && table.has_decimal_commas)) {
            return Err("is ambiguous: its mark could be for decimals or for thousands; write it \
                        without the mark, or with other than three decimals");
        }
        let compact_date = (cell.len() == 8 && cell.is_ascii() && table.time_unit_days == 1.0)
            .then(|| civil_day(&cell[..4], cell[4..6].parse().ok()?, &cell[6..]))
            .flatten();
        let day = number * table.time_unit_days;
        return match compact_date {
            Some(day) => Ok(Time::certain(true, day)),
            // No trace counts a billion days: this is Unix time.
            None if table.time_unit_days == 1.0 && (1e9..1e10).contains(&number) => {
                Ok(Time::certain(true, number / SECONDS_PER_DAY))
            }
            None if day.abs() < 1e9 => Ok(Time::certain(false, day)),
            None => Err("is too large; count days from the start"),
        };
    }
    (parse_quarter(&cell.to_lowercase()).or_else(|| parse_date(&cell.to_lowercase())))
        .or_else(|| Some(Time::certain(false, duration_days(cell, table)?)))
        .ok_or("is not a day number or a date; write one such as 365 or 2024-12-31")
}

fn duration_days(cell: &str, table: &Table) -> Option<f64> {
    // Years are the model's, of 365 days, as they are under a header that says years.
    let (number, unit) = cell.split_at(cell.find(char::is_alphabetic)?);
    match unit.to_lowercase().as_str() {
        "y" | "year" | "years" => {
            Some(parse_decimal(number)? * DAYS_PER_YEAR).filter(|day| day.abs() < 1e12)
        }
        // Minutes and months share this letter.
        "m" if table.time_unit_days >= 1.0 => None,
        _ => Some(parse_duration(cell).ok()?.as_secs_f64() / SECONDS_PER_DAY),
    }
}

/// Whether the text is digits in groups of three, as in `1,095`.
fn is_grouped(text: &str, is_mark: impl Fn(char) -> bool) -> bool {
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once(&is_mark).is_some_and(|(head, rest)| {
        (1..=3).contains(&head.len())
            && !head.starts_with('0')
            && digits(head)
            && rest.split(&is_mark).all(|group| group.len() == 3 && digits(group))
    })
}

/// The first day of `2024 q1`, `2024-q1` or `q1 2024`.
fn parse_quarter(text: &str) -> Option<Time> {
    let (before, rest) = text.split_once('q')?;
    let (quarter, after) = rest.split_at_checked(1)?;
    let quarter = quarter.parse::<u32>().ok().filter(|quarter| (1..=4).contains(quarter))?;
    let year = match [before, after].map(|part| part.trim_matches([' ', '-', '/', '_'])) {
        [year, ""] | ["", year] if year.len() == 4 => year,
        _ => return None,
    };
    Some(Time::certain(true, civil_day(year, 3 * quarter - 2, "1")?))
}

fn parse_date(text: &str) -> Option<Time> {
    let (date, clock_days) = match text.find(':') {
        Some(colon) => {
            let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
            (date.strip_suffix([' ', 't'])?, parse_clock(&text[date.len()..])?)
        }
        None => (text, 0.0),
    };
    let parts: Vec<&str> =
        date.split(['-', '/', '.', ',', ' ']).filter(|part| !part.is_empty()).collect();
    let named = |name: &str| {
        let index = MONTHS.iter().position(|month| name.len() >= 3 && month.starts_with(name))?;
        Some(index as u32 + 1)
    };
    let month = |text: &str| named(text).or_else(|| text.parse().ok());
    let day = match parts[..] {
        [year, m] | [m, year] if year.len() == 4 && month(m).is_some_and(|m| m <= 12) => {
            civil_day(year, month(m)?, "1")
        }
        [year, m, day] if year.len() == 4 && named(year).is_none() => {
            civil_day(year, month(m)?, day)
        }
        [m, day, year] if named(m).is_some() => civil_day(year, named(m)?, day),
        // Nobody puts the month first between points.
        [day, m, year] if named(m).is_some() || date.contains('.') => {
            civil_day(year, month(m)?, day)
        }
        // With dashes and no long year, even the year's place is in doubt.
        [a, b, year] if year.len() == 4 || date.contains('/') => {
            let day_first = civil_day(year, month(b)?, a).map(|day| day + clock_days);
            let month_first = civil_day(year, month(a)?, b).map(|day| day + clock_days);
            return day_first.or(month_first).map(|_| Time {
                is_date: true,
                day_first,
                month_first,
            });
        }
        _ => None,
    };
    Some(Time::certain(true, day? + clock_days))
}

/// `13:30`, `1:30:00 pm` or `13:30:00+02:00`, in days after midnight UTC.
fn parse_clock(text: &str) -> Option<f64> {
    let end = text.find(|c: char| !matches!(c, '0'..='9' | ':' | '.')).unwrap_or(text.len());
    let fields: Vec<f64> =
        text[..end].split(':').map(|field| field.parse().ok()).collect::<Option<_>>()?;
    let (hour, minute, second) = match fields[..] {
        [hour, minute] => (hour, minute, 0.0),
        [hour, minute, second] => (hour, minute, second),
        _ => return None,
    };
    if hour > 24.0 || minute >= 60.0 || second > 60.0 {
        return None;
    }
    let hour = match text[end..].trim() {
        "" | "z" | "utc" => hour,
        "am" => hour % 12.0,
        "pm" => hour % 12.0 + 12.0,
        zone => {
            let digits = zone.strip_prefix(['+', '-'])?.replace(':', "");
            let hhmm: u16 = format!("{digits:0<4}").parse().ok().filter(|&hhmm| hhmm <= 1400)?;
            let offset = f64::from(hhmm / 100) + f64::from(hhmm % 100) / 60.0;
            if zone.starts_with('+') { hour - offset } else { hour + offset }
        }
    };
    Some((hour * 3600.0 + minute * 60.0 + second) / SECONDS_PER_DAY)
}

/// Days since 1970, if the date exists. A year of two digits is in this century.
fn civil_day(year: &str, month: u32, day: &str) -> Option<f64> {
    let century = if year.len() == 2 { "20" } else { "" };
    let day: u32 = day.parse().ok()?;
    let time = humantime::parse_rfc3339(&format!("{century}{year}-{month:02}-{day:02}T00:00:00Z"));
    Some(time.ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs_f64() / SECONDS_PER_DAY)
}
