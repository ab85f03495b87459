//! How many whole failure domains a set of shards or copies can lose. A disk with no domain counts
//! as a domain of its own.

use std::collections::BTreeMap;

use crate::codes::Rung;
use crate::disk::DiskId;

#[derive(Clone, Debug, Default)]
pub struct Domains {
    /// Numbers for the named domains.
    named: BTreeMap<DiskId, usize>,
    /// The number of disks in each domain, named or not.
    sizes: Vec<usize>,
}

/// How many of the largest of `counts` can go before more than `margin` shards have.
fn bearable(mut counts: Vec<usize>, margin: usize) -> u32 {
    counts.sort_unstable_by(|a, b| b.cmp(a));
    let mut lost = 0;
    let is_borne = |count: &&usize| {
        lost += **count;
        **count > 0 && lost <= margin
    };
    counts.iter().take_while(is_borne).count() as u32
}

impl Domains {
    pub fn new<'a>(disks: impl IntoIterator<Item = (DiskId, Option<&'a str>)>) -> Self {
        let (mut domains, mut numbers) = (Domains::default(), BTreeMap::new());
        for (disk, name) in disks {
            let next = domains.sizes.len();
            let number = name.map_or(next, |name| *numbers.entry(name).or_insert(next));
            domains.sizes.resize(next.max(number + 1), 0);
            domains.sizes[number] += 1;
            domains.named.extend(name.map(|_| (disk, number)));
        }
        domains
    }

    pub fn are_named(&self) -> bool {
        !self.named.is_empty()
    }

    /// How many of `others` are in the named domain of `disk`.
    pub fn crowd(&self, disk: DiskId, others: &[DiskId]) -> usize {
        let count = |own| others.iter().filter(|it| self.named.get(it) == Some(own)).count();
        self.named.get(&disk).map_or(0, count)
    }

    /// How many domains may fail before more than `margin` of `disks` have.
    pub fn bearable(&self, disks: impl IntoIterator<Item = DiskId>, margin: usize) -> u32 {
        let mut counts = BTreeMap::<_, usize>::new();
        for disk in disks {
            *counts.entry(self.named.get(&disk).ok_or(disk)).or_default() += 1;
        }
        bearable(counts.into_values().collect(), margin)
    }

    /// The same for a stripe of `rung` that is spread as evenly as the domains allow.
    pub fn best_bearable(&self, rung: Rung) -> u32 {
        let mut counts = vec![0; self.sizes.len()];
        for _ in 0..rung.n() {
            let open = counts.iter_mut().zip(&self.sizes).filter(|(count, size)| **count < **size);
            if let Some(least) = open.map(|(count, _)| count).min() {
                *least += 1;
            }
        }
        bearable(counts, rung.r)
    }

    /// How many domains every stripe must be able to lose: `wanted`, as far as the first rung can.
    pub fn required(&self, wanted: u32, first: Rung) -> u32 {
        if self.are_named() { wanted.min(self.best_bearable(first)) } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shelves(sizes: &[usize]) -> Domains {
        let names = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];
        let names = sizes.iter().zip(names).flat_map(|(size, name)| vec![Some(name); *size]);
        Domains::new((0..).map(DiskId).zip(names))
    }

    #[test]
    fn a_rung_bears_a_domain_only_if_it_can_spread_thinly_enough() {
        let best = |sizes: &[usize], k| shelves(sizes).best_bearable(Rung { k, r: 3 });
        assert_eq!([best(&[9; 3], 6), best(&[9; 3], 12), best(&[20, 5, 2], 6)], [1, 0, 0]);
        assert_eq!([best(&[3; 9], 6), best(&[3; 9], 12), best(&[3; 9], 24)], [3, 1, 1]);
    }

    #[test]
    fn nothing_is_required_that_the_first_rung_cannot_give() {
        let first = Rung { k: 6, r: 3 };
        assert_eq!(shelves(&[9; 3]).required(2, first), 1);
        assert_eq!(shelves(&[14, 13]).required(1, first), 0);
        assert_eq!(Domains::new((0..9).map(|id| (DiskId(id), None))).required(1, first), 0);
    }
}
