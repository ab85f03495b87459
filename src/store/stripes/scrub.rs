//! Checking one stripe on the media. A shard that fails becomes a suspect.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::reader::{ColumnCursor, ShardReader, Symbols, apply};
use crate::codes::{Plan, Symbol};
use crate::disk::block::{BLOCK_BYTES, PAYLOAD_BYTES};
use crate::disk::{Completion, FileName, Lane};
use crate::error::Result;
use crate::meta::schema::Stripe;
use crate::store::{Cost, Step, Store, Work};

const HUNG_DRIVE_POLL: Duration = Duration::from_millis(250);

/// Reads all of one stripe from the media, checking every block and every parity.
pub struct StripeScrub {
    store: Arc<Store>,
    reader: Arc<ShardReader>,
    stripe: Stripe,
    encode: Plan,
    symbols: Vec<Symbol>,
    cursor: ColumnCursor,
    /// The columns of a step during which a drive hung, which left some of them unread.
    interrupted: Option<Range<usize>>,
    read_bytes: u64,
}

impl StripeScrub {
    pub(in crate::store) fn new(
        store: &Arc<Store>,
        reader: &Arc<ShardReader>,
        stripe: Stripe,
        rows: u64,
    ) -> Self {
        let geometry = store.geometry;
        for place in 0..stripe.shards.len() {
            let name = FileName::Shard(stripe.shard_name(place));
            // The hints and the reads follow in the same lane.
            reader.drive(&stripe, place).inspect(|drive| drive.uncache(name));
        }
        let subs = |shard| (0..geometry.alpha).map(move |sub| Symbol { stripe: 0, shard, sub });
        let symbols = Vec::from_iter((0..stripe.shards.len()).flat_map(subs));
        StripeScrub {
            store: store.clone(),
            reader: reader.clone(),
            encode: store.peek(|state| Plan::encode(state.catalog().rungs().code(stripe.code))),
            stripe,
            cursor: ColumnCursor::new(
                &geometry,
                rows as usize * geometry.sub_blocks,
                symbols.len(),
            ),
            symbols,
            interrupted: None,
            read_bytes: 0,
        }
    }

    fn has_hung_drive(&self) -> bool {
        self.stripe.disks().filter_map(|it| self.store.array.get(it)).any(|it| it.may_be_retrying())
    }

    /// Stops reading the shards that are known to be damaged, since they may hang a drive again.
    fn pass_over_damaged(&mut self) -> Result<()> {
        self.store.inspection().record_suspects()?;
        let found = self.store.view(|state| state.catalog().find_stripe(self.stripe.id()))?;
        let shards = found.map_or(Vec::new(), |(_, stripe)| stripe.shards);
        let is_sound = |id| shards.iter().any(|shard| shard.id == id && !shard.damaged);
        self.symbols.retain(|symbol| is_sound(self.stripe.shards[symbol.shard].id));
        Ok(())
    }

    fn check_parities(&self, read: &Symbols, len: usize) {
        let mut data = self.encode.steps().iter().flat_map(|step| step.reads());
        // A shard that failed its frames' tags still reads, and the parities are all that can mend it.
        if !data.all(|it| read.contains_key(it) && !self.stripe.shards[it.shard].damaged) {
            return;
        }
        for (parity, expected) in apply(&self.encode, read, len) {
            let differs = read.get(&parity).is_some_and(|found| !same_payloads(found, &expected));
            if let Some(disk) = self.stripe.shards[parity.shard].disk.filter(|_| differs) {
                let name = self.stripe.shard_name(parity.shard);
                self.reader.suspects.add(disk, name);
            }
        }
    }
}

impl Work for StripeScrub {
    fn step(&mut self) -> Result<Step> {
        if self.has_hung_drive() {
            // Going on would leave its shards unchecked, and bad sectors come in clusters.
            std::thread::sleep(HUNG_DRIVE_POLL);
            return self.store.members().probe().map(|()| Step::Moved(0));
        }
        let repeated = self.interrupted.take();
        if repeated.is_some() {
            self.pass_over_damaged()?;
        }
        let (io, stripe, is_repeated) = (&self.reader, &self.stripe, repeated.is_some());
        let hint = |ahead: Range<usize>| {
            (0..stripe.shards.len()).for_each(|shard| io.prefetch(stripe, shard, ahead.clone()))
        };
        let Some(columns) = repeated.or_else(|| self.cursor.next(hint)) else {
            return Ok(Step::Done(Cost { read_bytes: self.read_bytes, ..Cost::default() }));
        };
        if columns.start == 0 {
            // A read may be answered from the cache at once, so the old pages must be gone first.
            let drives = (0..stripe.shards.len()).filter_map(|shard| io.drive(stripe, shard));
            let barriers = Vec::from_iter(drives.map(|drive| drive.barrier(Lane::Scan)));
            Completion::wait_for_all(barriers);
        }
        let start = |symbol: &Symbol| {
            (*symbol, io.fetch(stripe, (symbol.shard, symbol.sub), columns.clone(), Lane::Scan))
        };
        let fetches: Vec<_> = self.symbols.iter().map(start).collect();
        let good = |(symbol, fetch)| Some((symbol, io.finish(fetch).ok()?));
        let read: Symbols = fetches.into_iter().filter_map(good).collect();
        let len = columns.len() * BLOCK_BYTES;
        self.check_parities(&read, len);
        if !is_repeated && read.len() < self.symbols.len() && self.has_hung_drive() {
            self.interrupted = Some(columns);
        }
        self.read_bytes += (read.len() * len) as u64;
        Ok(Step::Moved((read.len() * len) as u64))
    }
}

fn same_payloads(a: &[u8], b: &[u8]) -> bool {
    a.chunks(BLOCK_BYTES)
        .zip(b.chunks(BLOCK_BYTES))
        .all(|(a, b)| a[..PAYLOAD_BYTES] == b[..PAYLOAD_BYTES])
}
