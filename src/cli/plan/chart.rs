//! A forecast as an SVG chart: the failure rate above, the overhead below, on one time axis.

use super::Report;
use crate::risk::durability::DAYS_PER_YEAR;
use crate::tuner::forecast::Series;
use crate::tuner::policy::{Policy, overhead};
use crate::units::{format_rate, three_digits};

const LEFT: f64 = 64.0;
/// One sample for each pixel.
const PLOT_WIDTH: u32 = 640;
const RIGHT: f64 = LEFT + PLOT_WIDTH as f64;
const PLOT_HEIGHT: f64 = 150.0;
const RATE_TOP: f64 = 104.0;
const OVERHEAD_TOP: f64 = 304.0;
const BOTTOM: f64 = OVERHEAD_TOP + PLOT_HEIGHT;

const GREY: &str = "#57606a";
const ORANGE: &str = "#bc4c00";
const BLUE: &str = "#0969da";
const GREEN: &str = "#c6eed0";
const RED: &str = "#ffb3b8";

/// A panel's vertical scale.
struct Scale {
    top: f64,
    low: f64,
    high: f64,
}

impl Scale {
    fn y(&self, value: f64) -> f64 {
        self.top + PLOT_HEIGHT * (self.high - value) / (self.high - self.low)
    }
}

struct Chart<'a> {
    report: &'a Report,
    elements: Vec<String>,
}

pub fn render(report: &Report, policy: &Policy, trace_name: &str) -> String {
    let forecast = &report.forecast;
    let title = format!("{trace_name} on {} disks", report.disks);
    let summary = format!(
        "{} of space saved · {} days below target · conversions read {} times the data, re-encoding {}",
        format_rate(forecast.space_saved),
        three_digits(forecast.days_below_target),
        three_digits(forecast.io_per_data_byte.read),
        three_digits(forecast.io_per_data_byte.reencode_read),
    );
    let mut chart = Chart { report, elements: Vec::new() };
    chart.text(LEFT, 32.0, r#"font-size="18" font-weight="bold""#, &title);
    chart.text(LEFT, 56.0, "", &summary);
    chart.rate_panel(policy);
    chart.overhead_panel(policy);
    chart.time_axis();
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"860\" height=\"510\" viewBox=\"0 0 860 510\" \
         font-family=\"sans-serif\" font-size=\"13\" fill=\"#1f2328\" role=\"img\">\n\
         <title>{}</title>\n<rect width=\"860\" height=\"510\" fill=\"white\"/>\n{}\n</svg>\n",
        escape(&format!("{title}: {summary}")),
        chart.elements.join("\n")
    )
}

