//! Lays the screen out. Everything fits 80×24, and colour only repeats what text or shape says.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Block, Borders, Sparkline};

use super::view::{self, View, bar, safe};
use super::{EVENTS, disks, stripes};
use crate::cli::wording::{doing, time_left};
use crate::report::{Conversions, Health, Status};
use crate::units::{format_duration, format_rate, format_seconds, format_size};

/// The least that the stripes, the charts, the conversions and the events take, titles included.
const PANEL_ROWS: [u16; 4] = [3, 3, 3, 3];

pub fn draw(frame: &mut Frame, view: &View) {
    let area = frame.area();
    let status = &view.status;
    let mut lines = vec![headline(view), reason(status), work(status, area.width)];
    lines.extend(notes(status, area.height));
    let header_rows = lines.len() as u16;
    let room = area.height.saturating_sub(header_rows + PANEL_ROWS.iter().sum::<u16>() + 1);
    let disk_rows = if room > 8 { 8.max(room * 3 / 5) } else { room.max(1) };
    let grid = disks::Grid::fit(&status.disks, area.width, disk_rows);
    let spare = room.saturating_sub(grid.rows());
    let [map, charts, conversions, events] = PANEL_ROWS;
    let heights = [
        header_rows,
        grid.rows() + 1,
        map + spare.div_ceil(3).min(6),
        charts + (spare / 4).min(6),
        conversions,
        events.max(area.height),
    ];
    // On a small screen the panels at the bottom give way.
    let mut top = area.y;
    let [header, disks, map, charts, conversions, events] = heights.map(|height| {
        let panel = Rect { y: top, height: height.min(area.bottom() - top), ..area };
        top = panel.bottom();
        panel
    });

    frame.render_widget(Text::from(lines), header);
    let rebuild = status.rebuild_seconds.map(|it| format!(", rebuild {}", format_seconds(it)));
    let inner = panel(frame, disks, &(grid.title() + &rebuild.unwrap_or_default()));
    frame.render_widget(grid.text(), inner);
    let inner = panel(frame, map, &stripes::title(status));
    frame.render_widget(stripes::map(status, inner), inner);
    draw_charts(frame, charts, view);
    draw_conversions(frame, conversions, &status.conversions);
    let inner = panel(frame, events, "Events [times in a row]");
    frame.render_widget(event_lines(view, inner.height), inner);
}

/// Draws a titled rule, and returns the room below it.
fn panel(frame: &mut Frame, area: Rect, title: &str) -> Rect {
    let block = Block::new().borders(Borders::TOP).title(format!("{title} ").bold());
    let inner = block.inner(area);
    frame.render_widget(block, area);
    inner
}

fn headline(view: &View) -> Line<'static> {
    let status = &view.status;
    if let Some(trouble) = &view.trouble {
        return Line::from(format!("NO ANSWER, showing old figures: {}", safe(trouble)))
            .red()
            .bold();
    }
    let colour = match status.health {
        Health::Healthy if !status.cannot_commit => Color::Green,
        Health::Healthy | Health::Degraded => Color::Yellow,
        Health::Damaged => Color::Red,
    };
    let mut facts = vec![match (status.damaged_stripes, status.tolerance) {
        (1.., _) => format!("unreadable stripes: {}", status.damaged_stripes),
        (_, 0) => "no more disks may fail".to_owned(),
        (_, 1) => "1 more disk may fail".to_owned(),
        (_, disks) => format!("{disks} more disks may fail"),
    }];
    if let Some(refusal) = view::refusal(status) {
        facts.insert(usize::from(!status.cannot_commit), refusal);
    }
    if status.stripes_below_target > 0 {
        facts.push(format!("stripes below target: {}", status.stripes_below_target));
    }
    facts.push(status.mount_point.as_deref().map_or_else(|| "not mounted".to_owned(), safe));
    let health = format!(" {} ", view::health(status).to_uppercase()).fg(colour).reversed();
    Line::from(vec![health.bold(), format!(" {}", facts.join(" · ")).into(), " · q quits".dim()])
}

/// As many of the problems and hints as leave room for the disks.
fn notes(status: &Status, height: u16) -> Vec<Line<'static>> {
    let line = |(label, text): (&str, &str)| match label {
        "problem" => Line::from(format!("Problem: {text}")).yellow(),
        _ => Line::from(format!("Hint: {text}")),
    };
    let mut lines = Vec::from_iter(view::notes(status).map(line));
    let rows = usize::from(height / 3).max(1);
    if lines.len() > rows {
        let more = lines.drain(rows - 1..).len();
        lines.push(Line::from(format!("{more} more are in `ebbfs status`")).yellow());
    }
    lines
}

