//! What callers of `codes` rely on: its choices, what its plans read, and how it refuses.

use std::collections::BTreeSet;

use ebbfs::codes::{
    Code, Construction, Ladder, Plan, Rung, Symbol, build, build_grs, build_with_alpha,
};
use ebbfs::gf::{Gf, Gf256};

fn ladder(text: &str) -> Ladder {
    text.parse().unwrap()
}

fn auto(text: &str) -> Vec<Code> {
    build(Gf256, Construction::Auto, &ladder(text)).unwrap().1
}

fn shards_read(plan: &Plan, stripe: usize) -> Vec<usize> {
    let reads = plan.steps().iter().flat_map(|step| step.reads());
    let shards: BTreeSet<_> = reads.filter(|s| s.stripe == stripe).map(|s| s.shard).collect();
    shards.into_iter().collect()
}

fn symbol(shard: usize, sub: usize) -> Symbol {
    Symbol { stripe: 0, shard, sub }
}

#[test]
fn ladders_and_names_parse_as_people_type_them() {
    for text in ["6+3,12+3", " 6 + 3 , 12+3, ", "6+3 12+3"] {
        assert_eq!(ladder(text).to_string(), "6+3,12+3");
    }
    for &construction in Construction::ALL {
        assert_eq!(construction.to_string().to_uppercase().parse(), Ok(construction));
    }
    assert!("rs".parse::<Construction>().unwrap_err().to_string().contains("grs-doubly"));
}

