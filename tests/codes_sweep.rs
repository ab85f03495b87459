//! One suite for every construction, over a sweep of ladders and fields. Expected costs come from
//! the paper's formulas and expected symbols from the parity matrices, never from the planner.

use std::collections::{BTreeMap, BTreeSet};

use ebbfs::codes::{Code, Construction, Ladder, Plan, Rung, Symbol, build, build_with_alpha};
use ebbfs::gf::{Element, Field, Gf, Gf256};
use fastrand::Rng;

type Symbols = BTreeMap<Symbol, Element>;

fn random_data<F: Field>(field: &F, code: &Code<F>, rng: &mut Rng) -> Vec<Element> {
    (0..code.rung().k * code.alpha()).map(|_| rng.u16(..field.order() as u16)).collect()
}

/// Every sub-symbol of consecutive stripes that hold `data`.
fn encode<F: Field>(field: &F, codes: &[&Code<F>], mut data: &[Element]) -> Symbols {
    let mut symbols = Symbols::new();
    for (stripe, code) in codes.iter().enumerate() {
        let own = data.split_off(..code.parity().columns()).unwrap();
        let values = own.iter().copied().chain(code.parity().times(field, own));
        let alpha = code.alpha();
        let name = |index| Symbol { stripe, shard: index / alpha, sub: index % alpha };
        symbols.extend(values.enumerate().map(|(index, value)| (name(index), value)));
    }
    symbols
}

/// Runs a plan, and checks what every plan promises.
fn run<F: Field>(plan: &Plan<F>, stored: &Symbols, erased: &[(usize, usize)]) -> Symbols {
    let (mut read, mut written) = (BTreeSet::new(), Symbols::new());
    for step in plan.steps() {
        for (column, symbol) in step.reads().iter().enumerate() {
            assert!(!erased.contains(&(symbol.stripe, symbol.shard)), "{symbol:?} is erased");
            assert!(read.insert(*symbol), "{symbol:?} is read twice");
            assert!((0..step.writes().len()).any(|row| step.matrix()[(row, column)] != 0));
        }
        let inputs: Vec<_> = step.reads().iter().map(|symbol| stored[symbol]).collect();
        for (symbol, value) in step.writes().iter().zip(step.evaluate(&inputs)) {
            assert!(written.insert(*symbol, value).is_none(), "{symbol:?} is written twice");
        }
    }
    written
}

/// Plans a conversion and checks that it equals direct encoding.
fn convert<F: Field>(
    field: &F,
    from: &[&Code<F>],
    to: &[&Code<F>],
    erased: &[(usize, usize)],
) -> Plan<F> {
    let mut rng = Rng::with_seed(3);
    let plan = Plan::convert(from, to, erased).unwrap();
    for _ in 0..2 {
        let data: Vec<_> =
            from.iter().flat_map(|code| random_data(field, code, &mut rng)).collect();
        let mut parities = encode(field, to, &data);
        parities.retain(|symbol, _| symbol.shard >= to[symbol.stripe].rung().k);
        assert_eq!(run(&plan, &encode(field, from, &data), erased), parities);
    }
    plan
}

/// Every way to erase r of the n shards if there are at most `limit`, otherwise a seeded sample.
fn erasure_patterns(rung: Rung, limit: usize, rng: &mut Rng) -> Vec<Vec<usize>> {
    let mut patterns = vec![vec![]];
    for left in (0..rung.r).rev() {
        let grow = |pattern: Vec<usize>| {
            let next = pattern.last().map_or(0, |last| last + 1)..rung.n() - left;
            next.map(move |shard| [&pattern[..], &[shard]].concat())
        };
        patterns = patterns.into_iter().flat_map(grow).collect();
        if patterns.len() > limit {
            return (0..limit / 8).map(|_| rng.choose_multiple(0..rung.n(), rung.r)).collect();
        }
    }
    patterns
}

