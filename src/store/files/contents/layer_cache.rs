//! What snapshots have lately read through many layers of a file. To find any byte takes a search in
//! each layer, so a reader that goes through the file has them searched once for a long stretch.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::meta::schema::{Ino, Past, SnapshotId};

const WINDOWS_KEPT: usize = 32;

/// All that a snapshot reads from a file's layers within `range`, in order.
pub struct Window {
    pub viewer: (Ino, SnapshotId),
    pub range: Range<u64>,
    pub records: Vec<(u64, Past)>,
}

/// The most recently used comes last.
#[derive(Default)]
pub struct Windows(Mutex<Vec<Arc<Window>>>);

impl Windows {
    pub fn find(&self, viewer: (Ino, SnapshotId), offset: u64) -> Option<Arc<Window>> {
        let mut windows = self.0.lock();
        let at =
            windows.iter().rposition(|it| it.viewer == viewer && it.range.contains(&offset))?;
        windows[at..].rotate_left(1);
        windows.last().cloned()
    }

    pub fn add(&self, window: Window) -> Arc<Window> {
        let (window, mut windows) = (Arc::new(window), self.0.lock());
        if windows.len() == WINDOWS_KEPT {
            windows.remove(0);
        }
        windows.push(window.clone());
        window
    }

    /// Some layer of a file is changing within `range`.
    pub fn forget(&mut self, ino: Ino, range: &Range<u64>) {
        let is_apart = |it: &Range<u64>| it.end <= range.start || range.end <= it.start;
        self.0.get_mut().retain(|window| window.viewer.0 != ino || is_apart(&window.range));
    }
}
