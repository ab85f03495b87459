//! What a pool says about itself.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Access, Engine};
use crate::clock;
use crate::disk::{DiskId, FileName};
use crate::error::{Error, Result};
use crate::meta::Role;
use crate::meta::schema::{EventRecord, SegmentId, Traffic};
use crate::report::{
    Conversions, DiskCondition, DiskStatus, Event, Health, Location, ShardLocation, Status,
    TunerStatus,
};
use crate::risk::rates::DriveReport;
use crate::store::{Capacity, Census, State};
use crate::tuner::TunerInputs;
use crate::upkeep::{Waits, rebuild_forecast};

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
    inputs: Arc<TunerInputs>,
    kept_until: Instant,
}

impl Engine {
    pub fn history(&self, limit: usize) -> Result<Vec<Event>> {
        let event = |(number, it): (u64, EventRecord)| Event {
            number: Some(number),
            time: it.time_s,
            kind: it.kind,
            what: it.what,
            reason: it.reason,
            read_bytes: it.read_bytes,
            written_bytes: it.written_bytes,
            reencode_read_bytes: it.reencode_read_bytes,
        };
        Ok(self.store.view(|state| state.notes().history(limit))?.into_iter().map(event).collect())
    }

    pub fn status(&self) -> Result<Status> {
        self.store.array.probe_briefly(PROBE_PATIENCE);
        let inputs = self.upkeep.inputs();
        let Findings { census, stripes_below_target, .. } = self.findings(&inputs)?;
        let (description, scrub) = (self.describe(), self.upkeep.scrub_status()?);
        let (trouble, awaited) = (self.store.commit_trouble(), self.upkeep.waits()?);
        let (quotas, receive) = (self.quotas(false)?, self.receive_status());
        let replications = self.replications()?;
        let health = match census {
            Census { damaged_stripes: 1.., .. } => Health::Damaged,
            Census { degraded_stripes: 1.., .. } | Census { journal_is_short: true, .. } => {
                Health::Degraded
            }
            _ if trouble.is_some() => Health::Degraded,
            _ => Health::Healthy,
        };
        self.store.view(|state| {
            let (catalog, capacity, layout) =
                (state.catalog(), state.capacity(), self.store.metadata_layout());
            let ladder: Vec<String> =
                description.ladder.rungs().iter().map(ToString::to_string).collect();
            let mut stripes: BTreeMap<_, _> = ladder.iter().map(|rung| (rung.clone(), 0)).collect();
            for (code, count) in catalog.stripe_counts()? {
                *stripes.entry(catalog.rungs().rung(code).to_string()).or_default() += count;
            }
            let writable = match self.access {
                Access::ReadWrite => state.check_writable(),
                Access::ReadOnly => state.check_redundant(),
            };
            let refusal = writable.err().map(|error| match error {
                Error::ReadOnly(reason) | Error::Overtaken(reason) => reason,
                other => other.to_string(),
            });
            let disks = self.disks(state, &inputs, &awaited)?;
            let aim = inputs.aim(catalog, &state.domains());
            let Traffic { merges, splits, read_bytes, written_bytes, reencode_read_bytes, .. } =
                state.notes().get()?;
            let (first, reference) = (inputs.policy.rungs()[0], inputs.policy.reference());
            let rebuild = rebuild_forecast(state, inputs.policy.repair_hours(first))?;
            let shared = state.contents().totals();
            let rung = |level: usize| inputs.policy.rungs()[level].to_string();
            let is_in_service = |disk: &&DiskId| self.store.array.writable(**disk).is_some();
            Ok(Status {
                pool_id: description.pool_id,
                mount_point: None,
                mounted_read_only: false,
                problems: Vec::new(),
                hints: Vec::new(),
                health,
                tolerance: census.tolerance,
                domain_tolerance: census.domain_tolerance,
                domain_tolerance_wanted: state.picker().required_domains(),
                cannot_commit: trouble.is_some(),
                read_only: refusal.or(trouble),
                ladder,
                construction: description.construction.to_string(),
                shard_size_bytes: description.shard_size_bytes,
                stripes,
                ladder_change: super::ladder::progress(state, inputs.policy.rungs()[aim.level]),
                wider_ladder: None,
                degraded_stripes: census.degraded_stripes,
                damaged_stripes: census.damaged_stripes,
                stripes_below_target,
                metadata_below_target: layout
                    .copies()
                    .iter()
                    .any(|it| inputs.is_mirror_below_target(it)),
                journal_copies: census.journal_copies,
                checkpoint_copies: layout
                    .holders(Role::Checkpoint)
                    .iter()
                    .filter(is_in_service)
                    .count() as u32,
                rebuild_seconds: rebuild.expected.map(|time| time.as_secs_f64().ceil() as u64),
                assumed_rebuild_seconds: rebuild.assumed.as_secs(),
                reference_rung: Some(reference.to_string()),
                files: state.files().inode_count()?,
                logical_bytes: capacity.live_bytes + shared.framed_bytes - shared.frame_bytes,
                compression: if self.store.compresses() { "zstd" } else { "none" }.into(),
                compression_saved_bytes: shared.framed_bytes.saturating_sub(shared.frame_bytes),
                encrypted: self.store.is_encrypted(),
                snapshots: state.files().snapshots().count() as u64,
                snapshot_bytes: shared.snapshot_only_bytes,
                stored_bytes: disks.iter().map(|disk| disk.used_bytes).sum(),
                saved_bytes: capacity.saved_shards * description.shard_size_bytes as i64,
                available_bytes: capacity.available_bytes,
                stranded_bytes: capacity.stranded_bytes,
                rate_dependent_bytes: capacity.rate_dependent_bytes,
                estimate_gain_bytes: estimate_gain_bytes(state, &inputs),
                free_to_narrow_bytes: capacity.free_to_narrow_bytes,
                narrowing_quota_bytes: capacity
                    .narrowable_bytes
                    .saturating_sub(shared.snapshot_only_bytes),
                quotas,
                receive,
                replications,
                disks,
                conversions: Conversions {
                    merges,
                    splits,
                    read_bytes,
                    written_bytes,
                    reencode_read_bytes,
                },
                tuner: TunerStatus {
                    paused: inputs.paused,
                    pinned: inputs.pinned.map(rung),
                    target_rung: rung(aim.level),
                    reason: aim.reason,
                    held_by_domains: aim.is_held_by_domains,
                    work: self.upkeep.progress().or(scrub.running.clone()),
                },
                scrub,
                check: self.checks.progress(),
            })
        })
    }

