//! Metadata: an ordered map of records, kept durable on the disks and indexed in sled.
//!
//! A change is a put or a delete of one key, so applying it twice is harmless. It travels from the
//! in-memory [`Tables`] into a commit in the [`Journal`], and only once that is durable into
//! the [`Index`]. The index can therefore always be thrown away.

pub mod batch;
mod chain;
mod index;
mod index_dir;
mod journal;
mod journal_reader;
mod layout;
mod mirror;
mod pages;
mod recovery;
pub mod schema;
mod tables;

use std::collections::BTreeMap;

pub use index::Index;
pub use index_dir::OwnSegments;
pub use journal::Journal;
pub use layout::{MetadataLayout, MetadataPlacement, Ranking, Role};
pub use recovery::{Opening, Recovered, recover};
pub use tables::Tables;

pub type Bytes = sled::IVec;

/// Keys with their new values; `None` deletes.
pub type Changes = BTreeMap<Bytes, Option<Bytes>>;
