//! The simulated disks and the groups on them. As in a pool, groups rotate over the disks, and a
//! group's parities share the disks that follow its data.

use super::{Scenario, Series};
use crate::codes::Rung;
use crate::risk::rates::DEFAULT_AFR;
use crate::risk::trace::{Point, rate_at};
use crate::tuner::policy::Policy;

/// Up to this many disks, a group starts on every one. Beyond, groups overlap less and less.
const FULL_ROTATION_DISKS: usize = 256;
/// Bounds the work at a few seconds.
const MAX_REVIEWS: usize = 5_000_000;

pub struct Fleet<'a> {
    common: &'a [Point],
    /// For each disk, the rows that name it.
    own: Vec<&'a [Point]>,
    data_shards: usize,
    /// The disks that a group touches.
    width: usize,
}

pub struct Group {
    first_disk: usize,
    /// Of all data.
    pub share: f64,
    /// Day 0, and each day on which the rate of one of its disks may change.
    pub change_days: Vec<f64>,
}

impl<'a> Fleet<'a> {
    pub fn new(scenario: &Scenario<'a>) -> Result<Self, String> {
        let (disks, rungs, named) =
            (scenario.disks, scenario.policy.rungs(), &scenario.trace.disks);
        if let Some(rung) = rungs.iter().find(|rung| rung.n() > disks) {
            return Err(format!(
                "{rung} needs {} disks, and there are {disks}; raise --disks or give a narrower --ladder",
                rung.n()
            ));
        }
        if named.len() > disks {
            return Err(format!(
                "the trace names {} disks, and there are {disks}; raise --disks",
                named.len()
            ));
        }
        // Disk ids keep their place. Other names say nothing of it, so they are spread evenly.
        let id = |name: &String| {
            name.parse().ok().filter(|&id: &usize| id < disks && id.to_string() == *name)
        };
        let ids: Option<Vec<usize>> = named.keys().map(id).collect();
        let places =
            ids.unwrap_or_else(|| (0..named.len()).map(|i| i * disks / named.len()).collect());
        let mut own = vec![&[][..]; disks];
        for (place, points) in places.into_iter().zip(named.values()) {
            own[place] = points;
        }
        let most = |count: fn(&Rung) -> usize| rungs.iter().map(count).max().unwrap_or(0);
        let data_shards = most(|rung| rung.k);
        let width = (data_shards + most(|rung| rung.r)).min(disks);
        Ok(Self { common: &scenario.trace.common, own, data_shards, width })
    }

    /// The groups to play. One stands for all those whose disks have no rows of their own.
    pub fn groups(&self, days: f64) -> Result<Vec<Group>, String> {
        let stride = self.own.len().div_ceil(FULL_ROTATION_DISKS).min(self.width);
        let starts = (0..self.own.len()).step_by(stride);
        let count = starts.len() as f64;
        let (plain, mixed): (Vec<usize>, Vec<usize>) =
            starts.partition(|&first| self.disks_from(first).all(<[Point]>::is_empty));
        let plain = plain.first().map(|&first| (first, plain.len() as f64 / count));
        let mut reviews = 0;
        let group = |(first_disk, share)| {
            let points = self.disks_from(first_disk).chain([self.common]).flatten();
            let mut change_days: Vec<f64> =
                points.map(|point| point.day).filter(|&day| day <= days).chain([0.0]).collect();
            change_days.sort_by(f64::total_cmp);
            change_days.dedup();
            change_days.shrink_to_fit();
            reviews += change_days.len();
            if reviews > MAX_REVIEWS {
                return Err(format!(
                    "this needs more than {MAX_REVIEWS} reviews of a group, which is the limit; \
                     give the trace fewer distinct times, such as one a day, or lower --disks"
                ));
            }
            Ok(Group { first_disk, share, change_days })
        };
        mixed.into_iter().map(|first| (first, 1.0 / count)).chain(plain).map(group).collect()
    }

    /// The rate of each of the group's disks.
    pub fn afrs(&self, group: &Group, day: f64) -> Vec<f64> {
        let common = rate_at(self.common, day).unwrap_or(DEFAULT_AFR);
        self.disks_from(group.first_disk).map(|own| rate_at(own, day).unwrap_or(common)).collect()
    }

    /// For each rung, the MTTDL of the weakest stripe of a group whose disks have these rates.
    pub fn mttdl_years(&self, policy: &Policy, afrs: &[f64]) -> Vec<f64> {
        let mut stripe = Vec::with_capacity(self.width);
        let weakest = |&rung: &Rung| {
            let years = (0..self.data_shards).step_by(rung.k).map(|start| {
                let data = start..start + rung.k;
                // With few disks, extra parities wrap round to the other stripes' data disks.
                let parities = (self.data_shards..self.width).chain(0..self.data_shards);
                let parities = parities.filter(|disk| !data.contains(disk)).take(rung.r);
                stripe.clear();
                stripe.extend(data.clone().chain(parities).map(|disk| afrs[disk]));
                policy.mttdl_years(rung, &stripe)
            });
            years.fold(f64::INFINITY, f64::min)
        };
        policy.rungs().iter().map(weakest).collect()
    }

    pub fn mean_afr(&self) -> Series {
        let share = 1.0 / self.own.len() as f64;
        let mut steps = vec![(0.0, DEFAULT_AFR)];
        let mut leaving_days = Vec::new();
        for own in self.own.iter().filter(|own| !own.is_empty()) {
            leaving_days.push(own[0].day);
            let before = rate_at(self.common, own[0].day).unwrap_or(DEFAULT_AFR);
            steps.extend(changes(before, own).map(|(day, change)| (day, change * share)));
        }
        leaving_days.sort_by(f64::total_cmp);
        steps.extend(changes(DEFAULT_AFR, self.common).map(|(day, change)| {
            let followers = self.own.len() - leaving_days.partition_point(|&left| left < day);
            (day, change * followers as f64 * share)
        }));
        Series::from_steps(steps)
    }

    fn disks_from(&self, first: usize) -> impl Iterator<Item = &'a [Point]> {
        (first..first + self.width).map(|disk| self.own[disk % self.own.len()])
    }
}

fn changes(before: f64, points: &[Point]) -> impl Iterator<Item = (f64, f64)> {
    points
        .iter()
        .scan(before, |afr, point| Some((point.day, point.afr - std::mem::replace(afr, point.afr))))
}
