//! Freeing all that deleted snapshots kept. The intent is the count of deletions that have not been
//! swept. A pass goes through the files' layers, and then through the kept values of records.

use super::contents::Layer;
use crate::error::Result;
use crate::store::intents::{Intent, Stepped};
use crate::store::{State, Store};

/// The most searches for a deleted snapshot's value that one step makes.
const SEARCHES_PER_STEP: usize = 32;

enum Cursor {
    Layers(Layer),
    Versions(Vec<u8>),
}

#[derive(Default)]
pub struct SnapshotSweep {
    /// The pass under way, and how many deletions it covers.
    pass: Option<(Cursor, u64)>,
}

/// It needs no room, since it only moves and frees.
impl Intent for SnapshotSweep {
    fn name(&self) -> &'static str {
        "free what deleted snapshots kept"
    }

    fn is_owed(&self) -> bool {
        true
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        Ok(state.files().snapshots().totals().unswept > 0)
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        let unswept = store.peek(|state| state.files().snapshots().totals().unswept);
        let (cursor, deletions) =
            self.pass.take().unwrap_or((Cursor::Layers(Layer::default()), unswept));
        let next = store.update(|state| {
            let next = advance(state, cursor)?;
            if next.is_none() {
                state.files_mut().snapshots_mut().note_swept(deletions);
            }
            Ok(next)
        })?;
        self.pass = next.map(|cursor| (cursor, deletions));
        Ok(if self.pass.is_some() { Stepped::Advanced } else { Stepped::EndedPass })
    }
}

/// `None` at the end of the pass.
fn advance(state: &mut State, cursor: Cursor) -> Result<Option<Cursor>> {
    let mut first = match cursor {
        Cursor::Layers(first) => {
            let next = state.edit_contents().sweep_layers(first)?;
            return Ok(Some(next.map_or(Cursor::Versions(Vec::new()), Cursor::Layers)));
        }
        Cursor::Versions(first) => first,
    };
    for _ in 0..SEARCHES_PER_STEP {
        let Some(next) = state.files_mut().sweep(first)? else { return Ok(None) };
        first = next;
        if state.is_step_full() {
            break;
        }
    }
    Ok(Some(Cursor::Versions(first)))
}
