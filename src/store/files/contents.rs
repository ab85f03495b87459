//! The bytes of files: where they are, who shares them, and what snapshots keep of them.
//!
//! A byte of a file is a hole, is staged in memory, lies in an extent of its own, or is a reference
//! into the shared space, and never two of these. Copies, snapshots and frames all use references.

mod codec;
mod compare;
mod copy;
mod editor;
mod extents;
mod fragmented;
mod layer_cache;
mod layers;
mod removal;
mod resolve;
mod shared;
mod spans;
mod staging;

pub use codec::FRAME_BYTES;
pub use codec::{Codec, Encoded, Excerpt, Payload};
pub use compare::{Comparison, Encoding};
pub use copy::CopyRange;
pub use editor::{Editor, Progress};
pub use extents::Segments;
pub use layers::Layer;
pub use resolve::Holding;
pub use resolve::Resolver;
pub use shared::{Backing, LiveRun};

use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Family, Ino, Reference, SharedTotals};
use extents::Extents;
use fragmented::Candidates;
use layers::Layers;
use shared::SharedSpace;
use spans::Span;
use staging::Staging;

/// Some bytes of a file that are not a hole.
#[derive(Clone, Copy, PartialEq)]
enum Run {
    Own(Extent),
    Shared(Reference),
}

impl Span for Run {
    fn len(&self) -> u64 {
        match self {
            Run::Own(extent) => extent.len,
            Run::Shared(reference) => reference.len,
        }
    }
    fn part(&self, skip: u64, len: u64) -> Self {
        match self {
            Run::Own(extent) => Run::Own(extent.part(skip, len)),
            Run::Shared(reference) => Run::Shared(reference.part(skip, len)),
        }
    }
}

pub struct Contents {
    extents: Extents,
    /// The `Reference` records of the files.
    references: Tables,
    /// False while there is no such record, which saves looking.
    has_references: bool,
    shared: SharedSpace,
    layers: Layers,
    staging: Staging,
    fragmented: Candidates,
    codec: Codec,
    /// The file whose data is at the head of the log.
    last_placed: Option<Ino>,
}

impl Contents {
    pub(in crate::store) fn new(
        tables: impl Fn(Family) -> Tables,
        codec: Codec,
        staged_limit_bytes: u64,
    ) -> Result<Self> {
        let references = tables(Family::References);
        Ok(Contents {
            has_references: !references.first::<Reference>(1)?.is_empty(),
            extents: Extents { tables: tables(Family::Extents) },
            references,
            shared: SharedSpace::new(tables(Family::Shared))?,
            layers: Layers::new(tables(Family::Layers)),
            staging: Staging::new(staged_limit_bytes),
            fragmented: Candidates::default(),
            codec,
            last_placed: None,
        })
    }

    pub(in crate::store) fn tables(&self) -> [&Tables; 4] {
        [&self.extents.tables, &self.references, &self.shared.tables, &self.layers.tables]
    }

    pub(in crate::store) fn tables_mut(&mut self) -> [&mut Tables; 4] {
        let Contents { extents, references, shared, layers, .. } = self;
        [&mut extents.tables, references, &mut shared.tables, &mut layers.tables]
    }

    pub fn totals(&self) -> &SharedTotals {
        self.shared.totals()
    }

    /// File data that waits in memory.
    pub(in crate::store) fn staged_bytes(&self) -> u64 {
        self.staging.bytes()
    }

    /// The most room that the staged data can take in the log.
    pub(in crate::store) fn staged_room_bytes(&self) -> u64 {
        if self.codec.key.is_some() { self.staging.room_bytes() } else { self.staging.bytes() }
    }

    /// What the records of the staged data will add to the next commit.
    pub(in crate::store) fn staged_record_bytes(&self) -> u64 {
        self.staging.record_bytes()
    }

    pub(in crate::store) fn edited_bytes(&self) -> u64 {
        self.tables().into_iter().map(Tables::edited_bytes).sum()
    }
}
