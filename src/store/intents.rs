//! Work that does not fit one commit.
//!
//! The call that causes such work takes effect with one update, which also writes a record of what
//! is left to do: an intent. The work then goes on in steps. Each step is one update that stops when
//! [`State::is_step_full`](super::State::is_step_full), and the last one deletes the record. So a
//! crash between any two steps leaves the record, and the next mount finishes the work.
//!
//! To add a kind of work, implement [`Intent`] over its records and list it in `Fs::new`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Store;
use crate::bell::Bell;
use crate::error::Result;

/// One kind of work. It goes through its records in passes, and keeps only its place in memory.
pub trait Intent: Send {
    /// Does one step. It never waits for room: it passes over what lacks any, and comes back to it.
    fn step(&mut self, store: &Store) -> Result<Stepped>;

    /// Whether the work follows from a call, and can be counted on. Other work only saves room.
    fn is_owed(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stepped {
    /// There is nothing that it can do now.
    Idle,
    Advanced,
    /// It has dealt with every record that was there when this pass began.
    EndedPass,
}

struct Kind {
    intent: Box<dyn Intent>,
    ended_passes: u64,
}

impl Kind {
    /// False if there was nothing to do.
    fn step(&mut self, store: &Store) -> Result<bool> {
        if !store.peek(|state| state.is_running()) {
            return Ok(false);
        }
        store.check_backlog()?;
        let stepped = self.intent.step(store)?;
        self.ended_passes += u64::from(stepped == Stepped::EndedPass);
        Ok(stepped != Stepped::Idle)
    }
}

/// Runs every kind of intent. Any thread may call it.
pub struct Intents {
    store: Arc<Store>,
    /// Each is locked for a step, before any of the store's locks.
    kinds: Vec<Mutex<Kind>>,
    turn: AtomicUsize,
    /// Rings when a call has left work that is owed.
    pub bell: Arc<Bell>,
}

impl Intents {
    pub fn new(store: Arc<Store>, bell: Arc<Bell>, intents: Vec<Box<dyn Intent>>) -> Self {
        let kinds = intents.into_iter().map(|intent| Mutex::new(Kind { intent, ended_passes: 0 }));
        Intents { store, kinds: kinds.collect(), turn: AtomicUsize::new(0), bell }
    }

    /// Does one step of one kind of work, taking the kinds in turn. Returns whether more may be
    /// left, which is false only if no kind had anything to do.
    pub fn step(&self) -> Result<bool> {
        let first = self.turn.load(Relaxed);
        for turn in first..first + self.kinds.len() {
            let number = turn % self.kinds.len();
            self.turn.store(number + 1, Relaxed);
            if self.kinds[number].lock().step(&self.store)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Does the work that is owed for the calls which have returned, as far as there is room for it.
    /// Later calls do not keep it from ending.
    pub fn finish_owed(&self) -> Result<()> {
        for kind in self.kinds.iter().filter(|kind| kind.lock().intent.is_owed()) {
            // The pass under way, and one whole pass after it, cover all that came before.
            let enough_passes = kind.lock().ended_passes + 2;
            let step = |kind: &mut Kind| -> Result<bool> {
                Ok(kind.ended_passes < enough_passes && kind.step(&self.store)?)
            };
            while step(&mut kind.lock())? {}
        }
        Ok(())
    }

    /// Like `finish_owed`, and then does the other work too, until a program makes a call.
    pub fn finish(&self) -> Result<()> {
        self.finish_owed()?;
        let calls = self.store.activity.calls();
        while self.step()? && self.store.activity.calls() == calls {}
        Ok(())
    }
}