fn assert_mds<F: Field>(field: &F, code: &Code<F>, limit: usize) {
    let mut rng = Rng::with_seed(5);
    let stored = encode(field, &[code], &random_data(field, code, &mut rng));
    for erased in erasure_patterns(code.rung(), limit, &mut rng) {
        let mut lost = stored.clone();
        lost.retain(|symbol, _| erased.contains(&symbol.shard));
        let wanted: Vec<_> = lost.keys().copied().collect();
        let plan = Plan::recover(code, &wanted, &erased)
            .unwrap_or_else(|error| panic!("without {erased:?}: {error}"));
        let erased: Vec<_> = erased.iter().map(|&shard| (0, shard)).collect();
        assert_eq!(run(&plan, &stored, &erased), lost);
    }
}

/// The read term of the paper's equation 1, in sub-symbols.
fn bandwidth_bound(narrow: Rung, wide: Rung, alpha: usize) -> f64 {
    let each = if narrow.r >= wide.r || narrow.k <= wide.r {
        (alpha * narrow.k.min(wide.r)) as f64
    } else {
        (alpha * narrow.r) as f64 + (alpha * narrow.k * (wide.r - narrow.r)) as f64 / wide.r as f64
    };
    each * (wide.k / narrow.k) as f64
}

/// Merges and splits between two rungs. Returns the merge and whether it meets the bound.
fn merge_and_split<F: Field>(field: &F, narrow: &Code<F>, wide: &Code<F>) -> (Plan<F>, bool) {
    let (from, to, alpha) = (narrow.rung(), wide.rung(), narrow.alpha());
    let stripes = vec![narrow; to.k / from.k];
    let merge = convert(field, &stripes, &[wide], &[]);
    assert_eq!(merge.sub_symbols_written(), to.r * alpha);
    assert!(merge.sub_symbols_read() <= to.k * alpha);
    let optimal = merge.sub_symbols_read() as f64 == bandwidth_bound(from, to, alpha);

    let split = convert(field, &[wide], &stripes, &[]);
    assert!(split.sub_symbols_read() <= to.k * alpha);
    if optimal && from.r == to.r {
        assert_eq!(split.sub_symbols_read(), (to.k - from.k + to.r.min(from.k)) * alpha);
    }
    (merge, optimal)
}

fn ladder(text: &str) -> Ladder {
    text.parse().unwrap()
}

/// Checks every two-rung ladder in the ranges that `construction` accepts, and counts them.
fn sweep<F: Field>(field: &F, construction: Construction, ks: &[usize], rs: &[usize]) -> usize {
    let mut checked = BTreeSet::new();
    let pairs = rs.iter().flat_map(|&narrow| rs.iter().map(move |&wide| (narrow, wide)));
    let shapes = ks.iter().flat_map(|&k| [2, 3, 5].map(|stripes| (k, stripes)));
    let mut count = 0;
    for ((k, stripes), (ri, rf)) in shapes.flat_map(|shape| pairs.clone().map(move |r| (shape, r)))
    {
        let ladder = ladder(&format!("{k}+{ri},{}+{rf}", k * stripes));
        let Ok((_, codes)) = build(field.clone(), construction, &ladder) else {
            continue;
        };
        println!("{construction} {ladder} over {field:?}");
        for code in codes.iter().filter(|code| checked.insert(format!("{:?}", code.parity()))) {
            assert_mds(field, code, if code.alpha() == 1 { 220 } else { 56 });
        }
        let gcd = (1..=ri).rfind(|d| ri % d == 0 && rf % d == 0).unwrap();
        assert_eq!(codes[0].alpha(), if k > rf && rf > ri { rf / gcd } else { 1 });
        let (merge, optimal) = merge_and_split(field, &codes[0], &codes[1]);
        assert!(optimal, "read {}", merge.sub_symbols_read());
        if rf <= k.min(ri) {
            assert_eq!((merge.shards_read(), merge.shards_written()), (stripes * rf, rf));
            let promised = match construction {
                Construction::Grs => false,
                Construction::GrsDoubly => rf <= 2,
                Construction::Auto => rf <= 2 || ri <= 3,
                _ => true,
            };
            if promised {
                assert!(merge.is_per_symbol());
                assert_eq!(merge.steps().len(), rf);
                assert!(merge.steps().iter().all(|step| step.reads().len() == stripes));
            }
        }
        count += 1;
    }
    count
}

