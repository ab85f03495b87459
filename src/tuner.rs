//! Which rung each group belongs on, and why. Pure: it changes nothing and does no I/O, so the
//! daemon and `ebbfs plan` run the same policy. The upkeep carries out what it decides.

pub mod fixed_raid;
pub mod forecast;
pub mod layout;
mod outlook;
pub mod policy;

pub use outlook::{Outlook, domain_hold};
