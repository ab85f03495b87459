//! How likely each disk is to fail, and what that means for a stripe: the sources of failure rates
//! (a set figure, a trace, or an estimate from age and SMART) and the durability model.

pub mod durability;
pub mod estimate;
pub mod rates;
mod smart;
pub mod trace;
