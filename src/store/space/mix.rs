//! The mix of stripe widths that holds the most data on given disks. Pure.
//!
//! A stripe has at most one shard on a disk, so on disks of mixed sizes too many wide stripes use up
//! the small disks and strand the large ones. Stripes fit if and only if, for every t, the shards
//! that they cannot put on the t largest disks fit on the others (the Gale-Ryser theorem). Two rungs
//! are enough: a wide and a narrow stripe never fit where two of their mean width would not.

use crate::codes::Rung;

/// Keeps the sums of the disks' capacities exact in floating point.
const MOST_SHARDS: u64 = 1 << 36;
/// Amounts of data, in shards, that differ by less than this count as equal.
const TIE_SHARDS: f64 = 1.0 / 256.0;
/// Stripes are split for room once their widths cost this part of what the pool could hold.
const WASTED_PART: f64 = 128.0;
/// Merges that the mix held back are taken up again once this part of its wide stripes is lacking.
const LACKING_PART: u64 = 256;
/// A disk is put in every stripe if the mix needs it in all but this part of them.
const ABSENT_PART: u64 = 64;

/// How many shards each disk can hold.
pub struct Capacities {
    /// For each t, the sum over all disks but the t largest.
    beyond: Vec<u64>,
}

/// A number of stripes of the rung at `level` of a ladder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share {
    pub level: usize,
    pub rung: Rung,
    pub stripes: u64,
}

impl Share {
    fn data_shards(&self) -> u64 {
        self.stripes * self.rung.k as u64
    }
}

/// If one rung alone is best, both shares have its level, and `wide` has no stripes.
#[derive(Clone, Copy, Debug)]
pub struct Mix {
    pub narrow: Share,
    pub wide: Share,
}

/// The levels that the mix allows, given the stripes that the pool has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Widths {
    /// New segments are placed so that they can merge to this level. The wide stripes come first.
    pub destination: usize,
    /// No merge goes above this level.
    pub merge_limit: Option<usize>,
    /// The highest level that the mix lacks many stripes of. When it rises, all groups are looked at.
    pub lacking: usize,
    /// Stripes above this level are split, because they strand room that is needed.
    pub split_limit: Option<usize>,
}

/// What the mix asks of one disk.
#[derive(Clone, Copy, Default)]
pub struct Duty {
    /// The room that is kept for the narrow stripes while the wide ones are being placed.
    pub set_aside_shards: u64,
    /// Some of its room is stranded by every stripe that leaves it out.
    pub is_needed: bool,
}

impl Capacities {
    pub fn new(shards: impl IntoIterator<Item = u64>) -> Self {
        let mut shards = Vec::from_iter(shards.into_iter().map(|it| it.min(MOST_SHARDS)));
        shards.sort_unstable();
        let mut beyond = vec![0];
        shards.iter().for_each(|shards| beyond.push(beyond[beyond.len() - 1] + shards));
        beyond.reverse();
        Capacities { beyond }
    }

    /// The sum over all disks but the `largest`. With R parities, no code holds more than `beyond(R)`.
    pub fn beyond(&self, largest: usize) -> u64 {
        self.beyond.get(largest).copied().unwrap_or(0)
    }

    /// How many stripes of `rung` fit beside `others`, with the fraction.
    fn fitting(&self, rung: Rung, others: Share) -> f64 {
        let fitting = |t: usize| {
            let taken = others.stripes * others.rung.n().saturating_sub(t) as u64;
            self.beyond(t).saturating_sub(taken) as f64 / (rung.n() - t) as f64
        };
        (0..rung.n()).map(fitting).fold(f64::INFINITY, f64::min)
    }

    /// The data that fits in `wide` and as many stripes of `narrow` as there is room for.
    fn data_shards(&self, narrow: Rung, wide: Share) -> f64 {
        wide.data_shards() as f64 + narrow.k as f64 * self.fitting(narrow, wide)
    }

    /// The most stripes of `wide` whose last one still costs no room. The data is concave in them.
    fn best_share(&self, narrow: Rung, wide: Share) -> Share {
        let data = |stripes| self.data_shards(narrow, Share { stripes, ..wide });
        let (mut low, mut high) = (0, self.fitting(wide.rung, wide) as u64);
        while low < high {
            let middle = (low + high).div_ceil(2);
            let is_no_loss = data(middle) + TIE_SHARDS >= data(middle - 1);
            if is_no_loss { low = middle } else { high = middle - 1 }
        }
        Share { stripes: low, ..wide }
    }

