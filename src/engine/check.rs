//! Running a check, and telling how far it has come.

use std::collections::BTreeMap;

use super::Engine;
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::report::{CheckReport, Progress};
use crate::units::printable;

#[derive(Default)]
pub(super) struct Checks {
    /// Held through a check.
    running: Mutex<(), rank::Check>,
    progress: Mutex<Option<Progress>>,
}

impl Checks {
    pub fn progress(&self) -> Option<Progress> {
        self.progress.lock().clone()
    }
}

impl Engine {
    pub fn check(&self) -> Result<CheckReport> {
        let _alone = self.checks.running.lock();
        let show = |progress| *self.checks.progress.lock() = progress;
        let findings = crate::check::run(&self.store, &mut |progress| show(Some(progress)));
        show(None);
        let (findings, mut paths) = (findings?, BTreeMap::new());
        self.fs.paths().find_all(&findings.inodes(), |ino, path| {
            paths.insert(ino, format!("/{}", printable(&path)));
        })?;
        Ok(findings.into_report(&paths))
    }
}
