//! What a pool says about itself.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Access, Engine};
use crate::disk::{DiskId, FileName};
use crate::error::{Error, Result};
use crate::meta::schema::{Inodes, SegmentId, Traffic};
use crate::report::{
    Conversions, DiskCondition, DiskStatus, Event, Health, Location, ShardLocation, Status,
    TunerStatus,
};
use crate::store::{Census, State};
use crate::tuner::Outlook;

/// A disk that takes longer to answer is left to the background probe.
const PROBE_PATIENCE: Duration = Duration::from_millis(200);
/// Findings that took longer than this are kept for ten times as long as they took.
const QUICK_SCAN: Duration = Duration::from_millis(100);
const EXTENTS_PER_STEP: usize = 1024;

/// What it can take a look at every stripe to find out. Kept until something changes.
#[derive(Clone)]
pub(super) struct Findings {
    census: Census,
    stripes_below_target: u64,
    changes: (u64, u64, Vec<Vec<DiskId>>),
    outlook: Arc<Outlook>,
    kept_until: Instant,
}

impl Engine {
    pub fn history(&self, limit: usize) -> Result<Vec<Event>> {
        self.tuner.history(limit)
    }

    pub fn status(&self) -> Result<Status> {
        self.store.array.glance(PROBE_PATIENCE);
        let outlook = self.tuner.outlook();
        let Findings { census, stripes_below_target, .. } = self.findings(&outlook)?;
        let (description, scrub) = (self.describe(), self.tuner.scrub_status()?);
        let health = match census {
            Census { damaged_stripes: 1.., .. } => Health::Damaged,
            Census { degraded_stripes: 1.., .. } | Census { journal_is_short: true, .. } => {
                Health::Degraded
            }
            _ => Health::Healthy,
        };
        self.store.view(|state| {
            let ladder: Vec<String> =
                description.ladder.rungs().iter().map(ToString::to_string).collect();
            let mut stripes: BTreeMap<_, _> = ladder.iter().map(|rung| (rung.clone(), 0)).collect();
            for (code, count) in state.stripe_counts()? {
                *stripes.entry(state.rungs.rung(code).to_string()).or_default() += count;
            }
            let writable = match self.access {
                Access::ReadWrite => state.check_writable(),
                Access::ReadOnly => state.check_redundant(),
            };
            let (disks, (aim, reason)) = (self.disks(state, &outlook)?, outlook.aim(state));
            let Traffic { merges, splits, read_bytes, written_bytes, reencode_read_bytes, .. } =
                state.tables.get(&())?.unwrap_or_default();
            let rung = |level: usize| outlook.policy.rungs()[level].to_string();
            Ok(Status {
                pool_id: description.pool_id,
                mount_point: None,
                health,
                tolerance: census.tolerance,
                domain_tolerance: census.domain_tolerance,
                read_only: writable.err().map(|error| match error {
                    Error::ReadOnly(reason) => reason,
                    other => other.to_string(),
                }),
                ladder,
                construction: description.construction.to_string(),
                shard_size_bytes: description.shard_size_bytes,
                stripes,
                degraded_stripes: census.degraded_stripes,
                damaged_stripes: census.damaged_stripes,
                stripes_below_target,
                journal_copies: census.journal_copies,
                files: state.tables.require::<Inodes>(&())?.count,
                logical_bytes: state.live_bytes(),
                stored_bytes: disks.iter().map(|disk| disk.used_bytes).sum(),
                saved_bytes: state.saved_shards() * description.shard_size_bytes as i64,
                available_bytes: state.available_bytes(),
                free_to_narrow_bytes: state.free_to_narrow_bytes(),
                disks,
                conversions: Conversions {
                    merges,
                    splits,
                    read_bytes,
                    written_bytes,
                    reencode_read_bytes,
                },
                tuner: TunerStatus {
                    paused: outlook.paused,
                    pinned: outlook.pinned.map(rung),
                    target_rung: rung(aim),
                    reason,
                    work: self.tuner.progress().or(scrub.running.clone()),
                },
                scrub,
            })
        })
    }

