//! Metadata: an ordered map of records, kept durable on the disks and indexed in sled.
//!
//! A change is a put or a delete of one key, so applying it twice is harmless. It travels from the
//! in-memory [`Tables`] into a journal commit in the [`Log`], and only once that is durable into
//! the [`Index`]. The index can therefore always be thrown away.

mod chain;
pub mod frame;
mod index;
mod index_dir;
mod journal;
mod log;
mod mirror;
mod outline;
mod pages;
mod recovery;
pub mod schema;
mod tables;

use std::collections::BTreeMap;

pub use self::log::Log;
pub use index::Index;
pub use outline::{Homes, Outline, Ranking, Role};
pub use recovery::{Opening, Recovered, recover};
pub use tables::Tables;

pub type Bytes = sled::IVec;

/// Keys with their new values; `None` deletes.
pub type Changes = BTreeMap<Bytes, Option<Bytes>>;
