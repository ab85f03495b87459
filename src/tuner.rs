//! Decides which rung each group belongs on: failure rates, the durability model and the policy.

pub mod durability;
mod estimate;
pub mod forecast;
pub mod policy;
pub mod rates;
mod smart;
pub mod trace;
