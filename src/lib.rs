//! An erasure-coded FUSE filesystem whose redundancy ebbs and flows with the risk.

mod report;
mod units;
