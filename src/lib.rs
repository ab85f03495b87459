//! An erasure-coded FUSE filesystem whose redundancy ebbs and flows with the risk.
//!
//! The public library is the mathematics: finite fields in [`gf`] and convertible codes in
//! [`codes`]. The filesystem itself is reached through the `ebbfs` command. With
//! `default-features = false` it is left out, and the library builds on any system.

// Each module uses only those in the groups above it.
#[cfg(feature = "filesystem")]
mod lock;

#[cfg(feature = "filesystem")]
mod bell;
#[cfg(feature = "filesystem")]
mod clock;
#[cfg(feature = "filesystem")]
mod encoding;
#[cfg(feature = "filesystem")]
mod error;
#[cfg(feature = "filesystem")]
mod report;
#[cfg(feature = "filesystem")]
mod units;
#[cfg(feature = "filesystem")]
mod workers;

#[cfg(feature = "filesystem")]
mod crypto;

pub mod gf;

// Some of its functions serve only the filesystem.
#[cfg_attr(not(feature = "filesystem"), allow(dead_code, unused_imports))]
pub mod codes;

#[cfg(feature = "filesystem")]
mod disk;

#[cfg(feature = "filesystem")]
mod meta;

#[cfg(feature = "filesystem")]
mod store;

#[cfg(feature = "filesystem")]
mod fs;

#[cfg(feature = "filesystem")]
mod check;

#[cfg(feature = "filesystem")]
mod risk;

#[cfg(feature = "filesystem")]
mod tuner;

#[cfg(feature = "filesystem")]
mod upkeep;

#[cfg(feature = "filesystem")]
mod engine;

#[cfg(feature = "filesystem")]
mod backup;
#[cfg(feature = "filesystem")]
mod fuse;
#[cfg(feature = "filesystem")]
mod pool;

#[cfg(feature = "filesystem")]
mod problems;

#[cfg(feature = "filesystem")]
mod control;

#[cfg(feature = "filesystem")]
mod daemon;

#[cfg(feature = "filesystem")]
mod cli;

#[cfg(all(test, feature = "filesystem"))]
mod sim;

#[cfg(feature = "filesystem")]
#[doc(hidden)]
pub use cli::main;
