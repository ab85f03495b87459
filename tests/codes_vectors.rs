//! Values computed independently of this crate: the paper's examples and two GF(256) ladders.

use ebbfs::codes::{Code, Construction, Plan, Symbol, build, build_grs};
use ebbfs::gf::{Element, Field, Gf, Gf256};

fn codes<F: Field>(field: F, construction: Construction, ladder: &str) -> Vec<Code<F>> {
    build(field, construction, &ladder.parse().unwrap()).unwrap().1
}

/// The paper's P, with a row for each data shard.
fn p<F: Field>(code: &Code<F>) -> Vec<Vec<Element>> {
    let matrix = code.parity();
    let column = |column| (0..matrix.rows()).map(|row| matrix[(row, column)]).collect();
    (0..matrix.columns()).map(column).collect()
}

fn merge<F: Field>(narrow: &Code<F>, wide: &Code<F>) -> Plan<F> {
    Plan::convert(&vec![narrow; wide.rung().k / narrow.rung().k], &[wide], &[]).unwrap()
}

/// Runs a plan on one byte for each shard, through the vectorised kernel.
fn apply(plan: &Plan, byte: impl Fn(&Symbol) -> u8) -> Vec<u8> {
    let mut written = Vec::new();
    for step in plan.steps() {
        let inputs: Vec<u8> = step.reads().iter().map(&byte).collect();
        let mut outputs = vec![0; step.writes().len()];
        step.apply(
            &inputs.chunks(1).collect::<Vec<_>>(),
            &mut outputs.chunks_mut(1).collect::<Vec<_>>(),
        );
        written.extend(step.writes().iter().zip(outputs));
    }
    written.sort();
    written.into_iter().map(|(_, byte)| byte).collect()
}

#[test]
fn example_1_is_construction_1b_over_f13() {
    let expected = [
        [1, 9, 7, 1],
        [9, 8, 10, 1],
        [2, 3, 5, 1],
        [7, 10, 9, 1],
        [8, 2, 11, 1],
        [4, 12, 6, 1],
        [5, 4, 3, 1],
        [10, 11, 8, 1],
        [3, 6, 4, 1],
        [11, 5, 2, 1],
    ];
    let codes = codes(Gf::new(13).unwrap(), Construction::MultiplicativeB, "5+4,10+4");
    assert_eq!(p(&codes[0]), expected[..5]);
    assert_eq!(p(&codes[1]), expected);
}

#[test]
fn example_2_is_construction_2a_over_gf16() {
    let expected = [
        [9, 14, 1],
        [13, 11, 1],
        [7, 6, 1],
        [15, 2, 1],
        [12, 5, 1],
        [10, 4, 1],
        [3, 8, 1],
        [14, 9, 1],
        [11, 13, 1],
        [6, 7, 1],
        [2, 15, 1],
        [5, 12, 1],
        [4, 10, 1],
        [8, 3, 1],
    ];
    let codes = codes(Gf::new(16).unwrap(), Construction::AdditiveA, "7+3,14+3");
    assert_eq!(p(&codes[0]), expected[..7]);
    assert_eq!(p(&codes[1]), expected);
}

#[test]
fn example_4_reads_44_sub_symbols_with_alpha_3() {
    for construction in [Construction::Auto, Construction::Grs, Construction::MultiplicativeA] {
        let codes = codes(Gf256, construction, "8+2,16+6");
        let plan = merge(&codes[0], &codes[1]);
        assert_eq!(codes[0].alpha(), 3);
        assert_eq!((plan.sub_symbols_read(), plan.sub_symbols_written()), (44, 18));
        let mut reads = plan.steps().iter().flat_map(|step| step.reads());
        assert!(reads.all(|read| read.shard >= 8 || read.sub >= 1));
    }
}

#[test]
fn two_targets_read_22_and_27_sub_symbols_of_each_stripe() {
    let codes = codes(Gf256, Construction::Auto, "5+2,10+3,20+4");
    assert_eq!(codes[0].alpha(), 6);
    assert_eq!(merge(&codes[0], &codes[1]).sub_symbols_read(), 2 * 22);
    assert_eq!(merge(&codes[0], &codes[2]).sub_symbols_read(), 4 * 27);
}

#[test]
fn two_alternatives_read_22_and_27_sub_symbols_of_each_stripe() {
    let codes = codes(Gf256, Construction::Auto, "5+2,10+3,10+4");
    let read = |wide| merge(&codes[0], wide).sub_symbols_read();
    assert_eq!((codes[0].alpha(), read(&codes[1]), read(&codes[2])), (6, 2 * 22, 2 * 27));
}

#[test]
fn the_default_ladder_encodes_merges_and_splits_to_known_parities() {
    let message: [u8; 24] = [
        197, 68, 28, 121, 120, 130, 41, 165, 116, 237, 16, 231, 242, 132, 54, 106, 185, 212, 92,
        22, 77, 84, 71, 148,
    ];
    let parities: [&[u8]; 3] = [
        &[30, 140, 255, 226, 36, 63, 71, 136, 147, 128, 176, 2],
        &[252, 121, 84, 199, 147, 20],
        &[59, 37, 74],
    ];
    let codes = codes(Gf256, Construction::Auto, "6+3,12+3,24+3");
    let stripes = |rung: usize| vec![&codes[rung]; 24 / codes[rung].rung().k];
    for from in 0..3 {
        let (k, encode) = (codes[from].rung().k, Plan::encode(&codes[from]));
        let encoded = message.chunks(k).flat_map(|data| apply(&encode, |read| data[read.shard]));
        assert_eq!(encoded.collect::<Vec<_>>(), parities[from]);

        let stored = |read: &Symbol| match read.shard.checked_sub(k) {
            Some(parity) => parities[from][read.stripe * 3 + parity],
            None => message[read.stripe * k + read.shard],
        };
        for (to, expected) in parities.iter().enumerate() {
            let plan = Plan::convert(&stripes(from), &stripes(to), &[]).unwrap();
            assert_eq!(apply(&plan, stored), *expected);
        }
    }
}

#[test]
fn grs_with_given_points_has_the_known_matrices() {
    let data_points: Vec<_> = (0..12).map(|exponent| Gf256.exp(exponent)).collect();
    assert_eq!(data_points, [1, 2, 4, 8, 16, 32, 64, 128, 29, 58, 116, 232]);
    let codes = build_grs(Gf256, &"6+4,12+3".parse().unwrap(), &[0, 143, 3, 6]).unwrap();
    assert_eq!(
        p(&codes[0]),
        [
            [83, 196, 150, 191],
            [82, 196, 151, 159],
            [92, 204, 145, 192],
            [112, 252, 141, 230],
            [232, 28, 245, 55],
            [226, 251, 24, 22]
        ]
    );
    assert_eq!(
        p(&codes[1]),
        [
            [83, 196, 150],
            [82, 196, 151],
            [92, 204, 145],
            [112, 252, 141],
            [232, 28, 245],
            [226, 251, 24],
            [106, 192, 171],
            [45, 49, 29],
            [150, 232, 127],
            [41, 223, 247],
            [61, 235, 215],
            [212, 246, 35]
        ]
    );
    assert_eq!(merge(&codes[0], &codes[1]).shards_read(), 6);
}