    fn disks(
        &self,
        state: &State,
        inputs: &TunerInputs,
        awaited: &Waits,
    ) -> Result<Vec<DiskStatus>> {
        let used_bytes = Census::used_bytes(&self.store, state.catalog())?;
        let [journal, checkpoint] = [Role::Journal, Role::Checkpoint]
            .map(|role| self.store.metadata_layout().holders(role));
        let mut reports = self.upkeep.drives();
        let members = state.catalog().members().iter();
        let disks =
            members.filter(|(id, _)| !state.catalog().is_joining(**id)).map(|(id, member)| {
                let DriveReport { facts, smart_error } = reports.remove(id).unwrap_or_default();
                let condition = self.store.array.get(*id).map(|drive| drive.condition());
                let drive = self.store.array.writable(*id);
                DiskStatus {
                    id: id.0,
                    path: member.path().to_string_lossy().into_owned(),
                    state: match condition.unwrap_or(DiskCondition::Missing) {
                        _ if state.catalog().is_offline(*id) => DiskCondition::Offline,
                        DiskCondition::Online if member.draining => DiskCondition::Draining,
                        condition => condition,
                    },
                    afr: inputs.afr(*id),
                    afr_source: inputs
                        .rates
                        .get(id)
                        .map(|it| it.source.clone())
                        .unwrap_or_default(),
                    domain: member.domain.clone(),
                    used_bytes: used_bytes[id],
                    free_bytes: drive.as_ref().map_or(0, |drive| drive.space.estimate().free_bytes),
                    full: Capacity::is_disk_full(state, *id),
                    errors: member.errors,
                    journal: drive.is_some() && journal.contains(id),
                    checkpoint: drive.is_some() && checkpoint.contains(id),
                    slow: drive.as_ref().is_some_and(|drive| drive.latency.is_slow()),
                    repair_delay_seconds: awaited.returns.get(id).map(Duration::as_secs),
                    awaited_until: awaited
                        .swaps
                        .get(id)
                        .map(|it| clock::now_s().saturating_add(it.as_secs())),
                    replaced_by: state.catalog().replacement(*id).map(|new| new.0),
                    slow_writes: drive.as_ref().is_some_and(|drive| drive.latency.writes.is_slow()),
                    model: facts.identity.model,
                    serial: facts.identity.serial,
                    device: facts.identity.device,
                    failing: facts.failing,
                    smart_error,
                    bucket: self.store.array.traffic(member.path()),
                }
            });
        Ok(disks.collect())
    }

