use fastrand::Rng;

use super::*;
use crate::meta::pages::Tree;
use crate::meta::schema::{Ino, Orphan, Target};

fn empty() -> Tables {
    Tables::new(Arc::new(Pages::new(Tree::temporary(), None)), Family::Files)
}

fn move_to_index(tables: &mut Tables) {
    let (generation, changes) = tables.end_generation();
    tables.pages.apply(changes, |_, _, _| {}, |_| true).unwrap();
    tables.evict(generation);
}

#[test]
fn scans_agree_with_a_set_while_runs_of_records_come_and_go() {
    let (mut tables, mut model, mut rng) =
        (empty(), std::collections::BTreeSet::new(), Rng::with_seed(1));
    for _ in 0..3000 {
        let (first, count) = (rng.u64(..400), rng.choice([1, 1, 1, 10, 100]).unwrap());
        let keys = (first..first + count).map(Ino);
        match rng.u8(..40) {
            0 => move_to_index(&mut tables),
            1..20 => keys.for_each(|key| (tables.put(&key, &Orphan), model.insert(key)).0),
            _ => keys.for_each(|key| (tables.delete::<Orphan>(&key), model.remove(&key)).0),
        }
        let (first, backwards) = (rng.u64(..500), rng.bool());
        let keys = Ino(first)..=Ino(rng.u64(first..500));
        let mut expected = Vec::from_iter(model.range(keys.clone()).copied());
        if backwards {
            expected.reverse();
        }
        let found = tables.scan::<Orphan>(keys, backwards).map(|it| it.unwrap().0);
        assert_eq!(Vec::from_iter(found), expected);
    }
}

#[test]
fn emptying_a_table_from_either_end_takes_linear_work() {
    const RECORDS: u64 = 4000;
    for backwards in [false, true] {
        let mut tables = empty();
        (0..RECORDS).for_each(|number| tables.put(&Ino(number), &Orphan));
        move_to_index(&mut tables);
        let before = Tables::lookups();
        let next = |it: &Tables| it.scan::<Orphan>(Ino(0)..=Ino(RECORDS), backwards).next();
        while let Some(found) = next(&tables) {
            tables.delete::<Orphan>(&found.unwrap().0);
        }
        assert!(Tables::lookups() - before < 20 * RECORDS);
    }
}

#[test]
fn a_value_that_grows_within_a_generation_counts_at_its_full_size() {
    let mut tables = empty();
    tables.put(&Ino(1), &Target(Vec::new()));
    tables.put(&Ino(1), &Target(vec![0; 4000]));
    assert!(tables.dirty_bytes() > 4000);
}
