//! Finds the table in a trace's text: its separator, its header and its cells.
//!
//! Titles and notes above the table are passed over. Below its start, every line that is not blank
//! or a `#` comment is a row, so a damaged row is an error and never a silent gap.

use super::MAX_ROWS;
use crate::risk::durability::{DAYS_PER_YEAR, SECONDS_PER_DAY};
use crate::units::{parse_decimal, parse_rate};

/// In order of preference. A comma comes late because it is also a decimal mark.
const SEPARATORS: [char; 5] = [';', '\t', '|', ',', ' '];
const MAX_TITLE_LINES: usize = 50;
const MAX_LINE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RateUnit {
    Percent,
    Fraction,
}

pub struct Row<'a> {
    pub line: usize,
    pub time: &'a str,
    pub disk: &'a str,
    pub rate: &'a str,
}

pub struct Table<'a> {
    /// The file is from where a comma marks decimals, so a point may group thousands.
    pub has_decimal_commas: bool,
    /// What a bare number in the time column counts.
    pub time_unit_days: f64,
    /// What a bare number in the rate column is, if the header says.
    pub rate_unit: Option<RateUnit>,
    /// Never empty.
    pub rows: Vec<Row<'a>>,
}

struct Columns {
    separator: char,
    count: usize,
    time: usize,
    disk: Option<usize>,
    rate: usize,
    time_unit_days: f64,
    rate_unit: Option<RateUnit>,
}

impl<'a> Table<'a> {
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let lines = (1..).zip(text.lines()).filter(|(_, line)| !is_blank_or_comment(line));
        if let Some((number, _)) = lines.clone().find(|(_, line)| line.len() > MAX_LINE_BYTES) {
            return Err(format!("line {number} is over the limit of 64 KiB; is this a CSV file?"));
        }
        if let Some((number, _)) = lines.clone().nth(MAX_ROWS + MAX_TITLE_LINES) {
            return Err(too_many_rows(number));
        }
        let (columns, first_line) = find_columns(lines.clone().take(MAX_TITLE_LINES), text)?;
        let rows: Vec<Row> = lines
            .filter(|&(number, _)| number >= first_line)
            .map(|(number, line)| columns.row(number, line))
            .collect::<Result<_, _>>()?;
        if let Some(row) = rows.get(MAX_ROWS) {
            return Err(too_many_rows(row.line));
        }
        if rows.is_empty() {
            return Err("there is a header and no rows; add one such as 0,1.5%".to_owned());
        }
        Ok(Self {
            has_decimal_commas: columns.separator == ';'
                || rows.iter().any(|row| row.rate.contains(',')),
            time_unit_days: columns.time_unit_days,
            rate_unit: columns.rate_unit,
            rows,
        })
    }
}

fn too_many_rows(line: usize) -> String {
    format!("line {line} is past the limit of {MAX_ROWS} rows; keep only rows that change a rate")
}

fn is_blank_or_comment(line: &str) -> bool {
    let is_filler = |c: char| c.is_whitespace() || c == '"' || SEPARATORS.contains(&c);
    line.chars().all(is_filler) || comment(line).is_some()
}

/// The text of a comment. A spreadsheet's `#REF!`, `#N/A` or `####` starts a damaged row instead.
fn comment(line: &str) -> Option<&str> {
    let text = line.trim_start_matches([' ', '\t', '"']).strip_prefix('#')?;
    let is_error = text.split_once([';', '\t', '|', ',']).is_some_and(|(cell, _)| {
        let cell = cell.trim_end_matches('"');
        (cell.ends_with(['!', '?', '#']) && !cell.contains(' ')) || matches!(cell, "N/A" | "NV")
    });
    (!is_error).then_some(text)
}

/// The layout, and the number of the first line that may be a row.
fn find_columns<'a>(
    lines: impl Iterator<Item = (usize, &'a str)>,
    text: &str,
) -> Result<(Columns, usize), String> {
    // A title can read like a header, so the last one above the first row wins.
    let mut header = None;
    let mut first_number = None;
    for (number, line) in lines {
        first_number.get_or_insert(number);
        let named = SEPARATORS.iter().find_map(|&separator| Columns::named(line, separator));
        if let Some(columns) = named {
            header = Some((columns.map_err(|cause| format!("line {number}: {cause}")), number));
        } else if let Some(separator) = SEPARATORS.into_iter().find(|&s| is_row(line, s, &header)) {
            // Plotting tools write the header as a comment, and it may say that time is in years.
            let above = text.lines().take(number - 1).last().and_then(comment);
            if header.is_none()
                && let Some(Ok(columns)) = above.and_then(|above| Columns::named(above, separator))
            {
                return Ok((columns, number));
            }
            if header.is_none() && filled(&split(line, separator)) == 2 {
                return Ok((Columns::unnamed(separator), number));
            }
            first_number = Some(number);
            break;
        }
    }
    match (header, first_number) {
        (Some((columns, number)), _) => Ok((columns?, number + 1)),
        (None, Some(number)) => Err(format!(
            "line {number}: the columns are not named; start the table with a header such as \
             day,afr or date,disk,afr"
        )),
        (None, None) => Err("it is empty; write the header day,afr and rows such as 0,1.5%".into()),
    }
}