    /// The best mix of `rungs`, which is not empty. Of equal mixes it takes the widest. The last
    /// rung is the one that the tuner aims for, so it stands in for its alternatives.
    pub fn best_mix(&self, rungs: &[Rung]) -> Mix {
        let last = rungs[rungs.len() - 1];
        let rung = |level: usize| if rungs[level].k == last.k { last } else { rungs[level] };
        let none = |level: usize| Share { level, rung: rung(level), stripes: 0 };
        let (mut best, mut most_shards) = (Mix { narrow: none(0), wide: none(0) }, 0.0);
        for narrow in (0..rungs.len()).map(none) {
            for wide in (narrow.level..rungs.len()).map(none) {
                let wide = if wide == narrow { wide } else { self.best_share(narrow.rung, wide) };
                let shards = self.data_shards(narrow.rung, wide);
                let has_wide = wide.stripes > 0 || wide == narrow;
                if has_wide && shards > 0.0 && shards + TIE_SHARDS >= most_shards {
                    let stripes = self.fitting(narrow.rung, wide) as u64;
                    (best, most_shards) =
                        (Mix { narrow: Share { stripes, ..narrow }, wide }, shards);
                }
            }
        }
        best
    }
}

impl Mix {
    pub fn data_shards(&self) -> u64 {
        self.narrow.data_shards() + self.wide.data_shards()
    }

    /// `held` is the pool's stripes, counted by rung, and `top` the highest level that the mix was
    /// chosen from. `is_short` says that room is running out.
    pub fn widths(
        &self,
        capacities: &Capacities,
        held: &[(Rung, u64)],
        top: usize,
        is_short: bool,
    ) -> Widths {
        let Mix { narrow, wide } = *self;
        let data_above = |k: usize| -> u64 {
            let wider = held.iter().filter(|(rung, _)| rung.k > k);
            wider.map(|(rung, stripes)| rung.k as u64 * stripes).sum()
        };
        let held_wide = Share { stripes: data_above(narrow.rung.k) / wide.rung.k as u64, ..wide };
        let data = |wide: Share| capacities.data_shards(narrow.rung, wide);
        let is_wasteful = held_wide.stripes > wide.stripes
            && data(held_wide) < data(wide) * (1.0 - 1.0 / WASTED_PART);
        let limit = |level: usize| (level < top).then_some(level);
        let level = |is_wide: bool| if is_wide { wide.level } else { narrow.level };
        let has_wider = data_above(wide.rung.k) > 0;
        Widths {
            destination: level(data_above(0) < wide.data_shards()),
            merge_limit: limit(level(held_wide.stripes < wide.stripes)),
            lacking: level(held_wide.stripes + wide.stripes / LACKING_PART < wide.stripes),
            split_limit: limit(level(!is_wasteful))
                .filter(|_| is_short && (is_wasteful || has_wider)),
        }
    }

