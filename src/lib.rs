//! An erasure-coded FUSE filesystem whose redundancy ebbs and flows with the risk.

pub mod codes;
pub mod gf;
mod report;
mod tuner;
mod units;