/// Whether the line holds a rate, and so starts the table. Without a header it need only start
/// like a time, so that a damaged first row is not taken for a title.
fn is_row<T>(line: &str, separator: char, header: &Option<T>) -> bool {
    let cells = split(line, separator);
    let is_rate = |cell: &&str| parse_decimal(cell).is_some() || parse_rate(cell).is_ok();
    let starts_with_digit = |cell: &&str| cell.starts_with(|c: char| c.is_ascii_digit());
    match (separator, cells.as_slice()) {
        (' ', [time, rate]) => starts_with_digit(time) && is_rate(rate),
        (' ', _) | (_, [] | [_]) => false,
        (_, [first, rest @ ..]) => {
            rest.iter().any(is_rate)
                || (header.is_none() && starts_with_digit(first) && filled(&cells) > 1)
        }
    }
}

impl Columns {
    fn unnamed(separator: char) -> Self {
        Self {
            separator,
            count: 2,
            time: 0,
            disk: None,
            rate: 1,
            time_unit_days: 1.0,
            rate_unit: None,
        }
    }

    /// `None` unless the line names both a time and a rate.
    fn named(line: &str, separator: char) -> Option<Result<Self, String>> {
        let cells = split(line, separator);
        let names: Vec<Vec<String>> = cells.iter().map(|cell| words(cell)).collect();
        let has = |column: usize, wanted: &[&str]| {
            names[column].iter().any(|word| wanted.contains(&word.as_str()))
        };
        let find = |wanted: &[&str], taken: &[usize]| -> Vec<usize> {
            (0..names.len()).filter(|c| has(*c, wanted) && !taken.contains(c)).collect()
        };
        let rates = find(&["afr", "rate", "percent", "pct", "fraction"], &[]);
        let &rate = rates.first()?;
        let unit =
            |column| TIME_UNITS.iter().find(|unit| has(column, &[unit.0])).map(|unit| unit.1);
        let times: Vec<usize> = (0..names.len())
            .filter(|&c| unit(c).is_some() || has(c, &["time", "date", "timestamp", "age", "t"]))
            .filter(|column| !rates.contains(column))
            .collect();
        let &time = times.first()?;
        let taken = [rates.as_slice(), &times].concat();
        let disks = find(&["disk", "drive", "device", "path"], &taken);
        // Spaces separate only a line of nothing but column names; any other such line is prose.
        if separator == ' ' && names.len() != 2 + disks.len() {
            return None;
        }
        for (found, what) in [(&rates, "rate"), (&times, "time"), (&disks, "disk")] {
            if let [a, b, ..] = found[..] {
                return Some(Err(format!(
                    "the header is ambiguous: columns {} and {} could both be the {what}; rename \
                     or delete one",
                    a + 1,
                    b + 1
                )));
            }
        }
        let rate_unit = if cells[rate].contains('%') || has(rate, &["percent", "pct", "percentage"])
        {
            Some(RateUnit::Percent)
        } else {
            has(rate, &["fraction"]).then_some(RateUnit::Fraction)
        };
        let (count, disk) = (filled(&cells), disks.first().copied());
        let time_unit_days = unit(time).unwrap_or(1.0);
        Some(Ok(Self { separator, count, time, disk, rate, time_unit_days, rate_unit }))
    }

    fn row<'a>(&self, number: usize, line: &'a str) -> Result<Row<'a>, String> {
        let cells = split(line, self.separator);
        let cell = |column: usize| cells.get(column).copied().unwrap_or_default();
        // In `0,1,5%,` under `day,afr_percent,note`, the rate's second half lands in the note.
        let next = cell(self.rate + 1);
        let is_cut = self.separator == ','
            && cell(self.rate).parse::<u32>().is_ok()
            && parse_rate(next).is_ok();
        if filled(&cells) > self.count || is_cut {
            return Err(format!(
                "line {number}: there are more cells than the {} columns; if a comma marks \
                 decimals, quote the value or separate the columns with semicolons",
                self.count
            ));
        }
        let disk = self.disk.map_or("", cell);
        Ok(Row { line: number, time: cell(self.time), disk, rate: cell(self.rate) })
    }
}

const TIME_UNITS: [(&str, f64); 10] = [
    ("day", 1.0),
    ("week", 7.0),
    ("month", DAYS_PER_YEAR / 12.0),
    ("year", DAYS_PER_YEAR),
    ("yr", DAYS_PER_YEAR),
    ("hour", 1.0 / 24.0),
    ("h", 1.0 / 24.0),
    ("minute", 60.0 / SECONDS_PER_DAY),
    ("second", 1.0 / SECONDS_PER_DAY),
    ("s", 1.0 / SECONDS_PER_DAY),
];

/// The words of a column's name, in lower case and singular. They may be joined as in `afrPercent`.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for character in name.replace("(s)", " seconds").chars() {
        if after_lower && character.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = character.is_lowercase();
        spaced.extend(character.to_lowercase());
    }
    let singular =
        |word: &str| word.strip_suffix('s').filter(|w| w.len() > 1).unwrap_or(word).to_owned();
    spaced
        .split(|c: char| !c.is_alphabetic())
        .filter(|word| !word.is_empty())
        .map(singular)
        .collect()
}

/// The number of cells, not counting empty ones at the end.
fn filled(cells: &[&str]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

/// Cells without their padding and quotes. A separator between quotes belongs to its cell.
fn split(line: &str, separator: char) -> Vec<&str> {
    let mut in_quotes = false;
    let ends_cell = |character| {
        in_quotes ^= character == '"';
        character == separator && !in_quotes
    };
    line.split(ends_cell)
        .filter(|cell| separator != ' ' || !cell.is_empty())
        .map(|cell| cell.trim().trim_matches('"').trim())
        .collect()
}