#[test]
fn every_construction_is_mds_and_meets_the_bound_over_gf256() {
    for &construction in Construction::ALL.iter().chain(&[Construction::Auto]) {
        let count = sweep(&Gf256, construction, &[1, 3, 5, 8], &[1, 2, 3, 4, 5, 6, 7]);
        assert!(count >= 30, "{construction} accepted only {count} ladders");
    }
}

#[test]
fn every_construction_is_mds_and_meets_the_bound_over_small_fields() {
    for &construction in Construction::ALL {
        let over = |q| sweep(&Gf::new(q).unwrap(), construction, &[2, 4, 5], &[2, 3, 4, 5]);
        let count: usize = [8, 13, 16, 25, 27].map(over).iter().sum();
        assert!(count >= 15, "{construction} accepted only {count} ladders");
    }
}

#[test]
fn large_subgroups_merge_per_symbol() {
    for (construction, text) in [
        (Construction::Multiplicative, "16+15,240+15"),
        (Construction::MultiplicativeA, "16+16,48+16,240+16"),
        (Construction::MultiplicativeB, "14+19,238+9"),
        (Construction::Additive, "8+8,24+8,48+8"),
        (Construction::AdditiveA, "10+9,20+9,80+9"),
    ] {
        let (_, codes) = build(Gf256, construction, &ladder(text)).unwrap();
        codes.iter().for_each(|code| assert_mds(&Gf256, code, 80));
        for [narrow, wide] in codes.array_windows() {
            let (merge, optimal) = merge_and_split(&Gf256, narrow, wide);
            assert!(optimal && merge.is_per_symbol(), "{construction} {text}");
        }
    }
}

#[test]
fn field_size_optimal_cases_reach_the_longest_mds_codes() {
    for (construction, q, text, beyond_q) in [
        (Construction::MultiplicativeB, 13, "5+4,10+4", 1),
        (Construction::MultiplicativeB, 256, "84+5,252+5", 1),
        (Construction::AdditiveA, 16, "7+3,14+3", 1),
        (Construction::AdditiveA, 27, "8+4,24+4", 1),
        (Construction::AdditiveA, 256, "63+5,252+5", 1),
        (Construction::Grs, 13, "5+3,10+3", 0),
        (Construction::Grs, 256, "126+4,252+4", 0),
        (Construction::GrsDoubly, 13, "5+4,10+4", 1),
        (Construction::GrsDoubly, 11, "5+7,10+2", 1),
        (Construction::GrsDoubly, 13, "5+2,10+4", 1),
        (Construction::GrsDoubly, 256, "126+6,252+5", 1),
        (Construction::GrsTriply, 16, "5+3,15+3", 2),
        (Construction::GrsTriply, 256, "85+3,255+3", 2),
    ] {
        let field = Gf::new(q).unwrap();
        let (_, codes) = build(field.clone(), construction, &ladder(text)).unwrap();
        assert_eq!(codes[1].rung().n(), q + beyond_q);
        codes.iter().for_each(|code| assert_mds(&field, code, 1001));
        assert!(merge_and_split(&field, &codes[0], &codes[1]).1, "{construction} {text}");

        let longer = Rung { r: codes[1].rung().r + 1, ..codes[1].rung() };
        let longer = Ladder::new(vec![codes[0].rung(), longer]).unwrap();
        assert!(build(field, construction, &longer).is_err(), "{construction} {longer}");
    }
}

