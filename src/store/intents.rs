//! Work that does not fit one commit.
//!
//! The call that causes such work takes effect with one update, which also writes a record of what
//! is left to do: an intent. The work then goes on in steps. Each step is one update that stops when
//! [`State::is_step_full`], and the last one deletes the record. So a crash between any two steps
//! leaves the record, and the next mount finishes the work.
//!
//! Nothing here runs by itself. The dispatcher of `upkeep` starts a job for each kind that is due,
//! and a command that needs the outcome takes the remaining steps itself.
//!
//! To add a kind of work, implement [`Intent`] over its records and list it in `Fs::new`.

use std::sync::Arc;

use super::{State, Store};
use crate::bell::Bell;
use crate::error::Result;
use crate::lock::{Mutex, rank};

/// One kind of work. It goes through its records in passes, and keeps only its place in memory.
pub trait Intent: Send {
    /// What the work does, as it would follow "cannot" in the log.
    fn name(&self) -> &'static str;

    /// Whether the work follows from a call, and can be counted on. Other work only saves room.
    fn is_owed(&self) -> bool;

    /// Whether a step could do something now.
    fn is_due(&self, state: &State) -> Result<bool>;

    /// Does one step. It never waits for room: it skips what lacks any, and comes back to it.
    fn step(&mut self, store: &Store) -> Result<Stepped>;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stepped {
    /// There is nothing that it can do now.
    Idle,
    Advanced,
    /// It has dealt with every record that was there when this pass began.
    EndedPass,
}

/// An intent, which any thread may advance.
pub struct SharedIntent {
    pub name: &'static str,
    pub is_owed: bool,
    /// Locked for a step, before any of the store's locks.
    cursor: Mutex<Cursor, rank::Intent>,
}

struct Cursor {
    intent: Box<dyn Intent>,
    ended_passes: u64,
}

impl Cursor {
    fn is_due(&self, store: &Store) -> Result<bool> {
        store.view(|state| Ok(state.is_running() && self.intent.is_due(state)?))
    }
}

impl SharedIntent {
    fn new(intent: Box<dyn Intent>) -> Arc<Self> {
        let (name, is_owed) = (intent.name(), intent.is_owed());
        Arc::new(SharedIntent {
            name,
            is_owed,
            cursor: Mutex::new(Cursor { intent, ended_passes: 0 }),
        })
    }

    /// Whether there is work that no other thread is doing at this moment.
    pub fn needs_job(&self, store: &Store) -> Result<bool> {
        self.cursor.try_lock().map_or(Ok(false), |cursor| cursor.is_due(store))
    }

    /// Returns false if there was nothing to do.
    pub fn step(&self, store: &Store) -> Result<bool> {
        let mut cursor = self.cursor.lock();
        if !cursor.is_due(store)? {
            return Ok(false);
        }
        store.check_backlog()?;
        let stepped = cursor.intent.step(store)?;
        cursor.ended_passes += u64::from(stepped == Stepped::EndedPass);
        Ok(stepped != Stepped::Idle)
    }

    /// The pass under way and one whole pass after it cover all that came before.
    fn finish_earlier_work(&self, store: &Store) -> Result<()> {
        let enough_passes = self.cursor.lock().ended_passes + 2;
        let is_covered = || self.cursor.lock().ended_passes >= enough_passes;
        while !is_covered() && self.step(store)? {}
        Ok(())
    }
}

/// Every kind of intent.
pub struct Intents {
    store: Arc<Store>,
    kinds: Vec<Arc<SharedIntent>>,
    /// Rings when a call has left work that is owed.
    pub bell: Arc<Bell>,
}

impl Intents {
    pub fn new(store: Arc<Store>, bell: Arc<Bell>, intents: Vec<Box<dyn Intent>>) -> Self {
        Intents { store, kinds: intents.into_iter().map(SharedIntent::new).collect(), bell }
    }

    pub fn kinds(&self) -> &[Arc<SharedIntent>] {
        &self.kinds
    }

    /// Does one step of each kind. Returns false if none had anything to do.
    pub fn step(&self) -> Result<bool> {
        self.kinds.iter().try_fold(false, |any, kind| Ok(kind.step(&self.store)? || any))
    }

    /// Does the work that is owed for the calls which have returned, as far as there is room for it.
    /// Later calls do not keep it from ending.
    pub fn finish_owed(&self) -> Result<()> {
        let mut owed = self.kinds.iter().filter(|kind| kind.is_owed);
        owed.try_for_each(|kind| kind.finish_earlier_work(&self.store))
    }

    /// Like `finish_owed`, and then does the other work too, until a program makes a call.
    pub fn finish(&self) -> Result<()> {
        self.finish_owed()?;
        let calls = self.store.activity.calls();
        while self.step()? && self.store.activity.calls() == calls {}
        Ok(())
    }
}
