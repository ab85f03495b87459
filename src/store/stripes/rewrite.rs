//! Writing new shards for stripes: merges and splits, which write parities and move no data, and
//! rebuilding or moving single shards.
//!
//! The new shards are drafts until they are durable. Only then do they take the old ones' places in
//! the records, and the old ones wait for a commit before they are deleted.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::reader::{ColumnCursor, Execution, Goal, Symbols};
use crate::codes::Symbol;
use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::{DiskId, FileName, Lane, Output, Priority, Ticket, is_full};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId, SegmentId, Stripe};
use crate::store::space::PlacementRequest;
use crate::store::space::Reserve;
use crate::store::{Cost, Lease, PlannedStripe, State, Step, Store, Work};

/// Steps whose writes may be in the queues at once.
const STEPS_IN_FLIGHT: usize = 2;

/// Where a shard that is written anew may go.
#[derive(Clone, Debug)]
pub enum Target {
    Anywhere,
    /// Off the disks that hold data of these slots of the group.
    Apart(Range<usize>),
    Disk(DiskId),
}

#[derive(Clone, Debug)]
pub enum Change {
    /// Replaces the stripes in the slots of the planned ones. A planned stripe that is not wanted is
    /// dropped, and must be dead.
    Convert(Vec<(PlannedStripe, bool)>),
    /// Writes the shards in `places` of a stripe anew. A sound shard is copied, not decoded.
    Rebuild { stripe: SegmentId, places: Vec<usize>, target: Target },
}

impl Change {
    /// The stripes of `group` that it replaces.
    pub fn stripes(&self, state: &State, group: &Group) -> Vec<Stripe> {
        match self {
            Change::Convert(planned) => {
                let rungs = state.catalog().rungs();
                let slots = planned[0].0.slot..planned[planned.len() - 1].0.slots(rungs).end;
                let old = group.stripes.iter().filter(|stripe| slots.contains(&stripe.slot));
                let old = Vec::from_iter(old.cloned());
                assert!(old.iter().flat_map(Stripe::slots).eq(slots), "it covers whole stripes");
                old
            }
            Change::Rebuild { stripe, .. } => {
                let old = group.stripes.iter().find(|it| it.id() == *stripe).cloned();
                vec![old.expect("the lease keeps the stripe in its group")]
            }
        }
    }

    /// The stripes that it reads, and what it computes from them.
    fn execution(&self, store: &Store, state: &State, group: &Group) -> (Vec<Stripe>, Execution) {
        let (rungs, old) = (state.catalog().rungs(), self.stripes(state, group));
        let goal = match self {
            Change::Convert(planned) => {
                let (to, wanted) = planned.iter().map(|(new, wanted)| (new.code, *wanted)).unzip();
                Goal::Convert { to, wanted }
            }
            Change::Rebuild { places, .. } => {
                let subs = |&shard: &usize| {
                    (0..store.geometry.alpha).map(move |sub| Symbol { stripe: 0, shard, sub })
                };
                Goal::Recover(places.iter().flat_map(subs).collect())
            }
        };
        let execution =
            Execution::new(&store.stripes, rungs.clone(), old.clone(), goal, Lane::Scan);
        (old, execution)
    }

    /// The disks that it would read, once for each shard.
    pub fn sources(&self, store: &Store, state: &State, group: &Group) -> Vec<DiskId> {
        let (_, execution) = self.execution(store, state, group);
        let sources = execution.sources(&store.stripes);
        sources.into_iter().filter_map(|(stripe, shard, _)| stripe.shards[shard].disk).collect()
    }
}

/// The stripes that a change is to leave, and the shards of theirs that it has to write.
struct Draft {
    /// A stripe that is not wanted has no parities.
    stripes: Vec<Stripe>,
    /// Each as its stripe's place and its own, with the disk that it is to go on.
    shards: Vec<((usize, usize), Option<DiskId>)>,
    reserve: Reserve,
}

