//! The grid of disks, in as much detail as fits. When some must be left out, those in trouble stay.

use std::path::Path;

use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span, Text};

use super::view::{bar, safe};
use crate::report::{DiskCondition, DiskStatus};
use crate::units::format_rate;

const GAP: &str = " │ ";
const GAP_WIDTH: usize = 3;
const LONGEST_NAME: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    /// Adds the source of the rate.
    Full,
    /// Adds the name and a bar.
    Named,
    Words,
    Symbols,
}

pub struct Grid {
    detail: Detail,
    cells: Vec<Span<'static>>,
    cell_width: usize,
    columns: usize,
    online: usize,
    total: usize,
}

impl Grid {
    pub fn fit(disks: &[DiskStatus], width: u16, max_rows: u16) -> Self {
        let mut disks: Vec<&DiskStatus> = disks.iter().collect();
        let room = |grid: &Self| grid.columns * usize::from(max_rows);
        for detail in [Detail::Full, Detail::Named, Detail::Words] {
            let grid = Self::new(&disks, detail, width);
            if disks.len() <= room(&grid) && grid.cell_width <= width.into() {
                return grid;
            }
        }
        if disks.len() > room(&Self::new(&disks, Detail::Symbols, width)) {
            let rank = |disk: &DiskStatus| (disk.state == DiskCondition::Online, !disk.slow);
            disks.sort_by(|a, b| rank(a).cmp(&rank(b)).then(b.afr.total_cmp(&a.afr)));
        }
        let mut grid = Self::new(&disks, Detail::Symbols, width);
        grid.cells.truncate(room(&grid));
        grid
    }

    fn new(disks: &[&DiskStatus], detail: Detail, width: u16) -> Self {
        let fields: Vec<Vec<String>> = disks.iter().map(|disk| fields(disk, detail)).collect();
        let widths: Vec<usize> = (0..fields.first().map_or(0, Vec::len))
            .map(|index| {
                fields.iter().map(|row| Span::from(&row[index]).width()).max().unwrap_or(0)
            })
            .collect();
        let cell = |(row, disk): (&Vec<String>, &&DiskStatus)| {
            let pad = |(field, width): (&String, &usize)| {
                field.clone() + &" ".repeat(width - Span::from(field).width())
            };
            let text = row.iter().zip(&widths).map(pad).collect::<Vec<_>>().join(" ");
            text.fg(appearance(disk).2)
        };
        let cells: Vec<Span> = fields.iter().zip(disks).map(cell).collect();
        let cell_width = cells.first().map_or(0, Span::width);
        let gap = if detail == Detail::Symbols { 1 } else { GAP_WIDTH };
        let columns = ((usize::from(width) + gap) / (cell_width + gap)).max(1);
        let online = disks.iter().filter(|disk| disk.state == DiskCondition::Online).count();
        Self { detail, cells, cell_width, columns, online, total: disks.len() }
    }

    pub fn rows(&self) -> u16 {
        self.cells.len().div_ceil(self.columns) as u16
    }

    pub fn title(&self) -> String {
        let mut title = format!("Disks: {}/{} online", self.online, self.total);
        if self.cells.len() < self.total {
            title += &format!(", worst {} shown", self.cells.len());
        }
        title
            + match self.detail {
                Detail::Symbols => " (fill, or X gone ! failed ? hung ~ slow < draining; rate)",
                _ => " (state, fill, failure rate)",
            }
    }

    /// Disks run down each column.
    pub fn text(&self) -> Text<'static> {
        let rows = usize::from(self.rows());
        let gap = if self.detail == Detail::Symbols { "│" } else { GAP };
        let line = |row| {
            let cells = self.cells.iter().skip(row).step_by(rows);
            cells.flat_map(|cell| [gap.dim(), cell.clone()]).skip(1).collect::<Line>()
        };
        (0..rows).map(line).collect()
    }
}

fn appearance(disk: &DiskStatus) -> (&'static str, Option<char>, Color) {
    match disk.state {
        DiskCondition::Online if disk.slow => ("SLOW", Some('~'), Color::Yellow),
        DiskCondition::Online => ("ok", None, Color::Reset),
        DiskCondition::Draining => ("drain", Some('<'), Color::Yellow),
        DiskCondition::Failed => ("FAIL", Some('!'), Color::Red),
        DiskCondition::Unresponsive => ("HUNG", Some('?'), Color::Red),
        DiskCondition::Missing => ("GONE", Some('X'), Color::Red),
        DiskCondition::Offline => ("OFF", Some('O'), Color::Yellow),
    }
}

fn fields(disk: &DiskStatus, detail: Detail) -> Vec<String> {
    let (state, symbol, _) = appearance(disk);
    let fill = disk.used_bytes as f64 / (disk.used_bytes as f64 + disk.free_bytes as f64).max(1.0);
    let (state, percent) = (state.to_owned(), format!("{:>2.0}%", fill * 100.0));
    let (id, rate) = (format!("{:>2}", disk.id), format_rate(disk.afr));
    match detail {
        Detail::Full => {
            vec![name(disk), state, bar(fill, 10), percent, rate, safe(&disk.afr_source)]
        }
        Detail::Named => vec![name(disk), state, bar(fill, 4), percent, rate],
        Detail::Words => vec![id, state, percent, rate],
        Detail::Symbols => {
            let level = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][((fill * 8.0) as usize).min(7)];
            let decimals = usize::from(disk.afr < 0.0995);
            vec![id, symbol.unwrap_or(level).into(), format!("{:.decimals$}%", disk.afr * 100.0)]
        }
    }
}

/// The last part of the path. A long one keeps its end, where serial numbers differ.
fn name(disk: &DiskStatus) -> String {
    let name = safe(&Path::new(&disk.path).file_name().unwrap_or_default().to_string_lossy());
    match name.chars().count().checked_sub(LONGEST_NAME) {
        Some(excess @ 1..) => std::iter::once('…').chain(name.chars().skip(excess + 1)).collect(),
        _ => name,
    }
}
