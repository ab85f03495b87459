//! Encodes two 6+3 stripes, merges them into one 12+3 stripe, erases three shards and decodes.
//!
//! Run it with `cargo run --example merge`.

use std::collections::BTreeMap;

use ebbfs::codes::{Construction, Error, Plan, Symbol, build};
use ebbfs::gf::Gf256;

const TEXT: &str = "Stripes merge as the risk ebbs, and split again as it flows.";
const SHARD_BYTES: usize = TEXT.len() / 12;

type Shards = BTreeMap<Symbol, Vec<u8>>;

/// This ladder has no piggybacks, so a shard is a single sub-symbol.
fn shard(stripe: usize, shard: usize) -> Symbol {
    Symbol { stripe, shard, sub: 0 }
}

fn data_shards(text: &[u8]) -> Shards {
    let pieces = text.chunks(SHARD_BYTES).enumerate();
    pieces.map(|(index, bytes)| (shard(0, index), bytes.to_vec())).collect()
}

/// The same few lines run every plan.
fn run(plan: &Plan, stored: &Shards) -> Shards {
    let mut written = Shards::new();
    for step in plan.steps() {
        let inputs: Vec<&[u8]> = step.reads().iter().map(|read| &stored[read][..]).collect();
        let mut outputs = vec![vec![0; SHARD_BYTES]; step.writes().len()];
        step.apply(&inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        written.extend(step.writes().iter().copied().zip(outputs));
    }
    written
}

fn main() -> Result<(), Error> {
    let (construction, codes) = build(Gf256, Construction::Auto, &"6+3,12+3".parse()?)?;
    let (narrow, wide) = (&codes[0], &codes[1]);

    let mut old_parities = Shards::new();
    for (stripe, half) in TEXT.as_bytes().chunks(6 * SHARD_BYTES).enumerate() {
        for (parity, bytes) in run(&Plan::encode(narrow), &data_shards(half)) {
            old_parities.insert(shard(stripe, parity.shard), bytes);
        }
    }
    println!("encoded two 6+3 stripes with {construction}");

    // The merge is given no data shard at all.
    let merge = Plan::convert(&[narrow, narrow], &[wide], &[])?;
    let mut stripe = run(&merge, &old_parities);
    stripe.extend(data_shards(TEXT.as_bytes()));
    let reencode = Plan::reencode(&[narrow, narrow], &[wide])?;
    println!(
        "merged into 12+3 by reading {} shards; re-encoding reads {}",
        merge.shards_read(),
        reencode.shards_read()
    );

    let erased = [0, 7, 13];
    stripe.retain(|symbol, _| !erased.contains(&symbol.shard));
    println!("erased shards {erased:?}");

    let data: Vec<_> = (0..12).map(|index| shard(0, index)).collect();
    let decoded = run(&Plan::recover(wide, &data, &erased)?, &stripe);
    let text: Vec<u8> = decoded.into_values().flatten().collect();
    assert_eq!(text, TEXT.as_bytes());
    println!("decoded: {}", String::from_utf8_lossy(&text));
    Ok(())
}