impl Draft {
    fn conversion(
        state: &State,
        old: &[Stripe],
        planned: &[(PlannedStripe, bool)],
    ) -> Result<Draft> {
        let (geometry, rungs) = (state.catalog().geometry(), state.catalog().rungs());
        let old_parities: usize = old.iter().map(|stripe| rungs.rung(stripe.code).r).sum();
        let new_parities: usize = planned.iter().map(|(new, _)| rungs.rung(new.code).r).sum();
        let gives_back = new_parities <= old_parities || planned.iter().any(|(_, wanted)| !wanted);
        let is_repair = old.iter().any(|stripe| stripe.shards.len() > state.usable_disks());
        let reserve = match (gives_back, is_repair) {
            (true, _) => Reserve::Borrow,
            (false, true) => Reserve::Repair,
            (false, false) => Reserve::Keep,
        };
        let mut segments = old.iter().flat_map(|stripe| &stripe.segments).copied();
        let mut data =
            old.iter().flat_map(|stripe| &stripe.shards[..geometry.data_shards(stripe)]).copied();
        let (mut picker, mut draft) =
            (state.picker(), Draft { stripes: Vec::new(), shards: Vec::new(), reserve });
        for (at, &(new, wanted)) in planned.iter().enumerate() {
            let rung = rungs.rung(new.code);
            let stripe = Stripe {
                slot: new.slot,
                code: new.code,
                segments: segments.by_ref().take(rungs.width(new.code)).collect(),
                shards: data.by_ref().take(rung.k).collect(),
            };
            if wanted {
                let data = Vec::from_iter(stripe.disks());
                let foreseen = [data.clone(), picker.foresee_parities(&data, rung.r)].concat();
                let disks = picker.pick_parities(&data, rung.r, true, Some(reserve));
                let taken = Vec::from_iter(data.into_iter().chain(disks.iter().flatten().copied()));
                // Only a pool with too few disks may do without a parity, never a full one. Nor may
                // a lack of room make a merge cost a domain.
                let is_merge = old.len() > 1;
                let lacks_parity =
                    disks.contains(&None) && (is_merge || picker.has_disk_beyond(&taken));
                let spreads = |disks| picker.spreads_enough(disks, rung.r);
                if lacks_parity || is_merge && spreads(&foreseen) && !spreads(&taken) {
                    return Err(Error::NoSpace);
                }
                draft.shards.extend((rung.k..).map(|shard| (at, shard)).zip(disks));
            }
            draft.stripes.push(stripe);
        }
        Ok(draft)
    }

    /// A new shard for each of `places`, as far as there are disks for them.
    fn rebuild(
        state: &State,
        (lease, group): (&Lease, &Group),
        stripe: &Stripe,
        places: &[usize],
        target: &Target,
    ) -> Result<Draft> {
        let (catalog, mut picker) = (state.catalog(), state.picker());
        let geometry = catalog.geometry();
        let mut chosen = lease.data_disks.lock();
        let siblings = [geometry.data_disks(group, 0..usize::MAX), chosen.clone()].concat();
        let barred = match target {
            Target::Anywhere => Vec::new(),
            Target::Apart(slots) => geometry.data_disks(group, slots.clone()),
            Target::Disk(disk) => {
                catalog.members().keys().copied().filter(|it| it != disk).collect()
            }
        };
        let mut disks = Vec::from_iter(stripe.shards.iter().map(|shard| shard.disk));
        let mut draft =
            Draft { stripes: vec![stripe.clone()], shards: Vec::new(), reserve: Reserve::Repair };
        for &place in places {
            let home = disks[place].filter(|disk| catalog.takes_shards(*disk));
            let others = disks.iter().enumerate().filter(|(index, _)| *index != place);
            let others = Vec::from_iter(others.filter_map(|(_, disk)| *disk));
            let is_data = place < geometry.data_shards(stripe);
            let group = if is_data { &siblings[..] } else { &[] };
            let request =
                PlacementRequest { stripe: &others, barred: &barred, group, home, is_urgent: true };
            // Replacing a shard on a working disk gives back what it takes.
            let reserve = if home.is_some() { Reserve::Borrow } else { Reserve::Repair };
            if let Some(disk) = picker.pick(request, Some(reserve)) {
                disks[place] = Some(disk);
                chosen.extend(is_data.then_some(disk));
                draft.shards.push(((0, place), Some(disk)));
            }
        }
        if draft.shards.is_empty() { Err(Error::NoSpace) } else { Ok(draft) }
    }
}

struct NewShard {
    id: u64,
    output: Output,
    identity: Identity,
}