#[test]
fn a_bad_ladder_is_refused_with_its_cause() {
    for (text, cause) in [
        ("", "at least one rung"),
        ("6", "such as 6+3"),
        ("6+3+1", "such as 6+3"),
        ("6+-3", "such as 6+3"),
        ("6+0", "nearest that works is 6+1"),
        ("6+3,6+2", "nearest that works is 12+2"),
        ("6+3,17+3", "nearest that works is 18+3"),
        ("8+2,16+4,16+6,16+4", "16+4 is in the ladder twice"),
        ("1+1,2+1,2+2,2+3,2+4,2+5,2+6,2+7,2+8,2+9", "at most 8 rungs"),
        ("12+3,6+3", "from narrow to wide"),
    ] {
        let message = text.parse::<Ladder>().unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn a_ladder_says_which_rung_each_is_reached_from() {
    let branching = ladder("8+2,16+6,16+4,32+4,32+6");
    let sources = Vec::from_iter((0..6).map(|index| branching.source(index)));
    assert_eq!(sources, [None, Some(0), Some(0), Some(2), Some(2), None]);
    assert!(branching.has_alternatives() && !ladder("8+2,16+6").has_alternatives());
}

#[test]
fn a_ladder_built_with_a_given_alpha_has_the_piggybacks_that_fit_it() {
    let merge_reads = |alpha| {
        let (_, codes) = build_with_alpha(Gf256, &ladder("6+2,12+3"), alpha)?;
        assert!(codes.iter().all(|code| code.alpha() == alpha));
        Plan::convert(&[&codes[0]; 2], &[&codes[1]], &[])
            .map(|plan| plan.sub_symbols_read() / alpha)
    };
    assert_eq!([1, 2, 3, 6].map(merge_reads), [12, 12, 8, 8].map(Ok));
    assert!(merge_reads(0).is_err() && merge_reads(65).is_err());
}

#[test]
fn auto_prefers_per_symbol_merges_and_then_room_to_grow() {
    for (text, expected) in [
        ("6+3", Construction::GrsTriply),
        ("6+3,12+3,24+3", Construction::GrsTriply),
        ("6+2,12+3", Construction::GrsTriply),
        ("4+2,8+2", Construction::GrsDoubly),
        ("8+4", Construction::GrsDoubly),
        ("6+4,12+4,24+4", Construction::Additive),
        ("6+5,30+5", Construction::Multiplicative),
        ("6+6,12+6", Construction::MultiplicativeA),
        ("6+4,30+4", Construction::GrsDoubly),
    ] {
        assert_eq!(build(Gf256, Construction::Auto, &ladder(text)).unwrap().0, expected, "{text}");
    }
}

#[test]
fn a_further_rung_leaves_the_lower_codes_unchanged() {
    for (construction, lower, rung) in [
        (Construction::Auto, "6+3,12+3", "24+3"),
        (Construction::Auto, "8+2,16+6", "32+6"),
        (Construction::Grs, "6+4,12+3", "24+3"),
        (Construction::GrsDoubly, "6+5,12+5", "24+4"),
        (Construction::Additive, "6+4,12+4", "24+4"),
        (Construction::Multiplicative, "6+5,12+5", "24+5"),
    ] {
        let codes = |text: &str| build(Gf256, construction, &ladder(text)).unwrap().1;
        assert_eq!(codes(lower), codes(&format!("{lower},{rung}"))[..2], "{lower}");
    }
}

#[test]
fn a_refusal_names_the_condition_and_a_ladder_that_builds() {
    use Construction::*;
    for (construction, q, text, condition, nearest) in [
        (Multiplicative, 256, "6+4,12+4", "r = 4 must divide q-1 = 255", "6+5,12+5"),
        (Multiplicative, 256, "6+3,12+3,24+3", "at most r = 3 stripes", "6+5,12+5,24+5"),
        (MultiplicativeB, 13, "6+4,12+4", "- 1 = 5, and is 6", "5+4,10+4"),
        (Additive, 256, "6+3,12+3", "r = 3 must divide q = 256", "6+4,12+4"),
        (AdditiveA, 256, "6+2,12+2", "r must be at least 3", "6+3,12+3"),
        (Grs, 256, "127+3,254+3", "at most q = 256 shards", "126+3,252+3"),
        (GrsTriply, 256, "6+4,12+4", "r must be 3", "6+3,12+3"),
        (Additive, 256, "8+2,16+4,16+2", "has alternatives", "4+2,8+4,8+2"),
        (Auto, 256, "150+3,300+3,300+4", "q+1 = 257 shards", "126+3,252+3,252+4"),
        (Auto, 256, "150+3,300+3", "q+1 = 257 shards", "127+3,254+3"),
    ] {
        let attempt = |text| build(Gf::new(q).unwrap(), construction, &ladder(text));
        let message = attempt(text).unwrap_err().to_string();
        assert!(message.contains(condition), "{message}");
        assert!(message.contains(&format!("nearest ladder that works is {nearest}")), "{message}");
        assert!(attempt(nearest).is_ok());
    }
}

#[test]
fn alpha_above_64_is_refused_by_name_and_avoided_by_auto() {
    let text = "12+2,24+11,48+13";
    let error = build(Gf256, Construction::Grs, &ladder(text)).unwrap_err();
    assert!(error.to_string().contains("alpha = 143"), "{error}");
    assert!(auto(text).iter().all(|code| code.alpha() == 11));
}

#[test]
fn enormous_parameters_are_refused_without_overflow() {
    let most = usize::MAX;
    for text in [
        format!("{most}+{most}"),
        format!("1+1,{most}+2"),
        format!("1+1,{most}+2,{most}+{most}"),
        format!("{}+1,{}+{}", most / 2, most - 1, most / 4),
    ] {
        for &construction in Construction::ALL.iter().chain(&[Construction::Auto]) {
            assert!(build(Gf256, construction, &ladder(&text)).is_err());
        }
    }
}

#[test]
fn unusable_grs_points_are_refused() {
    for (points, cause) in [
        (&[0, 143][..], "needs 3 points"),
        (&[0, 143, 143], "twice"),
        (&[0, 143, 256], "not in GF(256)"),
        (&[0, 143, 232], "data shard of 12+3"),
    ] {
        let error = build_grs(Gf256, &ladder("6+3,12+3"), points).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_code_survives_storage_as_bytes_and_a_wrong_shape_is_refused() {
    for code in auto("5+2,10+3,20+4") {
        let (rung, bytes) = (code.rung(), code.parity_bytes());
        assert_eq!(Code::from_parity_bytes(rung, 6, &bytes), Ok(code));
        assert!(Code::from_parity_bytes(rung, 6, &bytes[1..]).is_err());
        for alpha in [0, 5, usize::MAX] {
            assert!(Code::from_parity_bytes(rung, alpha, &bytes).is_err());
        }
    }
    assert!(Code::from_parity_bytes(Rung { k: 0, r: 3 }, 1, &[]).is_err());
    assert!(Code::from_parity_bytes(Rung { k: usize::MAX, r: 2 }, 64, &[]).is_err());
}

#[test]
fn recovery_reads_data_then_low_parities_and_copies_what_is_there() {
    let code = &auto("6+3")[0];
    let reads = |wanted: &[usize], erased: &[usize]| {
        let wanted: Vec<_> = wanted.iter().map(|&shard| symbol(shard, 0)).collect();
        shards_read(&Plan::recover(code, &wanted, erased).unwrap(), 0)
    };
    assert_eq!(reads(&[1], &[1]), [0, 2, 3, 4, 5, 6]);
    assert_eq!(reads(&[1], &[1, 2, 6]), [0, 3, 4, 5, 7, 8]);
    assert_eq!(reads(&[7], &[7]), [0, 1, 2, 3, 4, 5]);
    assert_eq!(reads(&[1, 8], &[1]), [0, 2, 3, 4, 5, 8]);
    assert_eq!(reads(&[5, 8, 5], &[0, 1, 2, 3]), [5, 8]);
    assert!(reads(&[], &[]).is_empty());
}

#[test]
fn recovering_a_sub_symbol_without_a_piggyback_reads_only_its_own_column() {
    let plan = Plan::recover(&auto("8+2,16+6")[0], &[symbol(3, 0)], &[3]).unwrap();
    assert_eq!(plan.sub_symbols_read(), 8);
}

#[test]
fn an_erasure_raises_the_cost_of_its_own_stripe_only() {
    let codes = auto("6+3,18+3");
    let plan = Plan::convert(&[&codes[0]; 3], &[&codes[1]], &[(0, 2), (1, 7)]).unwrap();
    assert_eq!(shards_read(&plan, 0), [6, 7, 8]);
    assert_eq!(shards_read(&plan, 1), [0, 1, 2, 3, 4, 5]);
    assert_eq!(shards_read(&plan, 2), [6, 7, 8]);
}

#[test]
fn mixed_stripes_merge_from_parities_and_split_without_the_widest() {
    let codes = auto("6+3,12+3,24+3");
    let (mixed, wide) = ([&codes[1], &codes[0], &codes[0]], [&codes[2]]);
    assert_eq!(Plan::convert(&mixed, &wide, &[]).unwrap().shards_read(), 9);
    assert_eq!(shards_read(&Plan::convert(&wide, &mixed, &[]).unwrap(), 0), Vec::from_iter(12..27));
    assert_eq!(shards_read(&Plan::reencode(&wide, &mixed).unwrap(), 0), Vec::from_iter(0..24));
}

#[test]
fn plans_that_cannot_be_made_are_errors() {
    let (codes, piggybacked) = (auto("6+3,12+3"), auto("6+2,12+3"));
    let (narrow, wide) = (&codes[0], &codes[1]);
    let four_lost = [(1, 0), (1, 1), (1, 2), (1, 6)];
    for (plan, cause) in [
        (Plan::recover(narrow, &[symbol(0, 0)], &[0, 1, 2, 3]), "4 are lost"),
        (Plan::recover(narrow, &[symbol(9, 0)], &[]), "outside"),
        (Plan::recover(narrow, &[symbol(0, 1)], &[]), "outside"),
        (Plan::recover(narrow, &[], &[9]), "no shard 9"),
        (Plan::convert(&[narrow; 2], &[wide], &four_lost), "4 are lost"),
        (Plan::convert(&[narrow; 2], &[wide], &[(2, 0)]), "no stripe 2"),
        (Plan::convert(&[narrow], &[wide], &[]), "have 6 and the new 12"),
        (Plan::convert(&[], &[], &[]), "have 0"),
        (Plan::convert(&[narrow; 2], &[&piggybacked[1]], &[]), "differ in alpha"),
    ] {
        let message = plan.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
