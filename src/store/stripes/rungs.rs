//! The pool's codes: those on the ladder, and any that stripes kept from an earlier ladder.
//!
//! A stripe holds whole segments, so a group can use a code only if its segment width divides that
//! code's k. A group that can use the first rung can use them all. The data of any other group is
//! copied into new segments.
//!
//! Stripes go from one ladder to the next by way of the first rung's k. Where the first rung would
//! cost them a parity on that way, they use an *interim* code, which has that k and more parities.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::ops::Range;
use std::sync::OnceLock;

use crate::codes::{Code, Construction, Ladder, Plan, Rung};
use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{CodeId, Group, Layout, StoredCode, Stripe};

pub struct Rungs {
    pub construction: Construction,
    pub ladder: Vec<CodeId>,
    codes: BTreeMap<CodeId, Code>,
    encode_plans: BTreeMap<CodeId, OnceLock<Plan>>,
}

/// A stripe that a conversion is to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlannedStripe {
    pub slot: usize,
    pub segments: usize,
    pub code: CodeId,
    /// If not, its segments are dead, and the conversion drops them.
    pub is_kept: bool,
}

impl PlannedStripe {
    pub fn slots(self) -> Range<usize> {
        self.slot..self.slot + self.segments
    }
}

impl StoredCode {
    pub fn new(code: &Code) -> Self {
        let (k, r, alpha) = (code.rung().k as u64, code.rung().r as u64, code.alpha() as u64);
        StoredCode { k, r, alpha, parity_matrix: code.parity_bytes() }
    }
}

impl Rungs {
    pub(super) fn load(tables: &Tables) -> Result<Self> {
        let layout = tables.require::<Layout>(&())?;
        let mut codes = BTreeMap::new();
        for (id, stored) in tables.first::<StoredCode>(usize::MAX)? {
            let rung = Rung { k: stored.k as usize, r: stored.r as usize };
            codes.insert(
                id,
                Code::from_parity_bytes(rung, stored.alpha as usize, &stored.parity_matrix)?,
            );
        }
        if layout.ladder.is_empty() || !layout.ladder.iter().all(|id| codes.contains_key(id)) {
            return Err(Error::Index("the ladder names an unknown code".into()));
        }
        Ok(Rungs {
            // A later release may know more constructions. Its codes work here all the same.
            construction: layout.construction.parse().unwrap_or_default(),
            encode_plans: codes.keys().map(|id| (*id, OnceLock::new())).collect(),
            ladder: layout.ladder,
            codes,
        })
    }

    pub fn code(&self, id: CodeId) -> &Code {
        &self.codes[&id]
    }

    pub(super) fn codes(&self) -> impl Iterator<Item = (CodeId, &Code)> {
        self.codes.iter().map(|(id, code)| (*id, code))
    }

    pub fn rung(&self, id: CodeId) -> Rung {
        self.code(id).rung()
    }

    pub fn first(&self) -> CodeId {
        self.ladder[0]
    }

    pub fn first_rung(&self) -> Rung {
        self.rung(self.first())
    }

    pub fn top(&self) -> CodeId {
        self.ladder[self.ladder.len() - 1]
    }

    /// How many new segments the data of a stripe of this code takes.
    pub fn width(&self, id: CodeId) -> usize {
        self.rung(id).k.div_ceil(self.first_rung().k)
    }

    /// Completes a group that has been read from its record.
    pub fn set_segment_widths(&self, group: &mut Group) -> Result<()> {
        for stripe in &mut group.stripes {
            let k = self.codes.get(&stripe.code).map_or(0, |code| code.rung().k);
            let width = k.checked_div(stripe.segments.len()).and_then(NonZero::new);
            stripe.segment_width = width.filter(|_| k.is_multiple_of(stripe.segments.len()));
            if stripe.segment_width.is_none() {
                return Err(Error::Index("a stripe does not fit its code".into()));
            }
        }
        Ok(())
    }

    /// Whether segments of this width can form the stripes of the ladder.
    pub fn fits_ladder(&self, segment_width: usize) -> bool {
        self.first_rung().k.is_multiple_of(segment_width)
    }

    /// A stripe of `code` at `slot`, in a group whose segment width divides the code's k.
    pub fn plan(&self, code: CodeId, slot: usize, segment_width: usize) -> PlannedStripe {
        let k = self.rung(code).k;
        assert!(k.is_multiple_of(segment_width), "a stripe holds whole segments");
        PlannedStripe { slot, segments: k / segment_width, code, is_kept: true }
    }

    /// The interim code with `r` parities, if the pool has one.
    pub fn interim(&self, r: usize) -> Option<CodeId> {
        let first = self.first_rung();
        let found = self.codes().find(|(_, code)| code.rung() == Rung { r, ..first });
        found.map(|(id, _)| id).filter(|_| r > first.r)
    }

    /// The first-rung stripes that `stripe` can be split into, if its slots divide that way.
    pub fn split_to_first(&self, stripe: &Stripe) -> Option<Vec<PlannedStripe>> {
        let width = Some(stripe.segment_width()).filter(|width| self.fits_ladder(*width))?;
        let (plan, slots) = (|slot| self.plan(self.first(), slot, width), stripe.slots());
        let step = plan(0).segments;
        let divides = slots.start.is_multiple_of(step) && slots.end.is_multiple_of(step);
        divides.then(|| slots.step_by(step).map(plan).collect())
    }

    /// The widest rung that `fits`. Of alternatives it is the smallest that has `parities`, or else
    /// the one that comes nearest.
    pub fn widest(&self, parities: usize, fits: impl Fn(&CodeId) -> bool) -> Option<CodeId> {
        self.ladder.iter().copied().filter(fits).max_by_key(|code| {
            let Rung { k, r } = self.rung(*code);
            (k, r.min(parities), Reverse(r))
        })
    }

    /// The parities that a stripe of this code gains if it has to split to fit on `disks` disks.
    pub fn split_cost(&self, id: CodeId, disks: usize) -> u64 {
        let fits = |code: &CodeId| self.rung(*code).n() <= disks;
        let widest = self.widest(self.rung(id).r, fits).unwrap_or(self.first());
        let parities = self.width(id).div_ceil(self.width(widest)) * self.rung(widest).r;
        if fits(&id) { 0 } else { parities.saturating_sub(self.rung(id).r) as u64 }
    }

    /// The code's place on the ladder.
    pub fn level(&self, id: CodeId) -> Option<usize> {
        self.ladder.iter().position(|code| *code == id)
    }

    pub fn to_ladder(&self) -> Ladder {
        let rungs = self.ladder.iter().map(|id| self.rung(*id)).collect();
        Ladder::new(rungs).expect("the ladder was checked when it was stored")
    }

    /// One more than the most parities of any rung.
    pub fn journal_copies(&self) -> usize {
        1 + self.ladder.iter().map(|id| self.rung(*id).r).max().unwrap_or(0)
    }

    /// Computes the parities of a stripe of this code.
    pub fn encode_plan(&self, id: CodeId) -> &Plan {
        self.encode_plans[&id].get_or_init(|| Plan::encode(self.code(id)))
    }
}
