//! The two changes that give stripes new shards. A conversion writes parities and moves no data. A
//! rebuild writes single shards of one stripe again.

mod convert;
mod rebuild;
mod shard_writer;

pub(super) use convert::Converter;
use rebuild::Rebuilder;
pub use rebuild::Target;

use std::sync::Arc;

use super::{Catalog, Execution, PlannedStripe};
use crate::disk::{DiskId, Lane};
use crate::error::Result;
use crate::meta::schema::{Group, SegmentId, Stripe};
use crate::store::{Lease, Work};

#[derive(Clone, Debug)]
pub enum Change {
    /// Replaces the stripes in the slots of the planned ones.
    Convert(Vec<PlannedStripe>),
    /// Writes the shards in `places` of a stripe anew. A sound shard is copied, not decoded.
    Rebuild { stripe: SegmentId, places: Vec<usize>, target: Target },
}

impl Change {
    /// The stripes of `group` that it replaces.
    pub fn stripes(&self, group: &Group) -> Vec<Stripe> {
        match self {
            Change::Convert(planned) => convert::old_stripes(group, planned),
            Change::Rebuild { stripe, .. } => vec![rebuild::old_stripe(group, *stripe)],
        }
    }

    /// The disks that it would read, once for each shard.
    pub fn sources(&self, lease: &Lease, catalog: &Catalog, group: &Group) -> Vec<DiskId> {
        let goal = match self {
            Change::Convert(planned) => convert::goal(planned),
            Change::Rebuild { places, .. } => rebuild::goal(&catalog.geometry(), places),
        };
        let (reader, rungs) = (&lease.reader, catalog.rungs().clone());
        let execution = Execution::new(reader, rungs, self.stripes(group), goal, Lane::Scan);
        let sources = execution.sources(reader).into_iter();
        sources.filter_map(|(stripe, shard, _)| stripe.shards[shard].disk).collect()
    }

    /// Chooses the disks of the new shards, and has them set the room aside.
    pub fn start(&self, lease: &Arc<Lease>) -> Result<Box<dyn Work>> {
        Ok(match self {
            Change::Convert(planned) => Box::new(Converter::new(lease, planned)?),
            Change::Rebuild { stripe, places, target } => {
                Box::new(Rebuilder::new(lease, *stripe, places, target)?)
            }
        })
    }
}
