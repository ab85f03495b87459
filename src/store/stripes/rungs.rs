//! The pool's codes: those on the ladder, and any that stripes kept from an earlier ladder.

use std::collections::BTreeMap;

use crate::codes::{Code, Construction, Ladder, Plan, Rung};
use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{CodeId, Layout, StoredCode};

pub struct Rungs {
    pub construction: Construction,
    pub ladder: Vec<CodeId>,
    codes: BTreeMap<CodeId, Code>,
    encode: Plan,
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
        let on_ladder: Option<Vec<&Code>> = layout.ladder.iter().map(|id| codes.get(id)).collect();
        let Some([first, ..]) = on_ladder.as_deref() else {
            return Err(Error::Index("the ladder names an unknown code".into()));
        };
        Ok(Rungs {
            // A later release may know more constructions. Its codes work here all the same.
            construction: layout.construction.parse().unwrap_or_default(),
            encode: Plan::encode(first),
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

    pub fn top(&self) -> CodeId {
        self.ladder[self.ladder.len() - 1]
    }

    /// How many segments a stripe of this code holds.
    pub fn width(&self, id: CodeId) -> usize {
        self.rung(id).k / self.rung(self.first()).k
    }

    /// The parities that a stripe of this code gains if it has to split to fit on `disks` disks.
    pub fn split_cost(&self, id: CodeId, disks: usize) -> u64 {
        let fits = |code: &CodeId| self.rung(*code).n() <= disks;
        let widest = self.ladder.iter().copied().rfind(fits).unwrap_or(self.first());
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

    /// Computes the parities of a first-rung stripe.
    pub fn encode_plan(&self) -> &Plan {
        &self.encode
    }
}
