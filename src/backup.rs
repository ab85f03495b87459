//! Comparing, restoring and copying snapshots. All of it is built on two things in `fs`: the
//! [`Difference`] between two states of the files, and the [`Transaction`] that makes one as a whole.

mod copies;
mod diff;
mod receive;
mod rollback;
mod send;
pub mod stream;

pub use diff::diff;
pub use receive::{abort, receive};
pub use rollback::rollback;
pub use send::{Sent, Sink, send};

use crate::engine::Engine;
use crate::error::Result;
use crate::fs::{Change, Difference, Token, Transaction};
use crate::report::{Inventory, InventoryEntry, UnfinishedReceive};
use crate::store::State;

/// What `replicate` has to know of the pool at either end.
pub fn inventory(engine: &Engine) -> Result<Inventory> {
    let (fs, spelled) = (engine.fs(), |identity: u128| format!("{identity:032x}"));
    let snapshots = fs.snapshots().inventory()?.into_iter().map(|it| InventoryEntry {
        name: it.name,
        id: spelled(it.origin.identity),
        time: it.taken_at.seconds.max(0) as u64,
        scheduled: it.origin.is_scheduled,
        received: it.is_received,
    });
    let unfinished = fs.snapshots().receiving().map(|(it, _)| UnfinishedReceive {
        id: spelled(it.identity),
        base_id: it.base.map(spelled),
        token: Token::of(&it).to_string(),
    });
    Ok(Inventory { pool_id: engine.describe().pool_id, snapshots: snapshots.collect(), unfinished })
}

/// Tells `visit` each change. It holds no lock meanwhile.
fn each_change(
    engine: &Engine,
    mut difference: Difference,
    mut visit: impl FnMut(Change) -> Result<()>,
) -> Result<()> {
    while let Some(changes) = engine.store.view(|state| difference.next(state))? {
        changes.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

/// A transaction whose changes wait for room.
struct Work<'a> {
    engine: &'a Engine,
    transaction: Transaction<'a>,
}

impl Work<'_> {
    fn make(&self, mut change: Change, bytes: &[u8]) -> Result<()> {
        self.engine.with_room(|_| self.transaction.make(&mut change, bytes))
    }

    /// Makes all the changes of a difference that starts from the live files.
    fn make_all(&self, mut difference: Difference, adapt: impl Fn(&mut Change)) -> Result<()> {
        while let Some(changes) = self.transaction.look(|state| difference.next(state))? {
            for mut change in changes {
                adapt(&mut change);
                self.make(change, &[])?;
            }
        }
        Ok(())
    }

    /// Makes the changes visible and durable, together with whatever `also` changes.
    fn commit(&self, also: impl Fn(&mut State) -> Result<()>) -> Result<()> {
        self.engine.with_room(|_| self.transaction.finish(&also))?;
        self.transaction.publish()
    }

    /// Lets go of the transaction. If it has not been committed and cannot be resumed, this returns when
    /// it has been undone.
    fn end<T>(self, result: Result<T>) -> Result<T> {
        let Work { engine, transaction } = self;
        drop(transaction);
        let fs = engine.fs();
        fs.intents.bell.ring();
        if result.is_err() {
            // The cause of the failure matters more. The next mount finishes what is left.
            fs.intents.finish_owed().and_then(|()| engine.sync()).ok();
        }
        result
    }
}