fn reason(status: &Status) -> Line<'static> {
    let tuner = &status.tuner;
    Line::from(safe(&match &tuner.pinned {
        Some(rung) => format!("Pinned to {rung}"),
        None if tuner.held_by_domains => {
            format!("Held on {} by domain_tolerance: {}", tuner.target_rung, tuner.reason)
        }
        None => format!("Target {}: {}", tuner.target_rung, tuner.reason),
    }))
}

fn work(status: &Status, width: u16) -> Line<'static> {
    const LEAST_BAR_WIDTH: usize = 10;
    let Some(work) = status.tuner.work.as_ref().or(status.scrub.running.as_ref()) else {
        return Line::from(if status.tuner.paused { "Work   paused" } else { "Work   none" });
    };
    let count = format!(" {}/{} groups{}", work.done, work.total, time_left(work));
    let label = Some(format!("Work   {} ", doing(work)))
        .filter(|label| label.len() + count.len() + LEAST_BAR_WIDTH <= width.into())
        .unwrap_or_else(|| format!("Work   {} ", safe(&work.activity)));
    let width = usize::from(width).saturating_sub(label.len() + count.len());
    let share = work.done as f64 / work.total.max(1) as f64;
    Line::from(vec![label.into(), bar(share, width).cyan(), count.into()])
}

fn draw_charts(frame: &mut Frame, area: Rect, view: &View) {
    let [left, right] = Layout::horizontal([Constraint::Fill(1); 2]).spacing(2).areas(area);
    let count = view.samples.len().min(left.width.min(right.width).into());
    let samples = view.samples.range(view.samples.len() - count..);
    let afrs: Vec<f64> = samples.clone().map(|sample| sample.afr).collect();
    let parity: Vec<f64> =
        samples.map(|sample| sample.overhead.map_or(0.0, |all| all - 1.0)).collect();
    let peak = |values: &[f64]| values.iter().copied().fold(0.0, f64::max);
    let rate_title = format!(
        "Failure rate {}, peak {} in {}",
        format_rate(view::median_afr(&view.status)),
        format_rate(peak(&afrs)),
        format_duration(view.interval * count as u32)
    );
    let overhead_title = view::overhead(&view.status).map_or_else(
        || "Overhead".to_owned(),
        |overhead| format!("Overhead {overhead:.3}×, peak {:.3}×", 1.0 + peak(&parity)),
    );
    for (area, title, values, colour) in
        [(left, rate_title, afrs, Color::Yellow), (right, overhead_title, parity, Color::Blue)]
    {
        let inner = panel(frame, area, &title);
        // A cell has eight levels; rounding up keeps a small value in sight.
        let levels = u64::from(inner.height) * 8;
        let scale = levels as f64 / peak(&values).max(f64::EPSILON);
        let bars = values.iter().map(|value| (value * scale).ceil() as u64);
        frame.render_widget(Sparkline::default().data(bars).max(levels).fg(colour), inner);
    }
}

fn draw_conversions(frame: &mut Frame, area: Rect, totals: &Conversions) {
    let title = format!(
        "Conversions: {} merged, {} split, {} written",
        totals.merges,
        totals.splits,
        format_size(totals.written_bytes)
    );
    let inner = panel(frame, area, &title);
    let most = totals.read_bytes.max(totals.reencode_read_bytes).max(1);
    let row = |label: &str, bytes: u64, colour: Color| {
        let label = format!("{label:<22} {:>8} ", format_size(bytes));
        let width = usize::from(inner.width).saturating_sub(label.len());
        Line::from(vec![label.into(), bar(bytes as f64 / most as f64, width).fg(colour)])
    };
    let rows = vec![
        row("read", totals.read_bytes, Color::Green),
        row("re-encoding would read", totals.reencode_read_bytes, Color::Reset),
    ];
    frame.render_widget(Text::from(rows), inner);
}

fn event_lines(view: &View, rows: u16) -> Text<'static> {
    if view.events.is_empty() {
        return Text::from("none yet".dim());
    }
    // A thousand like merges would push everything else off the screen.
    let runs = view.events.chunk_by(|a, b| (&a.kind, &a.what) == (&b.kind, &b.what));
    let mut older = view.events.len();
    runs.rev()
        .take(rows.into())
        .map(|run| {
            older -= run.len();
            let event = &run[run.len() - 1];
            let times = match run.len() {
                1 => String::new(),
                times if older == 0 && view.events.len() == EVENTS => format!("[{times}+] "),
                times => format!("[{times}] "),
            };
            let age = format_duration(std::time::Duration::from_secs(
                view.now_s.saturating_sub(event.time),
            ));
            let age = format!("{:>3} ago ", age.split(' ').next().unwrap_or_default());
            Line::from(vec![age.dim(), times.bold(), Span::from(view::describe(event))])
        })
        .collect()
}
