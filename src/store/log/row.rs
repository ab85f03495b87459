//! A full row on its way to its shards. The drives' own threads encode it and checksum it, so no
//! shared lock is held for either, and its parities take memory only until they are written.

use std::sync::{Arc, OnceLock};

use crate::codes::{Rung, Symbol};
use crate::disk::Buffer;
use crate::disk::block::PAYLOAD_BYTES;
use crate::meta::schema::CodeId;
use crate::store::{Geometry, Rungs};

pub struct Row {
    geometry: Geometry,
    rungs: Arc<Rungs>,
    code: CodeId,
    /// The payloads of the k data cells, one after another.
    data: Arc<Buffer>,
    parities: OnceLock<Buffer>,
}

impl Row {
    pub fn new(geometry: Geometry, rungs: Arc<Rungs>, code: CodeId, data: Arc<Buffer>) -> Self {
        Row { geometry, rungs, code, data, parities: OnceLock::new() }
    }

    /// The payloads of one shard's cell. The first call for a parity computes them all.
    pub fn cell(&self, shard: usize) -> &[u8] {
        let cell_bytes = self.geometry.cell_blocks() * PAYLOAD_BYTES;
        match shard.checked_sub(self.rungs.rung(self.code).k) {
            None => &self.data[shard * cell_bytes..][..cell_bytes],
            Some(parity) => {
                &self.parities.get_or_init(|| self.encode())[parity * cell_bytes..][..cell_bytes]
            }
        }
    }

    fn encode(&self) -> Buffer {
        let Geometry { alpha, sub_blocks, .. } = self.geometry;
        let Rung { k, r } = self.rungs.rung(self.code);
        let sub_bytes = sub_blocks * PAYLOAD_BYTES;
        let mut parities = Buffer::dirty(r * alpha * sub_bytes);
        let mut outputs: Vec<_> = parities.chunks_mut(sub_bytes).map(Some).collect();
        for step in self.rungs.encode_plan(self.code).steps() {
            let at = |symbol: &Symbol| symbol.shard * alpha + symbol.sub;
            let input = |symbol| &self.data[at(symbol) * sub_bytes..][..sub_bytes];
            let output = |symbol| outputs[at(symbol) - k * alpha].take();
            let inputs: Vec<&[u8]> = step.reads().iter().map(input).collect();
            step.apply(&inputs, &mut step.writes().iter().filter_map(output).collect::<Vec<_>>());
        }
        parities
    }
}