pub struct Rewrite {
    store: Arc<Store>,
    group: GroupId,
    old: Vec<Stripe>,
    new: Vec<Stripe>,
    /// By the stripe and shard that the plan calls them.
    shards: BTreeMap<(usize, usize), NewShard>,
    execution: Execution,
    cursor: ColumnCursor,
    /// The rows that each shard holds. Only a stripe that could not be filled has fewer than all.
    rows: u64,
    /// The reservations at first, and then the writes of each of the last few steps.
    in_flight: VecDeque<Vec<Ticket<()>>>,
    /// They start with the last writes, so that the rewrites of one job sync together.
    syncs: Option<Vec<Ticket<()>>>,
    is_conversion: bool,
    written_bytes: u64,
}

impl Rewrite {
    /// Chooses the disks of the new shards, has them set the room aside, and hints at the first reads.
    pub fn new(lease: &Lease, change: &Change) -> Result<Rewrite> {
        let store = &lease.store;
        let mut rewrite = store.update(|state| {
            let group = state.catalog().group(lease.group)?;
            let (old, mut execution) = change.execution(store, state, &group);
            let mut draft = match change {
                Change::Convert(planned) => Draft::conversion(state, &old, planned)?,
                Change::Rebuild { stripe, places, target } => {
                    let draft = Draft::rebuild(state, (lease, &group), &old[0], places, target)?;
                    let places = draft.shards.iter().map(|((_, place), _)| *place).collect();
                    let possible =
                        Change::Rebuild { stripe: *stripe, places, target: target.clone() };
                    execution = possible.execution(store, state, &group).1;
                    draft
                }
            };
            let rows = state.catalog().rows(&old[0])?;
            let shards = open_shards(store, state, &mut draft, rows);
            let symbols = execution.sources(&store.stripes).iter().map(|(_, _, subs)| subs).sum();
            let symbols = usize::max(symbols, shards.len() * store.geometry.alpha);
            Ok(Rewrite {
                store: store.clone(),
                group: lease.group,
                old,
                new: draft.stripes,
                in_flight: [shards.values().map(|shard| shard.output.reserve()).collect()].into(),
                shards,
                execution,
                cursor: ColumnCursor::new(
                    &store.geometry,
                    rows as usize * store.geometry.sub_blocks,
                    symbols,
                ),
                rows,
                is_conversion: matches!(change, Change::Convert(_)),
                syncs: None,
                written_bytes: 0,
            })
        })?;
        rewrite.cursor.look_ahead(|ahead| rewrite.execution.prefetch(&store.stripes, ahead));
        Ok(rewrite)
    }

    fn write(&mut self, symbols: Symbols, columns: Range<usize>) -> Vec<Ticket<()>> {
        let mut writes = Vec::new();
        for (symbol, mut blocks) in symbols {
            let Some(shard) = self.shards.get(&(symbol.stripe, symbol.shard)) else { continue };
            let (mut parts, mut at) = (Vec::new(), 0);
            for run in self.store.geometry.runs(symbol.sub, columns.clone()) {
                let part = at..at + run.len() * BLOCK_BYTES;
                shard.identity.seal(run.start, &mut blocks[part.clone()]);
                at = part.end;
                parts.push(((run.start * BLOCK_BYTES) as u64, part));
            }
            self.written_bytes += blocks.len() as u64;
            let blocks = Arc::new(blocks);
            let write = |(offset, part)| shard.output.write(offset, &blocks, part);
            writes.extend(parts.into_iter().map(write));
        }
        writes
    }

    fn start_syncs(&self) -> Vec<Ticket<()>> {
        self.shards.values().map(|shard| shard.output.sync()).collect()
    }

