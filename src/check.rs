//! `ebbfs check`: compares the records with each other, and with the files on the disks.
//!
//! - It mends nothing, and writes only the commit that was due anyway.
//! - The records are judged as one commit left them, however busy the pool is, and without the
//!   store's lock. A file that seems wrong is looked at again before it is reported.
//! - Its memory does not grow with the pool.

mod disks;
mod findings;
mod records;
mod rules;
mod sums;

use crate::error::Result;
use crate::report::Progress;
use crate::store::Store;
use findings::{Findings, Kind};

/// Is told how far the check has come, between its steps.
type Observer<'a> = &'a mut dyn FnMut(Progress);

pub fn run(store: &Store, observer: Observer) -> Result<Findings> {
    let is_tallied = store.peek(|state| state.files().quotas().is_tallied());
    // While commits fail, the last one that worked is checked.
    let is_committed = store.commit().is_ok();
    let mut findings = Findings::default();
    let startup =
        records::check(store.index(), is_tallied && is_committed, &mut findings, observer)?;
    disks::check(store, &startup, &mut findings, observer)?;
    Ok(findings)
}

fn progress(activity: &str, done: u64, total: u64) -> Progress {
    Progress { activity: activity.into(), done, total: total.max(done), ..Progress::default() }
}
