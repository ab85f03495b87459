//! What the labels of a pool's disks say about its state.

use std::path::Path;

use super::DiskId;
use super::label::Label;
use crate::error::{Error, Result};

/// What the labels said when the array was opened.
pub struct Survey {
    pub newest: Label,
    /// Disks whose label is not the newest, and which may lack files.
    pub behind: Vec<DiskId>,
    pub warnings: Vec<String>,
}

impl Survey {
    /// Fails if there is no label, or if the labels show two histories.
    pub(super) fn of(labels: &[(&Path, &Label)], warnings: Vec<String>) -> Result<Survey> {
        let newest = labels.iter().rev().map(|(_, label)| *label).max_by_key(|label| label.epoch);
        let Some(newest) = newest.cloned() else {
            let causes: String = warnings.iter().map(|cause| format!("; {cause}")).collect();
            let problem = format!("none of the pool's disks is there: are they mounted?{causes}");
            return Err(Error::Refused(problem));
        };
        let parted =
            labels.iter().filter(|(_, label)| newest.log.has_parted_from(newest.epoch, label));
        let parted = Vec::from_iter(parted.map(|(path, _)| format!("{path:?}")));
        if !parted.is_empty() {
            return Err(Error::Refused(format!(
                "the disks {} were mounted apart from the others, and each set may hold changes \
                 that the other lacks; take one set away and mount the other",
                parted.join(", ")
            )));
        }
        Ok(Survey { newest, behind: Vec::new(), warnings })
    }

    pub(super) fn note(&mut self, label: &Label) {
        let is_behind = label.epoch < self.newest.epoch || label.log != self.newest.log;
        self.behind.extend(is_behind.then_some(label.disk));
    }
}
