//! The room on the disks: how much fits, which changes are accepted, and where shards go.
//!
//! `accounts` takes a snapshot of the disks. `room` and `placement` are pure functions of it.

mod accounts;
mod admission;
mod capacity;
mod placement;
mod room;

pub(super) use accounts::{Accounts, Limits, Pending, Summary};
pub use admission::Claim;
pub use capacity::Capacity;
pub use placement::{Domains, Picker, Risk};
pub(super) use placement::{PlacementRequest, metadata};
pub(super) use room::{LEAST_GAIN, Reserve};
