//! The pages that the last few searches found. One call looks up many neighbouring keys, and a
//! search in sled costs ten times what a look at these does.

use crate::lock::Mutex;
use crate::meta::Bytes;

const FINDS_KEPT: usize = 12;

/// A page with its key.
pub type Page = (Bytes, Bytes);

/// Which page a search for a key wants.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    /// The first whose key is not below it.
    AtOrAfter,
    /// The last whose key is below it.
    Before,
}

/// No other page lies between `key` and `page`, so a search for any key there finds the same.
struct Find {
    side: Side,
    key: Bytes,
    page: Option<Page>,
}

impl Find {
    fn answers(&self, side: Side, key: &Bytes) -> bool {
        let mut last = self.page.iter().map(|(last, _)| last);
        side == self.side
            && match side {
                Side::AtOrAfter => self.key <= *key && last.all(|last| key <= last),
                Side::Before => *key <= self.key && last.all(|last| last < key),
            }
    }
}

/// The most recently used comes last. It must be cleared whenever a page changes.
#[derive(Default)]
pub struct Fingers(Mutex<Vec<Find>>);

impl Fingers {
    pub fn find<E>(
        &self,
        (side, key): (Side, &Bytes),
        search: impl FnOnce() -> Result<Option<Page>, E>,
    ) -> Result<Option<Page>, E> {
        let mut finds = self.0.lock();
        if let Some(at) = finds.iter().rposition(|find| find.answers(side, key)) {
            finds[at..].rotate_left(1);
            return Ok(finds[finds.len() - 1].page.clone());
        }
        drop(finds);
        let new = Find { side, key: key.clone(), page: search()? };
        let (page, mut finds) = (new.page.clone(), self.0.lock());
        finds.retain(|old| !new.answers(old.side, &old.key));
        let excess = (finds.len() + 1).saturating_sub(FINDS_KEPT);
        finds.drain(..excess);
        finds.push(new);
        Ok(page)
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