    /// What each disk has to do for the stripes of the level `destination`.
    pub fn duties(&self, shards: &[u64], destination: usize) -> Vec<Duty> {
        let Mix { narrow, wide } = *self;
        let is_in_all = |shards: u64, stripes: u64| shards >= stripes - stripes / ABSENT_PART;
        if destination == narrow.level {
            let stripes = narrow.stripes + wide.stripes;
            let is_needed = |shards| wide.level > 0 && is_in_all(shards, stripes);
            let duty = |shards: &u64| Duty { set_aside_shards: 0, is_needed: is_needed(*shards) };
            return shards.iter().map(duty).collect();
        }
        // The narrow stripes take the room above some line, which leaves the rest as even as it can be.
        let above = |shards: &u64, line: u64| {
            MOST_SHARDS.min(*shards).saturating_sub(line).min(narrow.stripes)
        };
        let (mut low, mut high) = (0, MOST_SHARDS);
        while low < high {
            let line = (low + high).div_ceil(2);
            let taken: u64 = shards.iter().map(|shards| above(shards, line)).sum();
            if taken >= narrow.stripes * narrow.rung.n() as u64 {
                low = line
            } else {
                high = line - 1
            }
        }
        let duty = |shards: &u64| {
            let set_aside_shards = above(shards, low);
            Duty { set_aside_shards, is_needed: is_in_all(shards - set_aside_shards, wide.stripes) }
        };
        shards.iter().map(duty).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes::Ladder;

    fn rungs(ladder: &str) -> Vec<Rung> {
        ladder.parse::<Ladder>().unwrap().rungs().to_vec()
    }

    /// Puts a stripe on the disks with the most room, which is never worse than any other choice.
    fn place(free: &mut [u64], rung: Rung) -> bool {
        free.sort_unstable_by(|a, b| b.cmp(a));
        let fits = free.get(rung.n() - 1).is_some_and(|least| *least > 0);
        free.iter_mut().take(if fits { rung.n() } else { 0 }).for_each(|shards| *shards -= 1);
        fits
    }

    /// Tries every count of every rung, by placing the stripes one by one.
    fn optimum(mut free: Vec<u64>, rungs: &[Rung]) -> u64 {
        let Some((&rung, others)) = rungs.split_last() else { return 0 };
        let (mut best, mut data) = (optimum(free.clone(), others), 0);
        while place(&mut free, rung) {
            data += rung.k as u64;
            best = best.max(data + optimum(free.clone(), others));
        }
        best
    }

    #[test]
    fn the_mix_can_be_placed_and_is_within_a_stripe_of_the_brute_force_optimum() {
        let ladders = ["2+2,4+2,8+2", "4+3,8+3", "3+3,9+3", "1+1,2+1,6+1", "4+1,8+3", "3+2,6+1"];
        for seed in 0..240 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let rungs = rungs(ladders[seed as usize % ladders.len()]);
            let sizes = [rng.u64(1..12), rng.u64(1..25), rng.u64(1..40)];
            let mut free = Vec::from_iter((0..rng.usize(7..15)).map(|_| sizes[rng.usize(..3)]));
            let mix = Capacities::new(free.clone()).best_mix(&rungs);
            let (best, unmerged) =
                (optimum(free.clone(), &rungs), optimum(free.clone(), &rungs[..1]));
            let widest = rungs[rungs.len() - 1].k as u64;
            let data = mix.data_shards();
            assert!(data <= best && data + widest > best, "seed {seed}: {mix:?} against {best}");
            assert!(data + mix.narrow.rung.k as u64 > unmerged, "seed {seed}");
            for Share { rung, stripes, .. } in [mix.wide, mix.narrow] {
                assert!((0..stripes).all(|_| place(&mut free, rung)), "seed {seed}");
            }
        }
    }

    #[test]
    fn three_sizes_reach_the_limit_with_a_mix_and_every_stripe_needs_the_largest_disks() {
        let shards = [[24; 4], [48; 4], [72; 4]].concat();
        let (rungs, capacities) = (rungs("4+3,8+3"), Capacities::new(shards.clone()));
        let mix = capacities.best_mix(&rungs);
        assert_eq!((mix.narrow.stripes, mix.wide.stripes), (54, 18));
        assert_eq!(mix.data_shards(), capacities.beyond(3));
        for destination in [0, 1] {
            assert!(mix.duties(&shards, destination)[8..].iter().all(|duty| duty.is_needed));
        }
        let widths = |narrow, wide, is_short| {
            mix.widths(&capacities, &[(rungs[0], narrow), (rungs[1], wide)], 1, is_short)
        };
        assert_eq!(widths(2, 10, true), Widths { destination: 1, lacking: 1, ..Widths::default() });
        assert_eq!(widths(9, 18, true), Widths { merge_limit: Some(0), ..Widths::default() });
        assert_eq!(widths(0, 40, false).split_limit, None);
        assert_eq!(widths(0, 40, true).split_limit, Some(0));
    }

    #[test]
    fn equal_disks_take_the_widest_rung_that_fits_and_set_no_limit() {
        let rungs = rungs("6+3,12+3,24+3");
        for (disks, level, merge_limit) in [(27, 2, None), (20, 1, Some(1))] {
            let capacities = Capacities::new(vec![u64::MAX; disks]);
            let widths = capacities.best_mix(&rungs).widths(&capacities, &[], 2, true);
            assert_eq!(
                widths,
                Widths { destination: level, merge_limit, lacking: level, split_limit: None }
            );
        }
    }
}
