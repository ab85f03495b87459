//! The order in which files move, and whether they all fit. Pure.
//!
//! A stripe needs room on many disks, and moving a file frees room on one. Emptying the drives one
//! after the other therefore stalls as soon as the others are full. Here the drives take turns. The
//! next is the one whose disk has the smallest part of the room that it will be using in the end.
//! Placement then sees the final pool to scale, and plans the same mix of widths.

use std::collections::VecDeque;

use crate::codes::Rung;
use crate::store::Capacities;

/// Sizes are planned in units of this many bytes.
const UNIT_BYTES: u64 = 4 << 10;
/// What a disk keeps free besides the pool's reserve of two shards: one that is being opened.
const HELD_SHARDS: u64 = 3;
/// The records of one file, on all their copies, displace about this much file data.
const RECORD_BYTES: u64 = 2 << 10;
/// A move is said to fit if this part of what it writes would be left over.
const MARGIN_PART: u64 = 64;
/// Each file of a turn holds up to three descriptors, and the sources are to be in the page cache
/// still when they are compared.
const TURN: Limit = Limit { files: 256, bytes: 256 << 20 };
/// A forecast takes longer turns, which makes it quick.
const TRIAL_TURN: Limit = Limit { files: usize::MAX, bytes: u64::MAX };
/// A turn takes at most this part of the room.
const TURN_PART: u64 = 8;
/// A file is large if it is more than this part of all the data. Large files go first, since each
/// needs its room before it frees any, and the room shrinks.
const LARGE_PART: u64 = 256;
/// A file that takes all the room leaves it on one drive, and the others with none to go on. So a
/// large file waits for this many times its size, unless that would stall the move.
const PATIENCE: u64 = 3;

#[derive(Clone, Copy)]
struct Limit {
    files: usize,
    bytes: u64,
}

/// The pool when the schedule is made.
#[derive(Clone)]
pub struct PoolRoom {
    /// The rungs that its stripes may be on.
    pub rungs: Vec<Rung>,
    pub shard_bytes: u64,
    pub available_bytes: u64,
    pub disks: Vec<DiskRoom>,
}

#[derive(Clone, Copy)]
pub struct DiskRoom {
    /// What the pool has on it, and what is free.
    pub bytes: u64,
    /// The source drive that shares its filesystem.
    pub drive: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub item: usize,
    pub drive: usize,
    pub new_bytes: u64,
    pub freed_bytes: u64,
}

#[derive(Clone, Default)]
struct Queue {
    /// The largest first.
    large: Vec<Job>,
    /// In the order of the tree, after those that are in the pool already.
    small: VecDeque<Job>,
    freed_bytes: u64,
    /// How much of each of its disks the pool will be using in the end.
    goal_bytes: u64,
}

#[derive(Clone)]
pub struct Schedule {
    pool: PoolRoom,
    queues: Vec<Queue>,
    first_holds_bytes: u64,
    moved_bytes: u64,
    patience: u64,
}

/// What following a schedule would come to.
pub struct Forecast {
    /// The room that would be left, or be lacking if it is negative.
    pub spare_bytes: i64,
    /// If the move would stall, the smallest file that is then waiting.
    pub stuck: Option<Job>,
    /// What would have moved by then.
    pub moved_bytes: u64,
    /// The drives, in the order of their first turns.
    pub order: Vec<usize>,
}

impl Forecast {
    pub fn fits(&self) -> bool {
        self.spare_bytes >= 0 && self.stuck.is_none()
    }
}

impl Schedule {
    pub fn new(pool: PoolRoom, drives: usize, jobs: &[Job]) -> Schedule {
        let total_bytes: u64 = jobs.iter().map(|job| job.new_bytes).sum();
        let mut queues = vec![Queue::default(); drives];
        for job in jobs.iter().rev().filter(|job| job.new_bytes == 0) {
            queues[job.drive].small.push_front(*job);
        }
        for job in jobs.iter().filter(|job| job.new_bytes > 0) {
            match job.new_bytes > (total_bytes / LARGE_PART).max(pool.shard_bytes) {
                true => queues[job.drive].large.push(*job),
                false => queues[job.drive].small.push_back(*job),
            }
        }
        let mut schedule =
            Schedule { pool, queues, first_holds_bytes: 0, moved_bytes: 0, patience: PATIENCE };
        schedule.first_holds_bytes = schedule.holds_bytes();
        let end = schedule.at_end();
        // A disk takes one shard of a stripe at most, so room beyond that is no hurry to free.
        let mix = end.capacities().best_mix(&end.pool.rungs);
        let useful_bytes = (mix.narrow.stripes + mix.wide.stripes) * UNIT_BYTES;
        for (drive, queue) in schedule.queues.iter_mut().enumerate() {
            queue.large.sort_by_key(|job| std::cmp::Reverse(job.new_bytes));
            queue.goal_bytes = end.drive_bytes(drive).map_or(0, |it| it.min(useful_bytes));
        }
        let eager = Schedule { patience: 1, ..schedule.clone() };
        if eager.forecast().moved_bytes > schedule.forecast().moved_bytes {
            eager
        } else {
            schedule
        }
    }

