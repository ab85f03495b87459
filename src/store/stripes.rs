//! The stripes on the disks: their records, and the work of reading, converting, rebuilding and
//! reclaiming them.

mod catalog;
mod census;
mod geometry;
mod inspect;
mod ladder_change;
mod leases;
mod members;
mod reader;
mod reclaim;
mod retired;
mod rewrite;
mod rungs;
mod scrub;

pub use catalog::{Catalog, Losses, Watcher};
pub use census::Census;
pub use geometry::Geometry;
pub(super) use geometry::Span;
pub use inspect::Inspection;
pub use ladder_change::LadderChange;
pub use leases::Lease;
pub(super) use leases::Leases;
pub use members::Members;
pub(super) use reader::{Execution, Fetch, Goal, Miss, ShardReader};
pub use reclaim::{Reclaim, best_victims, sparse_segments, wasteful_open_segment};
pub(super) use retired::Retired;
pub use rewrite::{Change, Target};
pub use rungs::{PlannedStripe, Rungs};
pub use scrub::StripeScrub;
