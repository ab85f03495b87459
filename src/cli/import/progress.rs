//! Progress on standard error: a bar on a terminal, and otherwise a line now and then.

use std::cell::Cell;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::cli::output::{count, note, progress_bar};
use crate::units::{format_duration, format_size};

const BAR_INTERVAL: Duration = Duration::from_millis(200);
const LINE_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub files: u64,
    pub bytes: u64,
}

impl Amount {
    pub fn add(&mut self, files: usize, bytes: u64) {
        self.files += files as u64;
        self.bytes += bytes;
    }
}

pub struct Progress {
    bar: Option<ProgressBar>,
    began: Instant,
    shown: Cell<Instant>,
    total: Amount,
    done: Cell<Amount>,
    /// What the turn under way has written and compared. Each byte counts twice.
    turn_bytes: Cell<u64>,
}

impl Progress {
    pub fn new(total: Amount) -> Progress {
        let (now, (done, turn_bytes)) = (Instant::now(), Default::default());
        let style = ProgressStyle::with_template("[{bar:20}] {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = || progress_bar().with_style(style.progress_chars("=> "));
        let bar = io::stderr().is_terminal().then(bar);
        Progress { bar, began: now, shown: Cell::new(now), total, done, turn_bytes }
    }

    fn show(&self, text: impl FnOnce() -> String) {
        let interval = if self.bar.is_some() { BAR_INTERVAL } else { LINE_INTERVAL };
        if self.shown.get().elapsed() >= interval {
            self.shown.set(Instant::now());
            match &self.bar {
                Some(bar) => bar.set_message(text()),
                None => note(&text()),
            }
        }
    }

    pub fn found(&self, files: usize) {
        if let Some(bar) = &self.bar {
            bar.set_length(1);
        }
        self.show(|| format!("found {}", count(files as u64, "file")));
    }

    pub fn advance(&self, bytes: u64) {
        self.turn_bytes.set(self.turn_bytes.get() + bytes);
        self.show(|| self.text());
    }

    /// `done` is all that has moved so far.
    pub fn end_turn(&self, done: Amount) {
        let is_first = self.done.replace(done).files == 0 && done.files > 0;
        self.turn_bytes.set(0);
        match is_first && self.bar.is_none() {
            true => note(&self.text()),
            false => self.show(|| self.text()),
        }
    }

    fn text(&self) -> String {
        let (done, total) = (self.done.get(), self.total);
        let bytes = (done.bytes + self.turn_bytes.get() / 2).min(total.bytes);
        if let Some(bar) = &self.bar {
            bar.set_length(total.bytes + total.files);
            bar.set_position(bytes + done.files);
        }
        let (moved, all) = (format_size(bytes), format_size(total.bytes));
        let mut text = format!("moved {moved} of {all}, {} of {} files", done.files, total.files);
        let elapsed_s = self.began.elapsed().as_secs();
        if elapsed_s >= 10 && bytes > 0 {
            let left_s = (total.bytes - bytes) as f64 / bytes as f64 * elapsed_s as f64;
            text += &format!(", {} left", format_duration(Duration::from_secs(left_s as u64)));
        }
        text
    }
}
