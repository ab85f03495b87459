//! Finds the table in a trace's text: its separator, its header and its cells.
//!
//! Titles and notes above the table are passed over. Below its start, every line that is not blank
//! or a `#` comment is a row, so a damaged row is an error and never a silent gap.

use super::MAX_ROWS;
use super::names::{Name, Role};
use crate::units::{parse_decimal, parse_rate, quoted};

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
    model: &'a str,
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
    /// The name of the disks' column, if it is a plural, such as `drives`.
    plural_disk_name: Option<String>,
    model: Option<usize>,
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
        columns.check_subjects(&rows)?;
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
                && let Some(above) = above
                && let Some(named) = Columns::named(above, separator)
                && (named.is_ok()
                    || filled(&split(above, separator)) == filled(&split(line, separator)))
            {
                return Ok((
                    named.map_err(|cause| format!("line {}: {cause}", number - 1))?,
                    number,
                ));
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
            plural_disk_name: None,
            model: None,
            rate: 1,
            time_unit_days: 1.0,
            rate_unit: None,
        }
    }

    /// `None` unless the line names a rate and a time, or something that could be taken for them.
    fn named(line: &str, separator: char) -> Option<Result<Self, String>> {
        let cells = split(line, separator);
        let names = Vec::from_iter(cells.iter().map(|cell| Name::new(cell)));
        let roles = Vec::from_iter(names.iter().map(Name::role));
        let find = |role: Role| Vec::from_iter((0..roles.len()).filter(|&at| roles[at] == role));
        let first_of = |wanted: &[Role]| wanted.iter().flat_map(|role| find(*role)).next();
        let [rates, mut times, disks] = [Role::Rate, Role::Time, Role::Disk].map(find);
        if times.len() > 1 && times.iter().any(|&at| !names[at].has("quarter")) {
            times.retain(|&at| !names[at].has("quarter"));
        }
        let rate = first_of(&[Role::Rate, Role::OtherRate])?;
        let time = times.first().copied().or(first_of(&[Role::Duration, Role::Statistic]))?;
        // Spaces separate only a line of nothing but column names; any other such line is prose.
        if separator == ' ' && names.len() != 2 + disks.len() {
            return None;
        }
        if times.is_empty() {
            let columns =
                [find(Role::Duration), vec![time]].into_iter().find(|it| !it.is_empty())?;
            let named = Vec::from_iter(columns.iter().map(|&at| quoted(cells[at]))).join(" or ");
            return Some(Err(format!(
                "no column says when each rate applies, and a statistic of the drives such as \
                 {named} does not; add a column named date, day or age"
            )));
        }
        if rates.is_empty() {
            return Some(Err(format!(
                "the column {} is not an annual failure rate; add one named afr",
                quoted(cells[rate])
            )));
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
        let rate_unit = if cells[rate].contains('%') || names[rate].has("percent pct percentage") {
            Some(RateUnit::Percent)
        } else {
            names[rate].has("fraction").then_some(RateUnit::Fraction)
        };
        let disk = disks.first().copied();
        Some(Ok(Self {
            separator,
            count: filled(&cells),
            time,
            disk,
            plural_disk_name: disk
                .filter(|&at| names[at].has_plural_disk())
                .map(|at| quoted(cells[at])),
            model: first_of(&[Role::Model]),
            rate,
            time_unit_days: names[time].unit_days().unwrap_or(1.0),
            rate_unit,
        }))
    }

    /// Fails if it is in doubt which drives the rows are about.
    fn check_subjects(&self, rows: &[Row]) -> Result<(), String> {
        let is_number = |row: &Row| row.disk.starts_with(|c: char| c.is_ascii_digit());
        if let Some(name) = self.plural_disk_name.as_ref().filter(|_| rows.iter().all(is_number)) {
            return Err(format!(
                "line {}: the column {name} could count the drives or name them; rename it to \
                 drive_count or disk",
                rows[0].line
            ));
        }
        let mut common = rows.iter().filter(|row| row.disk.is_empty() && !row.model.is_empty());
        let Some(first) = common.next() else { return Ok(()) };
        match common.find(|row| row.model != first.model) {
            None => Ok(()),
            Some(other) => Err(format!(
                "line {}: it is about {} and line {} about {}, so the rows are no history of one \
                 rate; keep the rows of one model, or rename that column to disk or note",
                other.line,
                quoted(other.model),
                first.line,
                quoted(first.model)
            )),
        }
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
        let [disk, model] = [self.disk, self.model].map(|column| column.map_or("", cell));
        Ok(Row { line: number, time: cell(self.time), disk, rate: cell(self.rate), model })
    }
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
