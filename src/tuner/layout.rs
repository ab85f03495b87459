//! Which stripes a group's segments should form, on the disks that they are on.
//!
//! A *block* is the run of slots that one stripe of some rung would cover. The policy judges the
//! widest block first. If it chooses a narrower rung, each block within is judged on its own.
//! Alternatives share their blocks, so a stripe goes from one to another in a single conversion.

use std::ops::Range;

use super::TunerInputs;
use super::inputs::{describe_rates, too_few_disks};
use super::policy::overhead;
use crate::disk::DiskId;
use crate::meta::schema::{Group, Stripe};
use crate::store::{Picker, PlannedStripe};

pub struct Layout<'a> {
    pub inputs: &'a TunerInputs,
    pub picker: &'a Picker,
    pub group: &'a Group,
    /// The stripes that can be converted: complete, readable, and able to reach every rung.
    pub stripes: Vec<&'a Stripe>,
}

/// Stripes, and the others that their segments should form.
pub struct Conversion<'a> {
    pub old: Vec<&'a Stripe>,
    pub new: Vec<PlannedStripe>,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> usize {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

impl<'a> Layout<'a> {
    pub fn changes(&self) -> Vec<Conversion<'a>> {
        let rungs = &self.inputs.rungs;
        let Some(last) = self.stripes.last() else { return Vec::new() };
        let (top, mut pieces) = (rungs.ladder.len() - 1, Vec::new());
        for block in self.parts(top, 0..last.slots().end) {
            self.choose(top, block.slot, &mut pieces);
        }
        let mut changes: Vec<Conversion> = Vec::new();
        for piece in pieces {
            let old: Vec<_> = self.within(piece.slots()).collect();
            match changes.last_mut() {
                _ if old[0].code == piece.code => {}
                Some(split) if split.old[0].slot == old[0].slot => split.new.push(piece),
                _ => changes.push(Conversion { old, new: vec![piece] }),
            }
        }
        changes
    }

    /// Why the policy wants `piece`, as a clause.
    pub fn reason(&self, change: &Conversion) -> String {
        let (rungs, usable) = (&self.inputs.rungs, self.picker.disks());
        let old = rungs.rung(change.old[0].code);
        let disks = change.old.iter().flat_map(|stripe| stripe.disks());
        let afrs: Vec<f64> = disks.map(|disk| self.inputs.afr(disk)).collect();
        match rungs.level(change.new[0].code) {
            _ if old.n() > usable => too_few_disks(old, usable),
            _ if self.inputs.pinned.is_some() => "the pool is pinned".into(),
            _ if change.old.len() == 1 && self.strands_room(change.old[0]) => {
                format!("so many stripes of {old} were stranding room on the larger disks")
            }
            _ if change.old.len() == 1 && !self.spreads_enough(change.old[0]) => {
                format!(
                    "{old} would not survive the loss of the domains that domain_tolerance asks for"
                )
            }
            Some(level) if afrs.iter().all(|afr| *afr == afrs[0]) => {
                self.inputs.policy.explain(level, afrs[0])
            }
            _ => describe_rates(&afrs),
        }
    }

    fn within(&self, slots: Range<usize>) -> impl Iterator<Item = &'a Stripe> {
        self.stripes.iter().copied().filter(move |stripe| overlap(&stripe.slots(), &slots) > 0)
    }

    fn piece(&self, level: usize, slot: usize) -> PlannedStripe {
        let rungs = &self.inputs.rungs;
        rungs.plan(rungs.ladder[level], slot, self.stripes[0].segment_width())
    }

    /// The blocks of rung `level` that make up `slots`.
    fn parts(&self, level: usize, slots: Range<usize>) -> impl Iterator<Item = PlannedStripe> {
        slots.step_by(self.piece(level, 0).segments).map(move |slot| self.piece(level, slot))
    }

    /// `top` is the last level that has its k.
    fn choose(&self, top: usize, slot: usize, pieces: &mut Vec<PlannedStripe>) {
        let (rungs, slots) = (self.inputs.policy.rungs(), self.piece(top, slot).slots());
        let covered: usize =
            self.within(slots.clone()).map(|stripe| overlap(&stripe.slots(), &slots)).sum();
        let level = match covered == slots.len() {
            true if top == 0 => Some(0),
            true => self.suitable_level(top, slots.clone()),
            false => None,
        };
        match (level, rungs.iter().rposition(|rung| rung.k < rungs[top].k)) {
            (Some(level), _) => pieces.push(self.piece(level, slot)),
            (None, Some(below)) if covered > 0 => {
                self.parts(below, slots).for_each(|part| self.choose(below, part.slot, pieces));
            }
            (None, _) => {}
        }
    }

    /// The rung on which `slots` should be one stripe, unless narrower stripes are better.
    fn suitable_level(&self, top: usize, slots: Range<usize>) -> Option<usize> {
        let (policy, rungs) = (&self.inputs.policy, self.inputs.policy.rungs());
        let (k, disks) = (rungs[top].k, self.picker.disks());
        if self.inputs.pinned.is_some() {
            return self.inputs.level_under_pin(k, disks);
        }
        let held = Vec::from_iter(self.within(slots.clone()));
        let current = self.inputs.rungs.level(held[0].code);
        let current = current.filter(|_| held.iter().all(|stripe| stripe.code == held[0].code));
        let weakest = |level: usize| {
            let mut years =
                self.parts(level, slots.clone()).map(|part| self.mttdl_years(level, part));
            years.try_fold(f64::INFINITY, |least, years| Some(least.min(years?)))
        };
        let fits = |level: usize| level == 0 || rungs[level].n() <= disks;
        let years = Vec::from_iter((0..=top).map(|level| fits(level).then(|| weakest(level))?));
        let level = Some(policy.choose(current, &years)).filter(|level| rungs[*level].k == k)?;
        let (widths, is_merged) = (self.picker.widths, held[0].data_shards() >= k);
        let limit = if is_merged { widths.split_limit } else { widths.merge_limit };
        // The mix of widths yields to a wider rung that is needed for its durability.
        let is_safe = |limit: usize| years[limit].is_some_and(|years| policy.meets_target(years));
        let needs_width = |limit: usize| {
            let is_larger = overhead(rungs[level]) > overhead(rungs[limit]);
            rungs[limit].r < rungs[level].r && (is_larger || !is_safe(limit))
        };
        limit.is_none_or(|limit| k <= rungs[limit].k || needs_width(limit)).then_some(level)
    }

    /// Whether `stripe` is split only because its width strands room.
    pub fn strands_room(&self, stripe: &Stripe) -> bool {
        let (limit, rungs) = (self.picker.widths.split_limit, &self.inputs.rungs);
        limit.is_some_and(|limit| stripe.data_shards() > self.inputs.policy.rungs()[limit].k)
            && rungs.rung(stripe.code).n() <= self.picker.disks()
            && !self.inputs.is_below_target(stripe)
            && self.spreads_enough(stripe)
    }

    fn spreads_enough(&self, stripe: &Stripe) -> bool {
        let parities = self.inputs.rungs.rung(stripe.code).r;
        self.picker.spreads_enough(&Vec::from_iter(stripe.disks()), parities)
    }

    /// The disks that `piece` is on, or would be on if it were made now.
    pub fn disks(&self, piece: PlannedStripe) -> Vec<DiskId> {
        let rungs = &self.inputs.rungs;
        match self.group.stripe_at(piece.slot).filter(|stripe| stripe.code == piece.code) {
            Some(stripe) => stripe.disks().collect(),
            None => {
                let data = self.group.data_disks(piece.slots());
                let parities = self.picker.foresee_parities(&data, rungs.rung(piece.code).r);
                [data, parities].concat()
            }
        }
    }

    /// `None` if the piece is ruled out.
    fn mttdl_years(&self, level: usize, piece: PlannedStripe) -> Option<f64> {
        let (policy, rung) = (&self.inputs.policy, self.inputs.rungs.rung(piece.code));
        let disks = self.disks(piece);
        let afrs: Vec<f64> = disks.iter().map(|disk| self.inputs.afr(*disk)).collect();
        let worst = afrs.iter().copied().fold(0.0, f64::max);
        let keeps_domains = level == 0 || self.picker.spreads_enough(&disks, rung.r);
        (keeps_domains && !policy.rules_out(level, worst)).then(|| policy.mttdl_years(rung, &afrs))
    }
}