/// The merges of a ladder, as pairs of indices, that read more than the bound.
fn costly_merges(construction: Construction, text: &str) -> Vec<(usize, usize)> {
    println!("{construction} {text}");
    let (_, codes) = build(Gf256, construction, &ladder(text)).unwrap();
    codes.iter().for_each(|code| assert_mds(&Gf256, code, 56));
    let mut pairs: Vec<_> = (0..codes.len()).flat_map(|j| (0..j).map(move |i| (i, j))).collect();
    pairs.retain(|&(i, j)| !merge_and_split(&Gf256, &codes[i], &codes[j]).1);
    pairs
}

#[test]
fn every_rung_merges_optimally_into_every_higher_one() {
    for text in [
        "6+3,12+3,24+3,48+3",
        "6+3,12+3,24+2",
        "6+3,12+2,24+3",
        "6+4,12+4,24+4",
        "6+4,12+3,24+3",
        "6+5,12+4,24+3",
        "6+6,12+6,24+4",
        "6+2,12+3,24+3",
        "6+2,12+2,24+3",
        "6+3,12+3,24+4",
        "8+4,16+4,32+6",
        "3+2,6+2,12+3",
        "2+1,4+2,8+3",
    ] {
        assert_eq!(costly_merges(Construction::Auto, text), [], "{text}");
    }
}

#[test]
fn several_targets_are_each_reached_optimally_from_the_first_rung() {
    for text in ["5+2,10+3,20+4", "7+2,14+4,28+6", "6+1,12+2,24+3,48+4", "6+2,12+3,24+4,48+5"] {
        for construction in [Construction::Grs, Construction::GrsDoubly] {
            assert!(costly_merges(construction, text).iter().all(|pair| pair.0 > 0), "{text}");
        }
    }
}

#[test]
fn piggybacks_are_used_even_where_the_parities_alone_could_decode_the_stripe() {
    let (_, codes) = build(Gf256, Construction::Auto, &ladder("6+6,12+2,24+3")).unwrap();
    let merge = convert(&Gf256, &[&codes[0]; 4], &[&codes[2]], &[]);
    assert!(merge.sub_symbols_read() < 24 * codes[0].alpha(), "{}", merge.sub_symbols_read());
}

#[test]
fn auto_builds_any_ladder_that_the_field_holds() {
    let mut rng = Rng::with_seed(7);
    for _ in 0..60 {
        let mut k = rng.usize(1..8);
        let rungs = (0..rng.usize(1..5)).map(|_| {
            k *= 2;
            format!("{}+{}", k / 2, rng.usize(1..6))
        });
        let text = rungs.collect::<Vec<_>>().join(",");
        assert!(!costly_merges(Construction::Auto, &text).contains(&(0, 1)), "{text}");
    }
    for text in ["51+4,255+3", "128+3,256+1", "1+256", "8+2,16+4,32+3", "12+2,24+11,48+13"] {
        costly_merges(Construction::Auto, text);
    }
}

#[test]
fn longer_ladders_are_mds_and_start_with_an_optimal_merge_in_every_construction() {
    let mut rng = Rng::with_seed(8);
    for &construction in Construction::ALL {
        let random_ladder = || {
            let (k, stripes) = (rng.usize(1..9), rng.usize(2..4));
            let [a, b, c] = [(); 3].map(|()| rng.usize(1..8));
            (format!("{k}+{a},{}+{b},{}+{c}", k * stripes, k * stripes * 2), b == c)
        };
        let fitting = std::iter::repeat_with(random_ladder)
            .filter(|(text, _)| build(Gf256, construction, &ladder(text)).is_ok());
        for (text, settled) in fitting.take(15) {
            let costly = costly_merges(construction, &text);
            assert!(!costly.contains(&(0, 1)));
            assert!(costly.is_empty() || !settled || !construction.to_string().starts_with("grs"));
        }
    }
}

