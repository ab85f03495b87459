//! Looking for disks at the places where they may be, without waiting for a place that hangs.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;

use super::fence::Claim;
use super::label::{Label, LabelError};
use super::{Backend, Disk, Sighting, is_bucket};

/// Looks at a bucket cost requests, so the pause between them doubles, up to this for each request.
const LONGEST_PAUSE: Duration = Duration::from_secs(61);
const FIRST_PAUSE: Duration = Duration::from_secs(1);

/// A labelled disk, of any pool.
pub(super) struct LabelledDisk {
    pub disk: Arc<dyn Disk>,
    pub label: Label,
    pub claim: Option<Claim>,
}

pub(super) struct SearchResult {
    pub path: PathBuf,
    /// `None` if the place gave an error.
    pub sighting: Option<Sighting>,
    pub found: Result<LabelledDisk, LabelError>,
}

pub(super) struct Search {
    backend: Arc<dyn Backend>,
    /// With the last look at a bucket that has stayed out of service since, and the pause after it.
    places: BTreeMap<PathBuf, Option<(Instant, Duration)>>,
    /// At most one look is under way at each place, however long it hangs.
    looks: BTreeMap<PathBuf, Receiver<SearchResult>>,
}

impl Search {
    pub fn new(backend: Arc<dyn Backend>) -> Self {
        Search { backend, places: BTreeMap::new(), looks: BTreeMap::new() }
    }

    pub fn add_place(&mut self, path: &Path) {
        self.places.insert(path.to_owned(), None);
    }

    /// Stops looking at a place.
    pub fn remove_place(&mut self, path: &Path) {
        self.places.remove(path);
    }

    /// Ends the pauses, so that the next look takes in every place.
    pub fn hurry(&mut self) {
        self.places.values_mut().for_each(|last| *last = None);
    }

    /// Reads the label at each place that `is_taken` does not rule out, and returns what has been
    /// found by `deadline`.
    pub fn look(
        &mut self,
        is_taken: impl Fn(&Path) -> bool,
        deadline: Instant,
    ) -> Vec<SearchResult> {
        for (path, last) in &mut self.places {
            if is_taken(path) {
                *last = None;
                continue;
            }
            if self.looks.contains_key(path) || last.is_some_and(|(at, pause)| at.elapsed() < pause)
            {
                continue;
            }
            if is_bucket(path) && self.backend.threaded() {
                *last = Some((Instant::now(), last.map_or(FIRST_PAUSE, |(_, pause)| 2 * pause)));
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
        for SearchResult { path, found, .. } in &findings {
            if let Some(Some((_, pause))) = self.places.get_mut(path) {
                let requests = if found.is_ok() { 5 } else { 1 + u32::from(is_unlabelled(found)) };
                *pause = (LONGEST_PAUSE * requests).min(*pause);
            }
        }
        findings
    }
}

fn is_unlabelled(found: &Result<LabelledDisk, LabelError>) -> bool {
    matches!(found, Err(LabelError::Io(error)) if error.kind() == ErrorKind::NotFound)
}

fn examine(backend: &dyn Backend, path: PathBuf) -> SearchResult {
    let found = backend.open(&path).map_err(LabelError::Io).and_then(|disk| {
        Ok(LabelledDisk { label: Label::read(&*disk)?, claim: Claim::read(&*disk), disk })
    });
    // A bucket is listed only once it has said that it has no label. Otherwise it may hold anything.
    let is_worth_listing = !is_bucket(&path) || is_unlabelled(&found);
    SearchResult {
        sighting: is_worth_listing.then(|| backend.sighting(&path).ok()).flatten(),
        path,
        found,
    }
}
