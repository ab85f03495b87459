//! Standard error, progress bars and small pieces of text that several commands share.

use std::io::{self, ErrorKind, IsTerminal, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::control::client;
use crate::control::protocol::{Reply, Request};
use crate::pool::{Failure, Pool, Result};
use crate::report::Status;
use crate::units::printable;
pub use crate::units::{count, format_time};

/// Prints to standard error, which may be closed. A message may quote any file name.
pub fn note(message: &str) {
    for line in message.lines() {
        let _ = writeln!(io::stderr(), "{}", printable(line.as_bytes()));
    }
}

pub fn warn(warnings: &[String]) {
    for warning in warnings {
        note(&format!("warning: {warning}"));
    }
}

pub fn is_closed_pipe(failure: &Failure) -> bool {
    let kind = match failure.downcast_ref::<serde_json::Error>() {
        Some(error) => error.io_error_kind(),
        None => failure.downcast_ref().map(io::Error::kind),
    };
    kind == Some(ErrorKind::BrokenPipe)
}

pub fn write_json(value: &impl Serialize, out: &mut dyn Write) -> Result<()> {
    serde_json::to_writer_pretty(&mut *out, value)?;
    Ok(writeln!(out)?)
}

/// A bar on standard error that is drawn only on a terminal, and leaves nothing behind.
pub fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:10} [{bar:40}] {pos}/{len} {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(0)
        .with_style(style.progress_chars("=> "))
        .with_finish(ProgressFinish::AndClear)
}

/// Makes a request, with a progress bar if it takes long and someone is looking.
pub fn ask(pool: &Pool, request: &Request) -> Result<Reply> {
    let bar = progress_bar();
    let show = |status: &Status| {
        let work = match request {
            Request::Check => status.check.as_ref(),
            Request::Scrub => status.scrub.running.as_ref().or(status.tuner.work.as_ref()),
            _ => status.tuner.work.as_ref(),
        };
        if let Some(work) = work {
            bar.update(|state| {
                state.set_len(work.total);
                state.set_pos(work.done);
            });
            bar.set_message(work.activity.clone());
        }
    };
    match io::stderr().is_terminal() {
        true => client::ask(pool, request, Some(&show)),
        false => client::ask(pool, request, None),
    }
}
