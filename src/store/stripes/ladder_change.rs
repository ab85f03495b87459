//! Giving a pool another ladder. Stripes keep their codes until they are converted or copied out.

use crate::codes::{self, Code, Construction, Ladder, Rung};
use crate::error::{Error, Result};
use crate::gf::Gf256;
use crate::meta::schema::HadAlternatives;
use crate::store::lifecycle::check_ladder_fits;
use crate::store::{Capacity, State, Store};
use crate::units::format_size;

/// A ladder that suits the pool's disks, with its codes.
pub struct LadderChange {
    construction: Construction,
    pub codes: Vec<Code>,
    /// The file data to delete before the rest could follow a new first rung.
    pub to_free_bytes: u64,
}

impl LadderChange {
    /// `aim` is the level of `ladder` that the tuner will aim for.
    pub fn new(store: &Store, state: &State, ladder: &Ladder, aim: usize) -> Result<Self> {
        let (catalog, old, first) = (state.catalog(), state.catalog().rungs(), ladder.rungs()[0]);
        LadderChange::check_fits(state, ladder)?;
        if ladder.has_alternatives() {
            store.check_takes_version_3("its ladder can have alternatives")?;
        }
        if first == old.first_rung() {
            let codes = codes::extend(old.construction, old.code(old.first()), ladder)?;
            return Ok(LadderChange { construction: old.construction, codes, to_free_bytes: 0 });
        }
        store.check_takes_version_3("its first rung can change")?;
        if state.usable_disks() < first.n() {
            return Err(Error::Refused(format!(
                "the rung {first} needs {} disks, and the pool has {} in service; replace the others first",
                first.n(),
                state.usable_disks()
            )));
        }
        let copies = ladder.rungs().iter().map(|rung| rung.r + 1).max().unwrap_or(0);
        let new_copies = copies.saturating_sub(old.journal_copies()) as u64;
        let to_free_bytes = Capacity::to_free_to_recode(
            state,
            holds_on_the_way(state, &ladder.rungs()[..=aim]),
            new_copies,
        );
        let (construction, codes) =
            codes::build_with_alpha(Gf256, ladder, catalog.geometry().alpha)?;
        Ok(LadderChange { construction, codes, to_free_bytes })
    }

    /// Fails if the pool has too few disks for `ladder`.
    pub fn check_fits(state: &State, ladder: &Ladder) -> Result<()> {
        check_ladder_fits(ladder, state.catalog().members().len())
    }

    /// Changes the ladder durably, in one commit with whatever `also` changes.
    pub fn make(
        store: &Store,
        ladder: &Ladder,
        aim: usize,
        also: impl FnOnce(&mut State) -> Result<()>,
    ) -> Result<()> {
        store.members().measure();
        store.update(|state| {
            let change = LadderChange::new(store, state, ladder, aim)?;
            if change.to_free_bytes > 0 {
                return Err(Error::Refused(format!(
                    "the pool is too full to move its data to {ladder}; free {}, or add a disk first",
                    format_size(change.to_free_bytes)
                )));
            }
            state.catalog_mut().set_ladder(change.construction, &change.codes)?;
            if ladder.has_alternatives() {
                state.notes_mut().edit(|_: &mut HadAlternatives| ())?;
            }
            store.array.note_change();
            also(state)
        })?;
        store.commit()?;
        // The journal may need a further copy. If it cannot be written now, `tidy` tries again.
        store.tidy().unwrap_or_else(|error| log::warn!("cannot write a checkpoint: {error}"));
        Ok(())
    }
}

/// The file data that the pool would hold if it were full of stripes like its own, each after its
/// first step to `rungs`. That step keeps a stripe's k where it can, and else ends on the first rung.
fn holds_on_the_way(state: &State, rungs: &[Rung]) -> u64 {
    let (catalog, old) = (state.catalog(), state.catalog().rungs());
    let is_in_place = rungs[0].k.is_multiple_of(old.first_rung().k);
    let mut pools_per_byte = 0.0;
    for (code, count) in &catalog.totals().stripes {
        let Rung { k, r } = old.rung(*code);
        let level = rungs.iter().rposition(|new| is_in_place && new.k == k && new.r >= r);
        let share = (count * k as u64) as f64 / catalog.data_shards() as f64;
        pools_per_byte += share / Capacity::on_rungs(state, &rungs[..=level.unwrap_or(0)]) as f64;
    }
    match pools_per_byte > 0.0 {
        true => pools_per_byte.recip() as u64,
        false => Capacity::on_rungs(state, &rungs[..1]),
    }
}
