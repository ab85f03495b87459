//! The names of the constructions, and the one place that dispatches on them.

use std::fmt;
use std::str::FromStr;

use super::grs::{self, Point};
use super::piggyback::Run;
use super::subgroup::Subgroup;
use super::{Code, Error};
use crate::gf::Field;

/// A family of convertible codes. Below, λ stripes with r parities merge in a field of order q.
///
/// Every family gains piggybacks where a ladder's r rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Construction {
    /// A per-symbol optimal construction if one fits, otherwise [`Self::GrsDoubly`].
    #[default]
    Auto,
    /// Construction 1: r divides q − 1, and λ ≤ r.
    Multiplicative,
    /// Construction 1-A: r − 1 divides q − 1, and λ ≤ r − 1.
    MultiplicativeA,
    /// Construction 1-B: r − 2 divides q − 1, and λ ≤ r − 2.
    MultiplicativeB,
    /// Construction 2: r divides q, and λ ≤ r.
    Additive,
    /// Construction 2-A: r − 1 divides q, and λ ≤ r − 1.
    AdditiveA,
    /// Construction 3, on generalised Reed-Solomon codes: n ≤ q.
    Grs,
    /// Construction 3 on doubly-extended codes: n ≤ q + 1.
    GrsDoubly,
    /// Construction 3 on triply-extended codes: r = 3, q even, and n ≤ q + 2.
    GrsTriply,
}

impl Construction {
    /// Every construction but `Auto`, in the paper's order.
    pub const ALL: &[Self] = &[
        Self::Multiplicative,
        Self::MultiplicativeA,
        Self::MultiplicativeB,
        Self::Additive,
        Self::AdditiveA,
        Self::Grs,
        Self::GrsDoubly,
        Self::GrsTriply,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Multiplicative => "multiplicative",
            Self::MultiplicativeA => "multiplicative-a",
            Self::MultiplicativeB => "multiplicative-b",
            Self::Additive => "additive",
            Self::AdditiveA => "additive-a",
            Self::Grs => "grs",
            Self::GrsDoubly => "grs-doubly",
            Self::GrsTriply => "grs-triply",
        }
    }

    /// Whether the field of `order` elements holds `run`; if not, the broken condition.
    pub(super) fn check(self, order: usize, run: &Run) -> Result<(), String> {
        match (self, Subgroup::of(self)) {
            (_, Some(subgroup)) => subgroup.check(order, run),
            (Self::Grs, _) => grs::check_length(order, 0, run),
            (Self::GrsTriply, _) => grs::check_triply(order, run),
            _ => grs::check_length(order, 1, run),
        }
    }

    /// The codes of a run that passed [`Self::check`].
    pub(super) fn codes<F: Field>(self, field: &F, run: &Run) -> Vec<Code<F>> {
        let extended_by = |fixed: &[Point]| grs::far_points(field, fixed, run.most_parities());
        match (self, Subgroup::of(self)) {
            (_, Some(subgroup)) => subgroup.codes(field, run),
            (Self::Grs, _) => grs::codes(field, run, &extended_by(&[Point::ZERO])),
            (Self::GrsTriply, _) => grs::triply_codes(field, run),
            _ => grs::codes(field, run, &extended_by(&[Point::ZERO, Point::Infinity])),
        }
    }
}

impl fmt::Display for Construction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Construction {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let known = || [Self::Auto].into_iter().chain(Self::ALL.iter().copied());
        known().find(|known| known.name().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
            let names: Vec<_> = known().map(Self::name).collect();
            Error(format!("{text:?} is not a construction; choose from {}", names.join(", ")))
        })
    }
}