#[test]
fn conversions_read_around_any_erasures_that_the_stripes_survive() {
    let mut rng = Rng::with_seed(9);
    for text in ["6+3,12+3,24+3", "5+2,10+3,20+4", "6+4,12+4,24+3", "4+2,8+6,16+6"] {
        let (_, codes) = build(Gf256, Construction::Auto, &ladder(text)).unwrap();
        let [a, b, c] = [&codes[0], &codes[1], &codes[2]];
        let layouts: [&[&Code]; 5] = [&[a, a, a, a], &[b, a, a], &[a, b, a], &[b, b], &[c]];
        for (from, to) in layouts.iter().flat_map(|from| layouts.map(|to| (from, to))) {
            let mut erased = Vec::new();
            for (stripe, code) in from.iter().enumerate() {
                let count = rng.usize(..=code.rung().r);
                let shards = rng.choose_multiple(0..code.rung().n(), count);
                erased.extend(shards.into_iter().map(|shard| (stripe, shard)));
            }
            convert(&Gf256, from, to, &erased);
        }
    }
}

/// Converts the fewest whole stripes of one code into another, and returns the sub-symbols read.
fn regroup(from: &Code, to: &Code) -> usize {
    let (old, new) = (from.rung().k, to.rung().k);
    let data = (1..).map(|stripes| stripes * old).find(|data| data % new == 0).unwrap();
    let read =
        convert(&Gf256, &vec![from; data / old], &vec![to; data / new], &[]).sub_symbols_read();
    assert!(read <= data * from.alpha());
    read
}

#[test]
fn every_alternative_to_the_second_rung_is_mds_and_meets_the_bound_in_every_construction() {
    let mut rng = Rng::with_seed(10);
    for &construction in Construction::ALL.iter().chain(&[Construction::Auto]) {
        let random_ladder = || {
            let (k, stripes, count) = (rng.usize(1..8), rng.usize(2..4), rng.usize(2..4));
            let mut parities = rng.choose_multiple(1..7, count);
            rng.shuffle(&mut parities);
            let wide = parities.into_iter().map(|r| Rung { k: k * stripes, r });
            Ladder::new([Rung { k, r: rng.usize(1..7) }].into_iter().chain(wide).collect()).unwrap()
        };
        // Only a named construction refuses an alpha that is too large, where `Auto` re-encodes.
        let is_small = |ladder: &Ladder| {
            build(Gf256, Construction::Grs, ladder).is_ok_and(|(_, codes)| codes[0].alpha() <= 12)
        };
        let ladders = std::iter::repeat_with(random_ladder).filter(is_small);
        for (_, codes) in ladders.flat_map(|it| build(Gf256, construction, &it)).take(12) {
            println!("{construction} {:?}", Vec::from_iter(codes.iter().map(Code::rung)));
            for wide in &codes[1..] {
                assert_mds(&Gf256, wide, 56);
                assert!(merge_and_split(&Gf256, &codes[0], wide).1, "{}", wide.rung());
                codes[1..].iter().for_each(|other| _ = regroup(wide, other));
            }
        }
    }
}

#[test]
fn alternatives_higher_up_and_the_rungs_above_them_are_reached_at_the_bound() {
    for text in [
        "6+2,12+2,24+3,24+4",
        "6+3,12+3,24+4,24+2",
        "6+4,12+3,24+2,24+3,24+4",
        "8+2,16+4,16+6,32+6,32+4",
        "8+2,16+6,16+4,32+4",
        "8+3,16+4,16+2,32+2,32+1",
    ] {
        let (_, codes) = build(Gf256, Construction::Auto, &ladder(text)).unwrap();
        for (index, wide) in codes.iter().enumerate().skip(1) {
            assert_mds(&Gf256, wide, 56);
            let narrow = &codes[ladder(text).source(index).unwrap()];
            assert!(merge_and_split(&Gf256, narrow, wide).1, "{} of {text}", wide.rung());
        }
    }
}