    fn waiting(&self) -> impl Iterator<Item = &Job> {
        self.queues.iter().flat_map(|queue| queue.large.iter().chain(&queue.small))
    }

    fn at_end(&self) -> Schedule {
        let mut end = self.clone();
        self.waiting().for_each(|job| end.note_moved(job));
        end
    }

    /// The room for shards on a disk, with those that it has.
    fn disk_bytes(&self, disk: &DiskRoom) -> u64 {
        let gained_bytes = disk.drive.map_or(0, |drive| {
            let sharers = self.pool.disks.iter().filter(|it| it.drive == disk.drive).count();
            self.queues[drive].freed_bytes / sharers as u64
        });
        disk.bytes.saturating_add(gained_bytes).saturating_sub(HELD_SHARDS * self.pool.shard_bytes)
    }

    /// The same for a disk on that drive, if it has any.
    fn drive_bytes(&self, drive: usize) -> Option<u64> {
        self.pool.disks.iter().find(|it| it.drive == Some(drive)).map(|it| self.disk_bytes(it))
    }

    fn capacities(&self) -> Capacities {
        Capacities::new(self.pool.disks.iter().map(|disk| self.disk_bytes(disk) / UNIT_BYTES))
    }

    fn holds_bytes(&self) -> u64 {
        self.capacities().best_mix(&self.pool.rungs).data_shards() * UNIT_BYTES
    }

    /// The pool's own figure, with what the moves have added to it and taken from it.
    fn room_bytes(&self) -> i64 {
        let gained_bytes = self.holds_bytes().saturating_sub(self.first_holds_bytes);
        let bytes = self.pool.available_bytes.saturating_add(gained_bytes);
        bytes.min(i64::MAX as u64) as i64 - self.moved_bytes as i64
    }

    pub fn has_files_on(&self, drive: usize) -> bool {
        !self.queues[drive].large.is_empty() || !self.queues[drive].small.is_empty()
    }

    pub fn note_moved(&mut self, job: &Job) {
        self.moved_bytes += job.new_bytes + RECORD_BYTES;
        self.queues[job.drive].freed_bytes += job.freed_bytes;
    }

    /// The drives, the most urgent first. Those that free nothing for the pool come last.
    fn by_urgency(&self, starved: Option<usize>) -> Vec<usize> {
        let part = |drive: usize| match self.drive_bytes(drive) {
            _ if starved == Some(drive) => -1.0,
            Some(bytes) => bytes as f64 / self.queues[drive].goal_bytes.max(1) as f64,
            None => f64::INFINITY,
        };
        let mut drives = Vec::from_iter((0..self.queues.len()).map(|it| (part(it), it)));
        drives.sort_by(|one, other| one.0.total_cmp(&other.0));
        drives.into_iter().map(|(_, drive)| drive).collect()
    }

    /// The next files to move together, if any are expected to fit.
    fn fitting_turn(&mut self, starved: Option<usize>, limit: Limit) -> Option<Vec<Job>> {
        let room_bytes = self.room_bytes().max(0) as u64;
        let limit = Limit { bytes: limit.bytes.min(room_bytes / TURN_PART), ..limit };
        let drives = self.by_urgency(starved);
        [room_bytes / self.patience, room_bytes].into_iter().find_map(|file_bytes| {
            drives.iter().find_map(|drive| self.queues[*drive].take(file_bytes, limit))
        })
    }

    /// The next files to move together. When none is expected to fit, the pool gets the last word,
    /// since it may compress. `starved` is a drive that is seen to have run out of room.
    pub fn next_turn(&mut self, starved: Option<usize>) -> Option<Vec<Job>> {
        self.fitting_turn(starved, TURN).or_else(|| {
            let (drives, limit) =
                (self.by_urgency(starved), Limit { bytes: self.pool.shard_bytes, ..TURN });
            drives.into_iter().find_map(|drive| self.queues[drive].take(u64::MAX, limit))
        })
    }

    pub fn forecast(&self) -> Forecast {
        let end = self.at_end();
        let spare_bytes = match self.waiting().any(|job| job.new_bytes > 0) {
            true => end.room_bytes() - (end.moved_bytes / MARGIN_PART) as i64,
            false => end.room_bytes().max(0),
        };
        let (mut trial, mut order, mut moved_bytes) = (self.clone(), Vec::new(), 0);
        while let Some(turn) = trial.fitting_turn(None, TRIAL_TURN) {
            order.extend(Some(turn[0].drive).filter(|drive| !order.contains(drive)));
            moved_bytes += turn.iter().map(|job| job.new_bytes).sum::<u64>();
            turn.iter().for_each(|job| trial.note_moved(job));
        }
        let next = |queue: &Queue| queue.small.front().or(queue.large.last()).copied();
        let stuck = trial.queues.iter().filter_map(next).min_by_key(|job| job.new_bytes);
        Forecast { spare_bytes, stuck, moved_bytes, order }
    }
}

