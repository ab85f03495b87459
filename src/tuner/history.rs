//! The record of what the tuner did, why, and at what cost.

use super::Tuner;
use crate::clock;
use crate::error::Result;
use crate::meta::schema::{Happening, Traffic};
use crate::report::Event;
use crate::store::{Cost, State};

const HAPPENINGS_KEPT: u64 = 1000;
pub(super) const MERGE: &str = "merge";
pub(super) const SPLIT: &str = "split";

pub(super) fn note(
    state: &mut State,
    kind: &str,
    what: String,
    reason: String,
    cost: Cost,
) -> Result<()> {
    let Cost { read_bytes, written_bytes, reencode_read_bytes } = cost;
    log::info!("{kind} {what:?}: {reason} (read {read_bytes} bytes, wrote {written_bytes})");
    let mut traffic = state.tables.get::<Traffic>(&())?.unwrap_or_default();
    if let MERGE | SPLIT = kind {
        *(if kind == MERGE { &mut traffic.merges } else { &mut traffic.splits }) += 1;
        traffic.read_bytes += read_bytes;
        traffic.written_bytes += written_bytes;
        traffic.reencode_read_bytes += reencode_read_bytes;
    }
    let (time_s, kind) = (clock::now_s(), kind.to_owned());
    let happening =
        Happening { time_s, kind, what, reason, read_bytes, written_bytes, reencode_read_bytes };
    state.tables.put(&traffic.happenings, &happening);
    if let Some(oldest) = traffic.happenings.checked_sub(HAPPENINGS_KEPT) {
        state.tables.delete::<Happening>(&oldest);
    }
    traffic.happenings += 1;
    state.tables.put(&(), &traffic);
    Ok(())
}

impl Tuner {
    pub fn note(&self, kind: &str, what: String, reason: String, cost: Cost) -> Result<()> {
        self.store.update(|state| note(state, kind, what, reason, cost))
    }

    /// The last `limit` events, oldest first.
    pub fn history(&self, limit: usize) -> Result<Vec<Event>> {
        let happenings = self.store.view(|state| {
            let end = state.tables.get::<Traffic>(&())?.unwrap_or_default().happenings;
            state.tables.range::<Happening>(end.saturating_sub(limit as u64)..=end, limit)
        })?;
        let event = |(_, happening): (u64, Happening)| {
            let Happening {
                time_s: time,
                kind,
                what,
                reason,
                read_bytes,
                written_bytes,
                reencode_read_bytes,
            } = happening;
            Event { time, kind, what, reason, read_bytes, written_bytes, reencode_read_bytes }
        };
        Ok(happenings.into_iter().map(event).collect())
    }
}
