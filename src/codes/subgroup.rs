//! Constructions 1, 1-A, 1-B, 2 and 2-A (section III of the paper).
//!
//! The parity matrix is a Cauchy matrix 1 / (x − y) whose y form a subgroup. Each narrow stripe's
//! x are the first stripe's, moved by an element of that subgroup, which only permutes and scales
//! the parities. So each new parity needs one old parity of each stripe.

use super::piggyback::Run;
use super::{Code, Construction};
use crate::gf::{Element, Field};

#[derive(Clone, Copy)]
pub(super) struct Subgroup {
    additive: bool,
    /// Parities beyond the subgroup's: y = 0 if the subgroup lacks it, then a column of ones.
    extra: usize,
}

impl Subgroup {
    pub fn of(construction: Construction) -> Option<Self> {
        let (additive, extra) = match construction {
            Construction::Multiplicative => (false, 0),
            Construction::MultiplicativeA => (false, 1),
            Construction::MultiplicativeB => (false, 2),
            Construction::Additive => (true, 0),
            Construction::AdditiveA => (true, 1),
            _ => return None,
        };
        Some(Self { additive, extra })
    }

    pub fn check(self, q: usize, run: &Run) -> Result<(), String> {
        let (k, r) = (run.rungs[0].k, run.most_parities());
        let size = r.saturating_sub(self.extra);
        let name = ["r", "r-1", "r-2"][self.extra];
        let (group, group_name) = if self.additive { (q, "q") } else { (q - 1, "q-1") };
        if size < 2 {
            return Err(format!("r must be at least {}, and is {r}", self.extra + 2));
        }
        if !group.is_multiple_of(size) {
            return Err(format!("{name} = {size} must divide {group_name} = {group}"));
        }
        let stripes = run.top().k / k;
        if stripes > size {
            return Err(format!("at most {name} = {size} stripes can merge, not {stripes}"));
        }
        if k >= group / size {
            let most = group / size - 1;
            return Err(format!(
                "the first k must be at most {group}/{size} - 1 = {most}, and is {k}"
            ));
        }
        let seconds = Vec::from_iter(run.rungs.iter().skip(1).filter(|it| it.k == run.rungs[1].k));
        if seconds.iter().any(|second| run.targets.iter().any(|&r| r != second.r)) {
            let rule = match seconds.len() {
                1 => "r may rise only at the second rung",
                _ => "r may not rise where the second rung has alternatives",
            };
            return Err(format!("{rule}, since a merge needs all the subgroup's parities"));
        }
        Ok(())
    }

    pub fn codes<F: Field>(self, field: &F, run: &Run) -> Vec<Code<F>> {
        let (k, size) = (run.rungs[0].k, run.most_parities() - self.extra);
        let (xs, ys): (Vec<Element>, Vec<Element>) = if self.additive {
            let coset = |y| (1..=k).map(move |t| (t * size + y) as Element);
            let xs = translations(field.characteristic(), size, run).into_iter().flat_map(coset);
            (xs.collect(), (0..size as Element).collect())
        } else {
            let nu = (field.order() - 1) / size;
            let xs = (0..run.top().k).map(|i| field.exp((i / k * nu + i % k + 1) as isize));
            let roots = (0..size).map(|j| field.exp((j * nu) as isize));
            (xs.collect(), roots.chain([0]).collect())
        };
        run.codes(field, |_, parity, shard| {
            ys.get(parity).map_or(1, |&y| field.inv(field.sub(xs[shard], y)))
        })
    }
}

/// The element of the additive subgroup that moves each first-rung stripe. Every merge takes
/// digits of its own where there are enough, so that it is a translation of the rung below.
fn translations(prime: usize, size: usize, run: &Run) -> Vec<usize> {
    let (mut translations, mut place) = (vec![0], 1);
    for [narrow, wide] in run.rungs.array_windows().filter(|[narrow, wide]| wide.k > narrow.k) {
        let stripes = wide.k / narrow.k;
        let moved = |stripe| translations.iter().map(move |y| stripe * place + y);
        translations = (0..stripes).flat_map(moved).collect();
        place *= prime.pow((stripes - 1).ilog(prime) + 1);
    }
    if place > size { (0..translations.len()).collect() } else { translations }
}