    /// Puts the new shards in the records, once they are durable.
    fn finish(&mut self) -> Result<Cost> {
        await_all(self.syncs.take().unwrap_or_else(|| self.start_syncs()))?;
        let (store, geometry) = (&self.store, self.store.geometry);
        self.new.retain(|stripe| stripe.shards.len() > geometry.data_shards(stripe));
        // Losses that each narrow stripe could bear might together be too many for the wide one.
        let is_present = |stripe: &Stripe| {
            store.stripes.count_present(stripe, geometry.rows as u64, |_| true)
                == stripe.shards.len()
        };
        if self.old.len() > 1 && !is_present(&self.new[0]) {
            return Err(disk_failed());
        }
        store.update(|state| {
            // A disk may have been given up, or have been away and come back, since it was chosen.
            let serves = |shard: &NewShard| {
                let drive = shard.output.drive();
                drive.is_writable() && state.catalog().takes_shards(drive.id)
            };
            if !self.shards.values().all(serves) {
                return Err(disk_failed());
            }
            state.replace(self.group, &self.old, &self.new)?;
            let places = Vec::from_iter(self.shards.keys().map(|(_, place)| *place));
            state.catalog_mut().note_rebuilt(&self.old[0], &places)?;
            store.retired.add(&geometry, &self.old, &self.new);
            for shard in std::mem::take(&mut self.shards).values() {
                state.catalog_mut().end_draft(shard.id);
            }
            Ok(())
        })?;
        let data_shards: usize = self.new.iter().map(|stripe| geometry.data_shards(stripe)).sum();
        let reencoded = if self.is_conversion { data_shards as u64 } else { 0 };
        Ok(Cost {
            read_bytes: self.execution.read_bytes,
            written_bytes: self.written_bytes,
            reencode_read_bytes: reencoded * geometry.shard_bytes(),
        })
    }
}

impl Work for Rewrite {
    fn step(&mut self) -> Result<Step> {
        let (io, execution) = (&self.store.stripes, &mut self.execution);
        let Some(columns) = self.cursor.next(|ahead| execution.prefetch(io, ahead)) else {
            return self.finish().map(Step::Done);
        };
        let moved_before = execution.read_bytes + self.written_bytes;
        let symbols = execution.run(io, columns.clone())?;
        // Nothing is written before its room has been set aside.
        if columns.start == 0 || self.in_flight.len() >= STEPS_IN_FLIGHT {
            self.in_flight.pop_front().map_or(Ok(()), await_all)?;
        }
        let writes = self.write(symbols, columns.clone());
        self.in_flight.push_back(writes);
        if columns.end == self.rows as usize * self.store.geometry.sub_blocks {
            self.syncs = Some(self.start_syncs());
        }
        Ok(Step::Moved(self.execution.read_bytes + self.written_bytes - moved_before))
    }
}

impl Drop for Rewrite {
    fn drop(&mut self) {
        if self.shards.is_empty() {
            return;
        }
        let shards = std::mem::take(&mut self.shards).into_values();
        let (ids, deletions): (Vec<_>, Vec<_>) =
            shards.map(|it| (it.id, it.output.discard())).unzip();
        Ticket::outwait(deletions);
        let mut state = self.store.state.write();
        ids.into_iter().for_each(|id| state.catalog_mut().end_draft(id));
        drop(state);
        self.store.members().measure();
    }
}

/// Gives the draft's new shards their ids and their files. Their room counts as taken from now on.
fn open_shards(
    store: &Store,
    state: &mut State,
    draft: &mut Draft,
    rows: u64,
) -> BTreeMap<(usize, usize), NewShard> {
    let priority = match draft.reserve {
        Reserve::Keep => Priority::Growth,
        Reserve::Repair | Reserve::Borrow => Priority::Recovery,
    };
    let mut shards = BTreeMap::new();
    for &(place @ (at, index), disk) in &draft.shards {
        let drive = disk.and_then(|disk| store.array.get(disk));
        let shard = state.catalog_mut().draft_shard(drive.as_ref().map(|drive| drive.id));
        let stripe = &mut draft.stripes[at];
        stripe.shards.resize(stripe.shards.len().max(index + 1), shard);
        stripe.shards[index] = shard;
        if let Some(drive) = drive {
            let name = FileName::Shard(store.geometry.shard_name(stripe, index));
            let span = 0..rows * store.geometry.cell_bytes() as u64;
            let output = Output::new(drive, Lane::Write, name, span, priority);
            let identity = Identity::new(store.array.pool, shard.id);
            shards.insert(place, NewShard { id: shard.id, output, identity });
        }
    }
    state.accounts().invalidate();
    shards
}

fn await_all(tickets: Vec<Ticket<()>>) -> Result<()> {
    tickets.into_iter().try_for_each(Ticket::wait).map_err(|error| {
        let cause = if is_full(&error) { "a disk is full".into() } else { error.to_string() };
        Error::Io(format!("a new shard could not be written: {cause}"))
    })
}

fn disk_failed() -> Error {
    Error::Io("a disk failed meanwhile".into())
}