    /// The status that follows a command must show what it did, however slow the last scan was.
    pub(super) fn forget_findings(&self) {
        *self.findings.lock() = None;
    }

    fn findings(&self, inputs: &Arc<TunerInputs>) -> Result<Findings> {
        let mut kept = self.findings.lock();
        let started = Instant::now();
        let changes = (
            self.store.array.changes(),
            self.store.peek(|state| state.catalog().stripe_edits()),
            self.store.metadata_layout().copies(),
        );
        let holds = |old: &&Findings| {
            let is_unchanged = old.changes == changes && !old.inputs.differs_from(inputs);
            is_unchanged || old.changes.0 == changes.0 && started < old.kept_until
        };
        if let Some(old) = kept.as_ref().filter(holds) {
            return Ok(old.clone());
        }
        let (census, mut stripes_below_target) = (Census::take(&self.store)?, 0);
        let all_are_safe = |state: &State| {
            let (catalog, is_current) = (state.catalog(), inputs.is_for(state.catalog().rungs()));
            // The inputs do not have the codes of a ladder that has only just been set.
            !is_current
                || catalog.totals().stripes.keys().all(|code| inputs.is_safe_anywhere(*code))
        };
        if !self.store.peek(all_are_safe) {
            self.store.each_group(|state, _, group| {
                let is_current = inputs.is_for(state.catalog().rungs());
                let below = group
                    .stripes
                    .iter()
                    .filter(|stripe| is_current && inputs.is_below_target(stripe));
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
                inputs: inputs.clone(),
                kept_until,
            })
            .clone())
    }

    /// The stripes that hold the file at `path` below the root, in the order of its bytes.
    pub fn locate(&self, path: &Path) -> Result<Vec<Location>> {
        let ino = self.fs.paths().resolve(path)?;
        self.store.commit()?;
        let (mut locations, mut places) =
            (Vec::<Location>::new(), BTreeMap::<SegmentId, usize>::new());
        let (mut offset, size) = (0, self.fs.attributes(ino)?.size);
        while offset < size {
            self.store.view(|state| {
                let mut range = offset..size;
                let stored = state.resolver().stored(ino, &mut range, EXTENTS_PER_STEP)?;
                offset = range.end;
                for (_, extent) in stored {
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

/// How much more the pool would hold if it estimated the rates that are now set.
fn estimate_gain_bytes(state: &State, inputs: &TunerInputs) -> u64 {
    let estimated = TunerInputs { rates: inputs.rates_if_estimated.clone(), ..inputs.clone() };
    let [now_bytes, then_bytes] = [inputs, &estimated].map(|inputs| {
        Capacity::up_to_level(state, inputs.aim(state.catalog(), &state.domains()).level)
    });
    then_bytes.saturating_sub(now_bytes)
}

/// Also returns all the segments of the stripe.
fn location(state: &State, segment: SegmentId) -> Result<(Location, Vec<SegmentId>)> {
    let (catalog, geometry) = (state.catalog(), state.catalog().geometry());
    let (group, stripe) = catalog.stripe_of(segment)?;
    let unsound = catalog.losses(&stripe)?.unsound;
    let shard = |place: usize| {
        let name = stripe.shard_name(place);
        let member = stripe.shards[place].disk.and_then(|disk| catalog.members().get(&disk));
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
        rung: catalog.rungs().rung(stripe.code).to_string(),
        bytes: 0,
        filling: catalog.rows(&stripe)? < geometry.rows as u64,
        shards: (0..stripe.shards.len()).map(shard).collect(),
    };
    Ok((location, stripe.segments))
}
