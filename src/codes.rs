//! MDS erasure codes whose stripes merge into wider ones without reading all their data.
//!
//! The constructions are those of "On MDS Convertible Codes in the Merge Regime" by Ramkumar,
//! Kong, Sai, Vajha and Krishnan. [`build`] turns a [`Ladder`] into one [`Code`] for each rung. A
//! code is nothing but its parity matrix, and every [`Plan`] is derived from matrices alone. This
//! module does no I/O: a plan names what to read and write, and the caller brings the buffers.
//!
//! ```
//! use ebbfs::codes::{Construction, Plan, build};
//! use ebbfs::gf::Gf256;
//!
//! let (_, codes) = build(Gf256, Construction::Auto, &"6+3,12+3".parse()?)?;
//! let (narrow, wide) = (&codes[0], &codes[1]);
//!
//! // Two stripes merge by reading their six parities, not their twelve data shards.
//! let merge = Plan::convert(&[narrow, narrow], &[wide], &[])?;
//! assert_eq!(merge.shards_read(), 6);
//! assert!(merge.is_per_symbol());
//!
//! // The first new parity is the sum of the two old first parities.
//! let mut parity = [0; 2];
//! merge.steps()[0].apply(&[&[1, 2], &[4, 2]], &mut [&mut parity]);
//! assert_eq!(parity, [5, 0]);
//! # Ok::<(), ebbfs::codes::Error>(())
//! ```
//!
//! `examples/merge.rs` encodes, merges, erases and decodes whole stripes.

mod advice;
mod build;
mod code;
mod construction;
mod extend;
mod fit;
mod grs;
mod ladder;
mod piggyback;
mod plan;
mod planner;
mod size;
mod solver;
mod subgroup;

pub(crate) use advice::{broken_condition, nearest_ladder, smallest_field};
pub use build::{build, build_grs, build_with_alpha};
pub use code::Code;
pub use construction::Construction;
pub(crate) use extend::extend;
pub use ladder::{Ladder, Rung};
pub use plan::{Plan, Step, Symbol};
pub(crate) use size::check_size;

/// Why a ladder, a code or a plan cannot be made. The message names the broken condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

// Deriving these would need a procedural macro, and so a C toolchain to link it.
impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