    fn disks(&self, state: &State, outlook: &Outlook) -> Result<Vec<DiskStatus>> {
        let (used_bytes, journals) = (state.used_bytes()?, self.store.log.copies());
        let disks = state.roster().members.iter().map(|(id, member)| {
            let drive = self.store.array.get(*id);
            DiskStatus {
                id: id.0,
                path: member.path().to_string_lossy().into_owned(),
                state: match drive
                    .as_ref()
                    .map_or(DiskCondition::Missing, |drive| drive.condition())
                {
                    DiskCondition::Online if member.draining => DiskCondition::Draining,
                    condition => condition,
                },
                afr: outlook.afr(*id),
                afr_source: outlook
                    .rates
                    .get(id)
                    .map(|rate| rate.source.clone())
                    .unwrap_or_default(),
                domain: member.domain.clone(),
                used_bytes: used_bytes[id],
                free_bytes: drive
                    .filter(|drive| drive.is_writable())
                    .map_or(0, |drive| drive.free_bytes()),
                errors: member.errors,
                journal: journals.iter().any(|holders| holders.contains(id)),
            }
        });
        Ok(disks.collect())
    }

    /// The status that follows a command must show what it did, however slow the last scan was.
    pub(super) fn forget_findings(&self) {
        *self.findings.lock() = None;
    }

    fn findings(&self, outlook: &Arc<Outlook>) -> Result<Findings> {
        let mut kept = self.findings.lock();
        let started = Instant::now();
        let changes = (
            self.store.array.changes(),
            self.store.peek(State::stripe_edits),
            self.store.log.copies(),
        );
        let holds = |old: &&Findings| {
            let is_unchanged = old.changes == changes && !old.outlook.differs_from(outlook);
            is_unchanged || old.changes.0 == changes.0 && started < old.kept_until
        };
        if let Some(old) = kept.as_ref().filter(holds) {
            return Ok(old.clone());
        }
        let (census, mut stripes_below_target) = (self.store.census()?, 0);
        let all_are_safe = |state: &State| {
            state.totals().stripes.keys().all(|code| outlook.is_safe_anywhere(state, *code))
        };
        if !self.store.peek(all_are_safe) {
            self.store.each_group(|state, _, group| {
                let below =
                    group.stripes.iter().filter(|stripe| outlook.is_below_target(state, stripe));
                stripes_below_target += below.count() as u64;
                Ok(())
            })?;
        }
        let took = started.elapsed();
        let kept_until = if took > QUICK_SCAN { started + 10 * took } else { started };
        Ok(kept
            .insert(Findings {
                census,
                stripes_below_target,
                changes,
                outlook: outlook.clone(),
                kept_until,
            })
            .clone())
    }

    /// The stripes that hold the file at `path` below the root, in the order of its bytes.
    pub fn locate(&self, path: &Path) -> Result<Vec<Location>> {
        let ino = self.fs.resolve(path)?;
        self.store.commit()?;
        let (mut locations, mut places) =
            (Vec::<Location>::new(), BTreeMap::<SegmentId, usize>::new());
        let mut next = Some(0);
        while let Some(offset) = next.take() {
            self.store.view(|state| {
                for mapping in state.extents_from(ino, offset).take(EXTENTS_PER_STEP) {
                    let (start, extent) = mapping?;
                    next = Some(start + 1);
                    if !places.contains_key(&extent.segment) {
                        let (location, segments) = location(state, extent.segment)?;
                        places
                            .extend(segments.into_iter().map(|segment| (segment, locations.len())));
                        locations.push(location);
                    }
                    locations[places[&extent.segment]].bytes += extent.len;
                }
                Ok(())
            })?;
        }
        Ok(locations)
    }
}

/// Also returns all the segments of the stripe.
fn location(state: &State, segment: SegmentId) -> Result<(Location, Vec<SegmentId>)> {
    let (group, stripe) = state.stripe_of(segment)?;
    let unsound = state.losses(&stripe)?.unsound;
    let shard = |place: usize| {
        let name = state.geometry.shard_name(&stripe, place);
        let member = stripe.shards[place].disk.and_then(|disk| state.roster().members.get(&disk));
        ShardLocation {
            parity: name.parity,
            disk: member.map(|member| member.path().to_string_lossy().into_owned()),
            file: FileName::Shard(name).path(),
            intact: !unsound.contains(&place),
        }
    };
    let location = Location {
        group: group.0,
        stripe: stripe.id().0,
        rung: state.rungs.rung(stripe.code).to_string(),
        bytes: 0,
        filling: state.rows(&stripe)? < state.geometry.rows as u64,
        shards: (0..stripe.shards.len()).map(shard).collect(),
    };
    Ok((location, stripe.segments))
}