impl Queue {
    /// One file of up to `file_bytes`, or several that keep within `limit` together.
    fn take(&mut self, file_bytes: u64, limit: Limit) -> Option<Vec<Job>> {
        let fits = |job: &Job| job.new_bytes <= file_bytes;
        let frees_at_once = self.small.front().is_some_and(|job| job.new_bytes == 0);
        if let Some(at) = self.large.iter().position(fits).filter(|_| !frees_at_once) {
            return Some(vec![self.large.remove(at)]);
        }
        let mut turn = vec![self.small.pop_front_if(|job| fits(job))?];
        let mut bytes = turn[0].new_bytes.max(turn[0].freed_bytes);
        while turn.len() < limit.files
            && let Some(job) = self.small.pop_front_if(|job| bytes + job.new_bytes <= limit.bytes)
        {
            bytes += job.new_bytes.max(job.freed_bytes);
            turn.push(job);
        }
        Some(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes::Ladder;

    const GIB: u64 = 1 << 30;

    /// Drives with so many GiB free and so many files of `file_bytes`.
    fn schedule(ladder: &str, drives: &[(u64, u64)], file_bytes: u64) -> Schedule {
        let disk =
            |(at, (free, _)): (usize, &(u64, u64))| DiskRoom { bytes: free * GIB, drive: Some(at) };
        let mut pool = PoolRoom {
            rungs: ladder.parse::<Ladder>().unwrap().rungs().to_vec(),
            shard_bytes: 4 << 20,
            available_bytes: 0,
            disks: drives.iter().enumerate().map(disk).collect(),
        };
        pool.available_bytes = Schedule::new(pool.clone(), drives.len(), &[]).holds_bytes();
        let job = |drive| Job { item: 0, drive, new_bytes: file_bytes, freed_bytes: file_bytes };
        let jobs = (0..drives.len()).flat_map(|drive| vec![job(drive); drives[drive].1 as usize]);
        Schedule::new(pool, drives.len(), &Vec::from_iter(jobs))
    }

    #[test]
    fn no_disk_runs_out_while_every_stripe_needs_them_all() {
        let drives = [(20, 3980), (30, 3970), (50, 3950), (8000, 0), (12000, 0)];
        let mut schedule = schedule("3+2", &drives, GIB);
        schedule.queues[0].small.truncate(3980 - 150);
        assert_eq!(schedule.forecast().order, [0, 1, 2]);
        let (mut free, mut files) = (drives.map(|(free, _)| (free * GIB) as i64), 0);
        while let Some(turn) = schedule.fitting_turn(None, TURN) {
            for job in &turn {
                free.iter_mut().for_each(|bytes| *bytes -= job.new_bytes as i64 / 3);
            }
            assert!(free.iter().all(|bytes| *bytes >= 0), "{free:?} after {files} files");
            for job in &turn {
                free[job.drive] += job.freed_bytes as i64;
                schedule.note_moved(job);
                files += 1;
            }
        }
        assert!(files > 11_500, "{files}");
    }

    #[test]
    fn a_file_that_would_take_all_the_room_waits_until_there_is_more() {
        let mut schedule = schedule("3+1", &[(10, 90), (10, 90), (100, 0), (100, 0)], GIB);
        let new_bytes = schedule.room_bytes() as u64;
        schedule.queues[0]
            .large
            .insert(0, Job { item: 1, drive: 0, new_bytes, freed_bytes: new_bytes });
        assert_eq!(schedule.fitting_turn(None, TURN).unwrap()[0].item, 0);
        assert!(schedule.forecast().fits());
    }

    #[test]
    fn the_forecast_tells_too_much_data_from_a_file_that_finds_no_room() {
        let forecast = |drives: &[(u64, u64)], bytes| schedule("2+1", drives, bytes).forecast();
        assert!(forecast(&[(10, 90), (10, 90), (100, 0)], GIB).fits());
        let too_much = forecast(&[(10, 90), (10, 90), (50, 50)], GIB);
        assert_eq!(too_much.spare_bytes / GIB as i64, -33);
        let too_large = forecast(&[(10, 3), (10, 3), (100, 0)], 30 * GIB);
        assert!(too_large.spare_bytes > 0 && too_large.stuck.is_some());
        assert_eq!(too_large.moved_bytes, 0);
    }
}
