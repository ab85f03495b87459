//! Looking for disks at the places where they may be, without waiting for a place that hangs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Receiver;

use super::fence::Claim;
use super::label::{Label, LabelError};
use super::{Backend, Disk, Trace};

/// A labelled disk, of any pool.
pub(super) struct Found {
    pub disk: Arc<dyn Disk>,
    pub label: Label,
    pub claim: Option<Claim>,
}

pub(super) struct Finding {
    pub path: PathBuf,
    /// `None` if the place gave an error.
    pub trace: Option<Trace>,
    pub found: Result<Found, LabelError>,
}

pub(super) struct Search {
    backend: Arc<dyn Backend>,
    places: BTreeSet<PathBuf>,
    /// At most one look is under way at each place, however long it hangs.
    looks: BTreeMap<PathBuf, Receiver<Finding>>,
}

impl Search {
    pub fn new(backend: Arc<dyn Backend>) -> Self {
        Search { backend, places: BTreeSet::new(), looks: BTreeMap::new() }
    }

    pub fn add_place(&mut self, path: &Path) {
        self.places.insert(path.to_owned());
    }

    /// Reads the label at each place that `is_taken` does not rule out, and returns what has been
    /// found by `deadline`.
    pub fn look(&mut self, is_taken: impl Fn(&Path) -> bool, deadline: Instant) -> Vec<Finding> {
        for path in &self.places {
            if is_taken(path) || self.looks.contains_key(path) {
                continue;
            }
            let (reply, look) = crossbeam_channel::bounded(1);
            let (backend, place) = (self.backend.clone(), path.clone());
            let read = move || drop(reply.send(examine(&*backend, place)));
            if self.backend.threaded() {
                std::thread::Builder::new().name("disk-search".into()).spawn(read).ok();
            } else {
                read();
            }
            self.looks.insert(path.clone(), look);
        }
        let mut findings = Vec::new();
        self.looks.retain(|_, look| match look.recv_deadline(deadline) {
            Ok(finding) => {
                findings.push(finding);
                false
            }
            Err(error) => error.is_timeout(),
        });
        findings
    }
}

fn examine(backend: &dyn Backend, path: PathBuf) -> Finding {
    let found = backend.open(&path).map_err(LabelError::Io).and_then(|disk| {
        Ok(Found { label: Label::read(&*disk)?, claim: Claim::read(&*disk), disk })
    });
    Finding { trace: backend.trace(&path).ok(), path, found }
}