/// The fewest sub-symbols of one stripe of `from` that determine the parities of `to`, found by
/// trying every set of them.
fn fewest_reads(from: &Code, to: &Code) -> usize {
    let (data, parity) = (from.parity().columns(), from.parity());
    let unit = |at| Vec::from_iter((0..data).map(|column| Element::from(column == at)));
    let parities = (0..parity.rows()).map(|row| parity.row(row).to_vec());
    let stored = Vec::from_iter((0..data).map(unit).chain(parities));
    let width = to.parity().columns();
    let placed = |start: usize, row: usize| {
        [&vec![0; start], to.parity().row(row), &vec![0; data - start - width]].concat()
    };
    let starts = (0..data).step_by(width);
    let goals = starts.flat_map(|start| (0..to.parity().rows()).map(move |row| (start, row)));
    let goals = Vec::from_iter(goals.map(|(start, row)| placed(start, row)));
    // Adds a row to a basis in echelon form, and returns whether it was independent.
    let extend = |basis: &mut Vec<(usize, Vec<Element>)>, row: &Vec<Element>| {
        let mut row = row.clone();
        for (pivot, other) in basis.iter() {
            let factor = Gf256.mul(row[*pivot], Gf256.inv(other[*pivot]));
            row.iter_mut().zip(other).for_each(|(entry, term)| *entry ^= Gf256.mul(factor, *term));
        }
        let pivot = row.iter().position(|&entry| entry != 0);
        basis.extend(pivot.map(|pivot| (pivot, row)));
        pivot.is_some()
    };
    let suffices = |set: u32| {
        let mut basis = Vec::new();
        (0..stored.len())
            .filter(|at| set >> at & 1 == 1)
            .for_each(|at| _ = extend(&mut basis, &stored[at]));
        goals.iter().all(|goal| !extend(&mut basis, goal))
    };
    let has_set_of = |size| {
        (0..1u32 << stored.len()).any(|set| set.count_ones() as usize == size && suffices(set))
    };
    // Any set that suffices still does with one more.
    (0..data).rev().find(|&size| !has_set_of(size)).unwrap() + 1
}

#[test]
fn no_smaller_set_of_reads_leads_to_another_alternative_or_back_down() {
    for text in ["3+1,6+2,6+1", "3+2,6+3,6+2,6+1", "4+4,8+3,8+4,8+2", "3+5,6+2,6+5", "4+4,8+4,8+2"]
    {
        let (_, codes) = build(Gf256, Construction::Auto, &ladder(text)).unwrap();
        for (from, to) in codes[1..].iter().flat_map(|from| codes.iter().map(move |to| (from, to)))
        {
            assert_eq!(
                regroup(from, to),
                fewest_reads(from, to),
                "{} to {}",
                from.rung(),
                to.rung()
            );
        }
    }
}

#[test]
fn stripes_convert_between_the_codes_of_different_ladders_with_one_alpha() {
    for (old, new) in [("2+2,4+2", "3+3,9+3"), ("4+2,8+2", "4+3,8+3"), ("6+2,12+3", "4+4,8+4")] {
        let (_, old) = build(Gf256, Construction::Auto, &ladder(old)).unwrap();
        let (_, new) = build_with_alpha(Gf256, &ladder(new), old[0].alpha()).unwrap();
        for (one, other) in old.iter().flat_map(|one| new.iter().map(move |other| (one, other))) {
            let reads = [regroup(one, other), regroup(other, one)];
            println!("{} to {} and back reads {reads:?}", one.rung(), other.rung());
        }
    }
    // The first two parities of these codes are the same, so dropping the third reads no data.
    let [two, three] =
        ["8+2", "8+3"].map(|it| build(Gf256, Construction::Auto, &ladder(it)).unwrap().1);
    assert_eq!([regroup(&two[0], &three[0]), regroup(&three[0], &two[0])], [8, 2]);
    let erased = [(0, 1), (0, 9)];
    convert(&Gf256, &[&two[0]], &[&three[0]], &erased);
}
