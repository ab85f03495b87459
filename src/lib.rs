//! An erasure-coded FUSE filesystem whose redundancy ebbs and flows with the risk.
//!
//! The public library is the mathematics: finite fields in [`gf`] and convertible codes in
//! [`codes`]. The filesystem itself is reached through the `ebbfs` command.

// Each module uses only those in the groups above it.
mod bell;
mod clock;
mod encoding;
mod error;
mod report;
mod units;
mod workers;

mod crypto;

pub mod gf;

pub mod codes;

mod disk;

mod meta;

mod store;

mod fs;

mod risk;

mod tuner;

mod upkeep;

mod engine;

mod fuse;
mod pool;

mod control;

mod daemon;

mod cli;

#[cfg(test)]
mod sim;

#[doc(hidden)]
pub use cli::main;
