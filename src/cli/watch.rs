//! `ebbfs watch`: a live screen on a terminal, and plain lines anywhere else. The terminal is
//! restored however the command ends.

mod disks;
mod input;
mod plain;
mod screen;
mod stripes;
#[cfg(test)]
mod tests;
mod view;

use std::error::Error;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::Receiver;
use ratatui::DefaultTerminal;

use crate::report::{Event, Status};
use crate::units::parse_duration;
use input::Input;
use view::View;

type Failure = Box<dyn Error + Send + Sync>;
/// Gives the pool's status and its recent events, oldest first.
type Fetch<'a> = dyn FnMut() -> Result<(Status, Vec<Event>), Failure> + 'a;

/// How many events a `Fetch` gives at most.
pub const EVENTS: usize = 500;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args, Debug)]
pub struct Options {
    /// Time between updates
    #[arg(short = 'n', long, value_name = "DURATION", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
    /// Stop after this many updates
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print plain lines, as in a pipe, even on a terminal
    #[arg(long)]
    plain: bool,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let interval = parse_duration(text)?;
    if interval < SHORTEST_INTERVAL {
        return Err(format!("the shortest interval is {SHORTEST_INTERVAL:?}"));
    }
    Ok(interval)
}

pub fn run(options: &Options, fetch: &mut Fetch) -> Result<(), Failure> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    if options.plain || is_dumb || !io::stdout().is_terminal() {
        return plain::run(options, fetch, &mut io::stdout());
    }
    // A pool that cannot be reached at all is an ordinary error, printed on the ordinary screen.
    let mut view = View::new(options.interval);
    view.update(fetch()?, now_s());
    let inputs = input::listen()?;
    let result = ratatui::try_init().and_then(|mut terminal| {
        let shown = show(&mut terminal, options, fetch, view, &inputs);
        // Dropping it would print a complaint, and so panic, if the terminal has been closed.
        if terminal.show_cursor().is_err() {
            std::mem::forget(terminal);
        }
        shown
    });
    let restored = ratatui::try_restore();
    Ok(result.and(restored)?)
}

fn show(
    terminal: &mut DefaultTerminal,
    options: &Options,
    fetch: &mut Fetch,
    mut view: View,
    inputs: &Receiver<Input>,
) -> io::Result<()> {
    for update in 1.. {
        let deadline = Instant::now() + options.interval;
        loop {
            terminal.draw(|frame| screen::draw(frame, &view))?;
            match inputs.recv_deadline(deadline) {
                Ok(Input::Resize) => {}
                Ok(Input::Quit) => return Ok(()),
                Err(_) => break,
            }
        }
        if options.count == Some(update) {
            break;
        }
        // The daemon may only be restarting, so the screen says so and keeps asking.
        match fetch() {
            Ok(report) => view.update(report, now_s()),
            Err(error) => view.trouble = Some(error.to_string()),
        }
    }
    Ok(())
}

fn now_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}
