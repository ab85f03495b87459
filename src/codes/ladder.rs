//! The parameters of codes. A `Ladder` is always valid: each k is a multiple of the one before,
//! and no rung is there twice.

use std::fmt;
use std::str::FromStr;

use super::Error;

/// The most rungs that may have the same k.
const MOST_ALTERNATIVES: usize = 8;

/// The shape of a stripe, written `6+3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rung {
    /// Data shards.
    pub k: usize,
    /// Parity shards: how many shards may be lost.
    pub r: usize,
}

impl Rung {
    /// All shards.
    pub fn n(self) -> usize {
        self.k.saturating_add(self.r)
    }

    pub(super) fn checked(self) -> Result<Self, Error> {
        if self.k > 0 && self.r > 0 {
            return Ok(self);
        }
        let nearest = Self { k: self.k.max(1), r: self.r.max(1) };
        Err(Error(format!(
            "{self} needs at least one data shard and one parity shard; the nearest that works \
             is {nearest}"
        )))
    }

    /// The fewest shards' worth of bytes that any MDS code reads to merge stripes of this shape
    /// into `wide` (Maturana and Rashmi's bound, equation 1 of the paper).
    pub(crate) fn least_bandwidth(self, wide: Self) -> f64 {
        if self.r >= wide.r || self.k <= wide.r {
            return self.least_access(wide) as f64;
        }
        let (stripes, k) = ((wide.k / self.k) as f64, self.k as f64);
        let (old, new) = (self.r as f64, wide.r as f64);
        stripes * (old * new + k * (new - old)) / new
    }

    /// The fewest shards that any MDS code reads from for the same merge.
    pub(crate) fn least_access(self, wide: Self) -> usize {
        if wide.r <= self.k.min(self.r) { wide.k / self.k * wide.r } else { wide.k }
    }
}

impl fmt::Display for Rung {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}+{}", self.k, self.r))
    }
}

impl FromStr for Rung {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let count = |part: &str| part.trim().parse().ok();
        let rung =
            text.split_once('+').and_then(|(k, r)| Some(Self { k: count(k)?, r: count(r)? }));
        let unreadable = || {
            Error(format!(
                "{:?} is not a code; write data shards + parity shards, such as 6+3",
                text.trim()
            ))
        };
        rung.ok_or_else(unreadable)?.checked()
    }
}

/// The shapes that stripes move between, narrowest first, written `6+3,12+3,24+3`.
///
/// Rungs with the same k are alternatives. In `8+2,16+4,16+6`, two stripes of 8+2 merge into either
/// of the others, so the parities can be chosen at the merge.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Ladder(Vec<Rung>);

impl Ladder {
    /// Checks that there is a rung, that no k or r is zero, and that each k is a larger multiple
    /// of the one before. After the second rung, a k may also repeat with another r.
    pub fn new(rungs: Vec<Rung>) -> Result<Self, Error> {
        if rungs.is_empty() {
            return Err(Error("a ladder needs at least one rung, such as 6+3".into()));
        }
        for rung in &rungs {
            rung.checked()?;
        }
        for (index, &[narrow, wide]) in rungs.array_windows().enumerate() {
            if wide.k == narrow.k && index > 0 {
                check_alternative(&rungs[..=index], wide)?;
            } else if wide.k <= narrow.k || !wide.k.is_multiple_of(narrow.k) {
                let stripes = (wide.k.saturating_add(narrow.k / 2) / narrow.k).max(2);
                let nearest = Rung { k: narrow.k.saturating_mul(stripes), ..wide };
                return Err(Error(format!(
                    "{wide} cannot follow {narrow}: rungs go from narrow to wide and whole \
                     stripes merge, so k must be a larger multiple of {}; the nearest that works \
                     is {nearest}",
                    narrow.k
                )));
            }
        }
        Ok(Self(rungs))
    }

    /// The rungs, narrowest first. Never empty.
    pub fn rungs(&self) -> &[Rung] {
        &self.0
    }

    /// The index of the rung from which the rung at `index` is reached: the last one before it that
    /// has a smaller k. `None` for the first rung, and past the last.
    ///
    /// In `8+2,16+4,16+6,32+6`, both 16+4 and 16+6 are reached from 8+2, and 32+6 from 16+6.
    pub fn source(&self, index: usize) -> Option<usize> {
        source(&self.0, index)
    }

    /// Whether any two rungs have the same k.
    pub fn has_alternatives(&self) -> bool {
        self.0.array_windows().any(|[one, next]| one.k == next.k)
    }
}

/// [`Ladder::source`] for any rungs that are in a ladder's order.
pub(super) fn source(rungs: &[Rung], index: usize) -> Option<usize> {
    let k = rungs.get(index)?.k;
    rungs[..index].iter().rposition(|rung| rung.k < k)
}

fn check_alternative(earlier: &[Rung], rung: Rung) -> Result<(), Error> {
    if earlier.contains(&rung) {
        return Err(Error(format!("{rung} is in the ladder twice; leave one out")));
    }
    if earlier.iter().filter(|other| other.k == rung.k).count() == MOST_ALTERNATIVES {
        let k = rung.k;
        return Err(Error(format!(
            "at most {MOST_ALTERNATIVES} rungs can have k = {k}; leave some out"
        )));
    }
    Ok(())
}

impl fmt::Display for Ladder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.iter().map(Rung::to_string).collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Ladder {
    type Err = Error;

    /// Commas or spaces separate the rungs.
    fn from_str(text: &str) -> Result<Self, Error> {
        let joined = text.split('+').map(str::trim).collect::<Vec<_>>().join("+");
        let words = joined.split(|c: char| c == ',' || c.is_whitespace());
        Self::new(words.filter(|word| !word.is_empty()).map(str::parse).collect::<Result<_, _>>()?)
    }
}
