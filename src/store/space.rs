//! The room on the disks: how much fits, which changes are accepted, and where shards go.
//!
//! `accounts` takes a snapshot of the disks. `room`, `mix` and `placement` are pure functions of it.

mod accounts;
mod admission;
mod capacity;
mod limits;
mod mix;
mod needs;
mod placement;
mod room;

pub use accounts::Guidance;
pub(super) use accounts::{Accounts, Pending, Summary};
pub use admission::{Admission, Claim};
pub use capacity::Capacity;
pub(super) use limits::Limits;
pub use mix::{Capacities, Widths};
pub use placement::{Domains, Picker, Risk};
pub(super) use placement::{PlacementRequest, metadata};
pub(super) use room::{LEAST_GAIN, Reserve};
