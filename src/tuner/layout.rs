//! Which stripes a group's segments should form, on the disks that they are on.
//!
//! A *block* is the run of slots that one stripe of some rung would cover. The policy judges the
//! widest block first. If it chooses a lower rung, each block within is judged on its own.

use std::ops::Range;

use super::Outlook;
use super::outlook::describe_rates;
use crate::meta::schema::{Group, Stripe};
use crate::store::{Picker, Piece, State};

pub(super) struct Layout<'a> {
    pub state: &'a State,
    pub outlook: &'a Outlook,
    pub picker: &'a Picker,
    pub group: &'a Group,
    /// The stripes that can be converted: complete, readable, and of a code on the ladder.
    pub stripes: Vec<&'a Stripe>,
}

/// Stripes, and the others that their segments should form.
pub(super) struct Change<'a> {
    pub old: Vec<&'a Stripe>,
    pub new: Vec<Piece>,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> usize {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

impl<'a> Layout<'a> {
    pub fn changes(&self) -> Vec<Change<'a>> {
        let rungs = &self.state.rungs;
        let end = self.stripes.last().map_or(0, |stripe| stripe.slots().end);
        let mut pieces = Vec::new();
        for slot in (0..end).step_by(rungs.width(rungs.top())) {
            self.choose(rungs.ladder.len() - 1, slot, &mut pieces);
        }
        let mut changes: Vec<Change> = Vec::new();
        for piece in pieces {
            let old: Vec<_> = self.within(piece.slots(rungs)).collect();
            match changes.last_mut() {
                _ if old[0].code == piece.code => {}
                Some(split) if split.old[0].slot == old[0].slot => split.new.push(piece),
                _ => changes.push(Change { old, new: vec![piece] }),
            }
        }
        changes
    }

    /// Why the policy wants `piece`, as a clause.
    pub fn reason(&self, change: &Change) -> String {
        let (rungs, usable) = (&self.state.rungs, self.state.usable_disks());
        let old = rungs.rung(change.old[0].code);
        let disks = change.old.iter().flat_map(|stripe| stripe.disks());
        let afrs: Vec<f64> = disks.map(|disk| self.outlook.afr(disk)).collect();
        match rungs.level(change.new[0].code) {
            _ if old.n() > usable => format!("{old} needs {} disks, and {usable} work", old.n()),
            _ if self.outlook.pinned.is_some() => "the pool is pinned".into(),
            Some(level) if afrs.iter().all(|afr| *afr == afrs[0]) => {
                self.outlook.policy.explain(level, afrs[0])
            }
            _ => describe_rates(&afrs),
        }
    }

    fn within(&self, slots: Range<usize>) -> impl Iterator<Item = &'a Stripe> {
        self.stripes.iter().copied().filter(move |stripe| overlap(&stripe.slots(), &slots) > 0)
    }

    fn piece(&self, level: usize, slot: usize) -> Piece {
        Piece { slot, code: self.state.rungs.ladder[level] }
    }

    /// The blocks of rung `level` that make up `slots`.
    fn parts(&self, level: usize, slots: Range<usize>) -> impl Iterator<Item = Piece> {
        let rungs = &self.state.rungs;
        slots.step_by(rungs.width(rungs.ladder[level])).map(move |slot| self.piece(level, slot))
    }

    fn choose(&self, level: usize, slot: usize, pieces: &mut Vec<Piece>) {
        let piece = self.piece(level, slot);
        let slots = piece.slots(&self.state.rungs);
        let covered: usize =
            self.within(slots.clone()).map(|stripe| overlap(&stripe.slots(), &slots)).sum();
        if covered == slots.len() && (level == 0 || self.suits(level, piece)) {
            pieces.push(piece);
        } else if covered > 0 {
            self.parts(level - 1, slots).for_each(|part| self.choose(level - 1, part.slot, pieces));
        }
    }

    fn suits(&self, level: usize, piece: Piece) -> bool {
        let rungs = &self.state.rungs;
        let slots = piece.slots(rungs);
        if rungs.rung(piece.code).n() > self.state.usable_disks() {
            return false;
        }
        if let Some(pinned) = self.outlook.pinned {
            return level <= pinned;
        }
        let levels: Vec<_> =
            self.within(slots.clone()).map(|stripe| rungs.level(stripe.code)).collect();
        let current = levels[0].filter(|_| levels.iter().all(|level| *level == levels[0]));
        let weakest = |level| {
            let mut years =
                self.parts(level, slots.clone()).map(|part| self.mttdl_years(level, part));
            years.try_fold(f64::INFINITY, |least, years| Some(least.min(years?)))
        };
        self.outlook.policy.choose(current, &Vec::from_iter((0..=level).map(weakest))) == level
    }

    fn mttdl_years(&self, level: usize, piece: Piece) -> Option<f64> {
        let (state, policy) = (self.state, &self.outlook.policy);
        let disks =
            match self.group.stripe_at(piece.slot).filter(|stripe| stripe.code == piece.code) {
                Some(stripe) => stripe.disks().collect(),
                None => {
                    let data = state.geometry.data_disks(self.group, piece.slots(&state.rungs));
                    [data, state.foresee_parity_disks(self.picker, self.group, piece)].concat()
                }
            };
        let afrs: Vec<f64> = disks.into_iter().map(|disk| self.outlook.afr(disk)).collect();
        let worst = afrs.iter().copied().fold(0.0, f64::max);
        (!policy.rules_out(level, worst))
            .then(|| policy.mttdl_years(state.rungs.rung(piece.code), &afrs))
    }
}
