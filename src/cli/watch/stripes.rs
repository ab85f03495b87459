//! The map of stripes. Area stands for data and shade for the rung, widest first, so merges sweep
//! across it. While there is room, each stripe is a block of its own.

use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span, Text};

use super::view;
use crate::codes::Rung;
use crate::report::Status;
use crate::units::format_size;

const WIDEST_FIRST_RUNG_CELLS: usize = 4;

pub fn title(status: &Status) -> String {
    let (data, stored) = (format_size(status.logical_bytes), format_size(status.stored_bytes));
    let verb = if status.saved_bytes < 0 { "added" } else { "saved" };
    let saved = format_size(status.saved_bytes.unsigned_abs());
    let stranded = match status.stranded_bytes {
        0 => String::new(),
        bytes => format!(", {} stranded", format_size(bytes)),
    };
    format!("Stripes: {data} of data in {stored}, {saved} {verb}{stranded}")
}

/// The map, with its legend on the last row.
pub fn map(status: &Status, area: Rect) -> Text<'static> {
    let rungs = view::rungs(status);
    let (width, rows) =
        (usize::from(area.width).max(1), usize::from(area.height).saturating_sub(1));
    let mut lines: Vec<Line> = (2..=WIDEST_FIRST_RUNG_CELLS)
        .rev()
        .find_map(|cells| blocks(&rungs, cells, width, rows))
        .unwrap_or_else(|| shares(&rungs, width, rows));
    lines.resize(rows, Line::default());
    let entry = |(index, (rung, count)): (usize, &(Rung, u64))| {
        [shade(index, rungs.len(), 2), format!(" {count} × {rung}   ").into()]
    };
    lines.push(rungs.iter().enumerate().flat_map(entry).collect());
    Text::from(lines)
}

fn shade(index: usize, rungs: usize, cells: usize) -> Span<'static> {
    const SHADES: [&str; 8] = ["░", "▒", "▓", "#", "=", "+", "*", "%"];
    const COLOURS: [Color; 3] = [Color::Yellow, Color::Cyan, Color::Blue];
    if index > 0 && index + 1 == rungs {
        return "▇".repeat(cells).green();
    }
    SHADES[index % SHADES.len()].repeat(cells).fg(COLOURS[index % COLOURS.len()])
}

/// A block and a gap for each stripe, or `None` if they do not fit.
fn blocks(
    rungs: &[(Rung, u64)],
    first_cells: usize,
    width: usize,
    rows: usize,
) -> Option<Vec<Line<'static>>> {
    let mut lines: Vec<Line> = Vec::new();
    let mut left = 0;
    for (index, &(rung, count)) in rungs.iter().enumerate().rev() {
        let cells = (first_cells * rung.k / rungs[0].0.k.max(1)).min(width);
        for _ in 0..count {
            if cells > left {
                if lines.len() == rows {
                    return None;
                }
                lines.push(Line::default());
                left = width;
            }
            lines
                .last_mut()?
                .extend([shade(index, rungs.len(), cells.checked_sub(1)?), " ".into()]);
            left -= cells;
        }
    }
    Some(lines)
}

/// The whole area divided by each rung's share of the data. A rung in use gets at least one cell.
fn shares(rungs: &[(Rung, u64)], width: usize, rows: usize) -> Vec<Line<'static>> {
    let data = |&(rung, count): &(Rung, u64)| rung.k as f64 * count as f64;
    let total: f64 = rungs.iter().map(data).sum();
    let in_use = || rungs.iter().enumerate().rev().filter(|(_, entry)| entry.1 > 0);
    let shared = (width * rows).saturating_sub(in_use().count());
    let mut cells = Vec::new();
    let mut so_far = 0.0;
    for (place, (index, entry)) in in_use().enumerate() {
        so_far += data(entry);
        let end = (so_far / total * shared as f64).round() as usize + place + 1;
        cells.resize(end, shade(index, rungs.len(), 1));
    }
    cells.chunks(width).map(|row| Line::from(row.to_vec())).collect()
}
