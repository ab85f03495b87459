//! What failure domains mean for a ladder, as `init` and `plan` tell it.

use super::output::count;
use crate::codes::Rung;
use crate::store::Domains;
use crate::tuner::domain_hold;
use crate::tuner::policy::overhead;

/// Paragraphs about the `domain_tolerance` of `wanted`. There are none unless domains are named.
pub fn explain(domains: &Domains, wanted: u32, rungs: &[Rung]) -> Vec<String> {
    if !domains.are_named() {
        return Vec::new();
    }
    [first_rung_limit(domains, wanted, rungs[0]), hold(domains, wanted, rungs)]
        .into_iter()
        .flatten()
        .collect()
}

fn first_rung_limit(domains: &Domains, wanted: u32, first: Rung) -> Option<String> {
    match domains.best_bearable(first) {
        0 => Some(format!(
            "Even the first rung, {first}, cannot survive the loss of a domain, so domain_tolerance \
             has no effect.\nThat takes {} disks with at most {} in any one domain.",
            first.n(),
            first.r
        )),
        bearable => (bearable < wanted).then(|| {
            format!(
                "The first rung, {first}, can survive the loss of only {}, so domain_tolerance asks \
                 for no more.",
                count(bearable, "domain")
            )
        }),
    }
}

fn hold(domains: &Domains, wanted: u32, rungs: &[Rung]) -> Option<String> {
    let hold = |level: usize| domain_hold(domains, wanted, rungs, level);
    let allowed = (0..rungs.len()).filter(|level| hold(*level).is_none()).map(|level| rungs[level]);
    let cheapest = allowed.min_by(|a, b| overhead(*a).total_cmp(&overhead(*b)))?;
    let mut cheaper = (0..rungs.len()).filter(|level| overhead(rungs[*level]) < overhead(cheapest));
    let reason = cheaper.find_map(hold)?;
    Some(format!(
        "However low the failure rate, domain_tolerance holds the pool on {cheapest}:\n{reason}.\n\
         More domains would let it merge further, and so would a lower domain_tolerance."
    ))
}