impl Chart<'_> {
    fn rate_panel(&mut self, policy: &Policy) {
        let afrs = self.sample(&self.report.forecast.mean_afr);
        let peak = afrs.iter().copied().fold(0.001, f64::max);
        let step = round_step(peak / 4.0);
        let scale = Scale { top: RATE_TOP, low: 0.0, high: (peak * 1.02 / step).ceil() * step };
        self.text(LEFT, RATE_TOP - 12.0, r#"font-weight="bold""#, "Mean annual failure rate");
        self.shade_below_target(&scale);
        self.grid(&scale, step, format_rate);
        let limits =
            policy.rungs().iter().map(|&rung| (policy.critical_afr(rung), format!("{rung} limit")));
        self.guides(&scale, limits.collect());
        self.line(&scale, &afrs, ORANGE);
    }

    fn overhead_panel(&mut self, policy: &Policy) {
        let forecast = &self.report.forecast;
        let overheads = self.sample(&forecast.overhead);
        let most = policy.rungs().iter().map(|&rung| overhead(rung) - 1.0).fold(0.0, f64::max);
        let step = round_step(most / 5.0);
        let scale =
            Scale { top: OVERHEAD_TOP, low: 1.0, high: 1.0 + (most * 1.02 / step).ceil() * step };
        self.text(
            LEFT,
            OVERHEAD_TOP - 12.0,
            r#"font-weight="bold""#,
            "Bytes stored per byte of data",
        );
        let saving: Vec<f64> =
            overheads.iter().map(|value| value.min(forecast.static_overhead)).collect();
        let (path, y) = (step_path(&scale, &saving), scale.y(forecast.static_overhead));
        self.elements.push(format!(r#"<path d="{path}V{y:.1}H{LEFT}Z" fill="{GREEN}"/>"#));
        self.key(&scale, GREEN, "space saved");
        self.grid(&scale, step, three_digits);
        self.guides(
            &scale,
            policy.rungs().iter().map(|&rung| (overhead(rung), rung.to_string())).collect(),
        );
        self.line(&scale, &overheads, BLUE);
    }

    fn time_axis(&mut self) {
        let days = self.report.days;
        let (span, unit) = if days >= 2.0 * DAYS_PER_YEAR {
            (days / DAYS_PER_YEAR, "years")
        } else {
            (days, "days")
        };
        let step = round_step(span / 8.0);
        for tick in 0..=(span / step + 1e-9) as u32 {
            let time = f64::from(tick) * step;
            let x = LEFT + (RIGHT - LEFT) * time / span;
            for y in [RATE_TOP + PLOT_HEIGHT, BOTTOM] {
                self.elements.push(format!(r#"<path d="M{x:.1} {y}v5" stroke="{GREY}"/>"#));
            }
            self.text(x, BOTTOM + 20.0, r#"text-anchor="middle""#, &three_digits(time));
        }
        self.text((LEFT + RIGHT) / 2.0, BOTTOM + 42.0, r#"text-anchor="middle""#, unit);
    }

    /// Peaks, so that nothing brief falls between two pixels.
    fn sample(&self, series: &Series) -> Vec<f64> {
        let day = |pixel: u32| self.report.days * f64::from(pixel) / f64::from(PLOT_WIDTH);
        (0..PLOT_WIDTH).map(|pixel| series.peak(day(pixel), day(pixel + 1))).collect()
    }

    fn shade_below_target(&mut self, scale: &Scale) {
        let below = self.sample(&self.report.forecast.below_target);
        let heights: Vec<f64> =
            below.iter().map(|&groups| if groups > 0.0 { scale.high } else { scale.low }).collect();
        if heights.contains(&scale.high) {
            let (path, y) = (step_path(scale, &heights), scale.y(scale.low));
            self.elements.push(format!(r#"<path d="{path}V{y:.1}H{LEFT}Z" fill="{RED}"/>"#));
            self.key(scale, RED, "below target");
        }
    }

    fn key(&mut self, scale: &Scale, colour: &str, label: &str) {
        let (x, y) = (RIGHT - 100.0, scale.top - 23.0);
        self.elements
            .push(format!(r#"<rect x="{x}" y="{y}" width="13" height="13" fill="{colour}"/>"#));
        self.text(x + 18.0, y + 11.0, "", label);
    }

    fn grid(&mut self, scale: &Scale, step: f64, label: fn(f64) -> String) {
        for tick in 0..=((scale.high - scale.low) / step).round() as u32 {
            let value = scale.low + f64::from(tick) * step;
            let (y, opacity) = (scale.y(value), if tick == 0 { 1.0 } else { 0.15 });
            self.elements.push(format!(
                r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{GREY}" opacity="{opacity}"/>"#
            ));
            self.text(LEFT - 8.0, y + 4.0, r#"text-anchor="end""#, &label(value));
        }
    }

    /// Dashed levels, labelled on the right. Labels move up to keep clear of each other.
    fn guides(&mut self, scale: &Scale, mut levels: Vec<(f64, String)>) {
        levels.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut label_y = f64::INFINITY;
        for (value, label) in levels.iter().filter(|level| level.0 <= scale.high) {
            let y = scale.y(*value);
            label_y = y.min(label_y - 14.0);
            self.elements.push(format!(
                r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{GREY}" stroke-dasharray="4 4"/>"#
            ));
            self.text(RIGHT + 8.0, label_y + 4.0, &format!(r#"fill="{GREY}""#), label);
        }
    }

    fn line(&mut self, scale: &Scale, values: &[f64], colour: &str) {
        let path = step_path(scale, values);
        self.elements.push(format!(
            r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="2.5"/>"#
        ));
    }

    fn text(&mut self, x: f64, y: f64, attributes: &str, text: &str) {
        self.elements
            .push(format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, escape(text)));
    }
}

fn step_path(scale: &Scale, values: &[f64]) -> String {
    let mut x = LEFT;
    let runs = values.chunk_by(|a, b| a == b).map(|run| {
        x += run.len() as f64;
        format!("V{:.1}H{x}", scale.y(run[0]))
    });
    format!("M{LEFT} {:.1}{}", scale.y(values[0]), runs.collect::<String>())
}

/// The next of 1, 2 and 5 times a power of ten.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0].into_iter().find(|digit| digit * power >= least).unwrap_or(10.0) * power
}

/// The text holds no control characters already; XML forbids two more.
fn escape(text: &str) -> String {
    let text = text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
