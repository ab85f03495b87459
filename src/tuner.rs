//! Which rung each group belongs on, and why. Pure: it changes nothing and does no I/O, so the
//! daemon and `ebbfs plan` run the same policy. The upkeep carries out what it decides.

pub mod fixed_raid;
pub mod forecast;
mod inputs;
pub mod layout;
pub mod policy;

pub use inputs::{TunerInputs, domain_hold};
