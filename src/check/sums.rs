//! Compares two sides of many equations in constant memory.
//!
//! Each record adds amounts to the `Stated` or the `Found` side of some quantities. The first pass
//! keeps only a sum of hashes for each bucket of quantities, which is zero if they all balance. If
//! one is not, a second pass keeps the quantities of a few such buckets in full, and so names them.
//! Amounts can be taken back, so a pass can follow records that change under it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

const BUCKET_BITS: u32 = 16;
/// The second pass takes as many buckets as held about this many amounts.
const MOST_NAMED_AMOUNTS: u64 = 200_000;

#[derive(Clone, Copy)]
pub enum Side {
    /// What a record says that the quantity is.
    Stated,
    /// What the other records add up to.
    Found,
}

pub enum Sums<Q> {
    Hashed { buckets: Vec<i64>, amounts: u64 },
    Named { buckets: BTreeSet<usize>, sides: BTreeMap<Q, [i64; 2]> },
}

impl<Q: Hash + Ord + Copy> Sums<Q> {
    pub fn hashed() -> Self {
        Sums::Hashed { buckets: vec![0; 1 << BUCKET_BITS], amounts: 0 }
    }

    pub fn add(&mut self, quantity: Q, side: Side, amount: i64) {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(quantity);
        let bucket = (hash >> (u64::BITS - BUCKET_BITS)) as usize;
        match self {
            Sums::Hashed { buckets, amounts } => {
                // An odd weight keeps any one wrong amount from vanishing.
                let term = amount.wrapping_mul(hash as i64 | 1);
                buckets[bucket] = match side {
                    Side::Stated => buckets[bucket].wrapping_add(term),
                    Side::Found => buckets[bucket].wrapping_sub(term),
                };
                *amounts += 1;
            }
            Sums::Named { buckets, sides } if buckets.contains(&bucket) => {
                let both = sides.entry(quantity).or_default();
                both[side as usize] = both[side as usize].wrapping_add(amount);
                if *both == [0, 0] {
                    sides.remove(&quantity);
                }
            }
            Sums::Named { .. } => {}
        }
    }

    /// The sums for a second pass, if the first calls for one. With them comes whether they leave
    /// out some buckets that do not balance.
    pub fn for_naming(&self) -> Option<(Self, bool)> {
        let Sums::Hashed { buckets, amounts } = self else { return None };
        let most = (MOST_NAMED_AMOUNTS / (amounts >> BUCKET_BITS).max(1)).max(1);
        let mut unbalanced = (0..buckets.len()).filter(|bucket| buckets[*bucket] != 0);
        let buckets = BTreeSet::from_iter(unbalanced.by_ref().take(most as usize));
        let is_needed = !buckets.is_empty();
        let named = Sums::Named { buckets, sides: BTreeMap::new() };
        is_needed.then(|| (named, unbalanced.next().is_some()))
    }

    /// After a second pass, each quantity whose sides differ, with what is stated and what is found.
    pub fn differences(&self) -> Vec<(Q, [i64; 2])> {
        let Sums::Named { sides, .. } = self else { return Vec::new() };
        sides.iter().filter(|(_, both)| both[0] != both[1]).map(|(q, both)| (*q, *both)).collect()
    }
}
