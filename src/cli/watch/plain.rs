//! `watch` for pipes and logs: a line for each update, and one for each new event.

use std::io::{self, Write};

use super::{Failure, Fetch, Options, now_s, view};
use crate::cli::output::format_time;
use crate::cli::wording::{doing, time_left};
use crate::report::{DiskCondition, Event, Status};
use crate::units::{format_rate, format_seconds, format_size};

/// How many of the events from before the command are printed.
const FIRST_EVENTS: usize = 10;

/// Events carry no number, and many can be alike: the place is a time and a count within it.
#[derive(Default)]
struct Printed {
    time: u64,
    at_that_time: usize,
}

impl Printed {
    fn take_new<'a>(&mut self, events: &'a [Event]) -> &'a [Event] {
        let before = events.iter().take_while(|event| event.time < self.time).count();
        let alike = events[before..].iter().take_while(|event| event.time == self.time).count();
        let new = &events[before + alike.min(self.at_that_time)..];
        if let Some(last) = new.last() {
            self.time = last.time;
            self.at_that_time = events.iter().filter(|event| event.time == last.time).count();
        }
        new
    }
}

pub fn run(options: &Options, fetch: &mut Fetch, out: &mut dyn Write) -> Result<(), Failure> {
    let mut printed = Printed::default();
    for update in 1.. {
        let (status, events) = fetch()?;
        let new = printed.take_new(&events);
        let old = if update == 1 { new.len().saturating_sub(FIRST_EVENTS) } else { 0 };
        let events = new[old..].iter();
        let mut text: String =
            events.map(|event| line(event.time, &view::describe(event))).collect();
        text += &line(now_s(), &summary(&status));
        match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result?,
        }
        if options.count == Some(update) {
            break;
        }
        std::thread::sleep(options.interval);
    }
    Ok(())
}

fn line(time_s: u64, text: &str) -> String {
    format!("{} {text}\n", format_time(time_s))
}

fn summary(status: &Status) -> String {
    let online = status.disks.iter().filter(|disk| disk.state == DiskCondition::Online).count();
    let stripes: Vec<String> =
        view::rungs(status).iter().map(|(rung, count)| format!("{count} x {rung}")).collect();
    let mut parts = vec![
        format!("{}, tolerance {}", view::health(status), status.tolerance),
        format!("{online}/{} disks online", status.disks.len()),
        format!("rate {}", format_rate(view::median_afr(status))),
        format!("stripes {}", stripes.join(", ")),
    ];
    parts.extend(view::overhead(status).map(|overhead| format!("overhead {overhead:.3}")));
    parts.push(format!(
        "conversions read {} against {}",
        format_size(status.conversions.read_bytes),
        format_size(status.conversions.reencode_read_bytes)
    ));
    parts.push(match status.tuner.work.as_ref().or(status.scrub.running.as_ref()) {
        Some(work) => format!("{} {}/{}{}", doing(work), work.done, work.total, time_left(work)),
        None if status.tuner.paused => "paused".to_owned(),
        None => "idle".to_owned(),
    });
    parts.extend(view::refusal(status));
    parts.extend(view::notes(status).map(|(label, text)| format!("{label}: {text}")));
    if status.tuner.held_by_domains {
        parts
            .push(format!("held on {} by domain_tolerance", view::safe(&status.tuner.target_rung)));
    }
    if status.stranded_bytes > 0 {
        parts.push(format!("{} stranded", format_size(status.stranded_bytes)));
    }
    parts.extend(status.rebuild_seconds.map(|it| format!("rebuild {}", format_seconds(it))));
    parts.join("; ")
}
