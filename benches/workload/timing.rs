//! Timing a job.

use std::time::Instant;
use std::{io, thread};

/// Runs `work` for each number below `count` and then `finish`, and returns how many a second.
pub fn rate(
    count: usize,
    work: impl FnMut(usize) -> io::Result<()>,
    finish: impl FnOnce() -> io::Result<()>,
) -> io::Result<f64> {
    let start = Instant::now();
    (0..count).try_for_each(work)?;
    finish()?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

/// Runs `work` in each of `threads` threads, where it does `count` things, and returns how many
/// they did together in a second.
pub fn rate_in_threads(
    threads: usize,
    count: usize,
    work: impl Fn(usize) -> io::Result<()> + Sync,
) -> io::Result<f64> {
    let (start, work) = (Instant::now(), &work);
    thread::scope(|scope| {
        let running = Vec::from_iter((0..threads).map(|number| scope.spawn(move || work(number))));
        running.into_iter().try_for_each(|thread| thread.join().expect("a job panicked"))
    })?;
    Ok((threads * count) as f64 / start.elapsed().as_secs_f64())
}
