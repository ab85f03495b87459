//! `ebbfs codes`: what each construction would cost on a ladder. It needs no pool.
//!
//! Every cost of a construction is counted from the plan that a pool would run. Only the lower
//! bound comes from a formula.

mod listing;

use std::error::Error;
use std::io::Write;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::codes::{self, Code, Construction, Ladder, Plan, Rung, Step, Symbol};
use crate::gf::{Element, Field, Gf};
use listing::{
    Baseline, Cost, Entry, Listing, Merge, ParityMatrix, PlanStep, Source, Switch, Verdict,
};

const EXAMPLES: &str = "\
Examples:
  ebbfs codes 6+3 12+3 24+3
  ebbfs codes 8+2 16+6 --json
  ebbfs codes 8+2 16+4 16+6
  ebbfs codes 5+4 10+4 --construction multiplicative-b --field 13 --matrices --plan";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The rungs, narrowest first, such as 6+3 12+3; those with the same k are alternatives
    #[arg(value_name = "RUNG", required = true, value_delimiter = ',')]
    rungs: Vec<Rung>,
    /// Show only this construction, and fail if it does not fit
    #[arg(long, value_name = "NAME", ignore_case = true, value_parser = construction_parser())]
    construction: Option<Construction>,
    /// The number of elements in the field, a prime power; pools use 256
    #[arg(long, value_name = "Q", default_value = "256", value_parser = parse_field)]
    field: Gf,
    /// Use grs with its parities at these field elements, such as 0,143,3,6
    #[arg(long, value_name = "B", value_delimiter = ',')]
    points: Vec<Element>,
    /// Print the parity matrices
    #[arg(long)]
    matrices: bool,
    /// Print how each new parity is computed
    #[arg(long)]
    plan: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn construction_parser() -> impl TypedValueParser<Value = Construction> {
    let all = [Construction::Auto].iter().chain(Construction::ALL);
    PossibleValuesParser::new(all.map(|known| known.name())).try_map(|name| name.parse())
}

fn parse_field(text: &str) -> Result<Gf, String> {
    let expected = format!("a field's order is a prime power from 2 to {}", Gf::MAX_ORDER);
    let order: usize = text.trim().parse().map_err(|_| format!("{expected}, such as 13 or 256"))?;
    Gf::new(order).ok_or_else(|| {
        let below = (2..=order.min(Gf::MAX_ORDER)).rev().find_map(Gf::new);
        let above = (order..=Gf::MAX_ORDER).find_map(Gf::new);
        let nearest: Vec<_> = below.iter().chain(&above).map(|f| f.order().to_string()).collect();
        format!("{expected}; try {}", nearest.join(" or "))
    })
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<(), Box<dyn Error + Send + Sync>> {
    let ladder = Ladder::new(args.rungs.clone())?;
    codes::check_size(args.field.order(), &ladder)?;
    let auto = codes::build(args.field.clone(), Construction::Auto, &ladder);
    let constructions = match (args.construction, &args.points[..]) {
        (None, []) => survey(args, &ladder, auto.as_ref().ok())?,
        (Some(chosen), []) => {
            let (construction, codes) = codes::build(args.field.clone(), chosen, &ladder)?;
            vec![fitting(args, &ladder, construction, &codes, true)?]
        }
        (None | Some(Construction::Grs), points) => {
            let codes = codes::build_grs(args.field.clone(), &ladder, points)?;
            vec![fitting(args, &ladder, Construction::Grs, &codes, true)?]
        }
        (Some(other), _) => Err(format!("--points applies to grs, not {other}; drop one of them"))?,
    };
    let rungs = ladder.rungs();
    let listing = Listing {
        ladder: rungs.iter().map(Rung::to_string).collect(),
        field: args.field.order(),
        auto: auto.as_ref().ok().map(|(construction, _)| construction.to_string()),
        sources: sources(&ladder),
        merges: merge_pairs(&ladder).map(|(from, to)| baseline(rungs[from], rungs[to])).collect(),
        constructions,
    };
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&listing)?)?;
    } else {
        write!(out, "{listing}")?;
    }
    // The listing explains a ladder that nothing holds, and the exit status still says so.
    auto?;
    Ok(())
}

/// Every construction. Matrices and plans are shown for the one that `auto` chooses.
fn survey(
    args: &Args,
    ladder: &Ladder,
    auto: Option<&(Construction, Vec<Code<Gf>>)>,
) -> Result<Vec<Entry>, codes::Error> {
    let q = args.field.order();
    let mut entries = Vec::new();
    for &construction in Construction::ALL {
        let chosen = auto.filter(|(chosen, _)| *chosen == construction);
        let Some(reason) = codes::broken_condition(q, construction, ladder) else {
            let (_, codes) = codes::build(args.field.clone(), construction, ladder)?;
            entries.push(fitting(args, ladder, construction, &codes, chosen.is_some())?);
            continue;
        };
        let nearest_ladder = codes::nearest_ladder(q, construction, ladder).map(|l| l.to_string());
        entries.push(entry(ladder, construction, Verdict::Fails { reason, nearest_ladder }));
        // Where the construction refuses, `auto` may still use it and re-encode some merges.
        if let Some((_, codes)) = chosen {
            let fallback = fitting(args, ladder, Construction::Auto, codes, true)?;
            entries.push(Entry { smallest_field: None, ..fallback });
        }
    }
    Ok(entries)
}

fn entry(ladder: &Ladder, construction: Construction, verdict: Verdict) -> Entry {
    Entry {
        name: construction.to_string(),
        fits: matches!(verdict, Verdict::Fits { .. }),
        smallest_field: codes::smallest_field(construction, ladder),
        verdict,
    }
}

fn fitting(
    args: &Args,
    ladder: &Ladder,
    construction: Construction,
    codes: &[Code<Gf>],
    detailed: bool,
) -> Result<Entry, codes::Error> {
    let with_plan = detailed && args.plan;
    let merges = merge_pairs(ladder).map(|(from, to)| merge(&codes[from], &codes[to], with_plan));
    let switches = pairs(ladder, |from, to| from.k == to.k && from != to);
    let switches = switches.map(|(from, to)| switch(&codes[from], &codes[to]));
    let verdict = Verdict::Fits {
        alpha: codes[0].alpha(),
        merges: merges.collect::<Result<_, _>>()?,
        switches: switches.collect::<Result<_, _>>()?,
        matrices: codes.iter().filter(|_| detailed && args.matrices).map(parity_matrix).collect(),
    };
    Ok(entry(ladder, construction, verdict))
}

/// The indices of the ordered pairs of rungs that `is_wanted` accepts.
fn pairs(
    ladder: &Ladder,
    is_wanted: fn(Rung, Rung) -> bool,
) -> impl Iterator<Item = (usize, usize)> {
    let rungs = ladder.rungs();
    let all = (0..rungs.len()).flat_map(|from| (0..rungs.len()).map(move |to| (from, to)));
    all.filter(move |&(from, to)| is_wanted(rungs[from], rungs[to]))
}

fn merge_pairs(ladder: &Ladder) -> impl Iterator<Item = (usize, usize)> {
    pairs(ladder, |from, to| from.k < to.k)
}

fn sources(ladder: &Ladder) -> Vec<Source> {
    let name = |index: usize| ladder.rungs()[index].to_string();
    let source = |index| Some(Source { rung: name(index), from: name(ladder.source(index)?) });
    (0..ladder.rungs().len()).filter_map(source).collect()
}

fn switch(from: &Code<Gf>, to: &Code<Gf>) -> Result<Switch, codes::Error> {
    let plan = Plan::convert(&[from], &[to], &[])?;
    Ok(Switch { from: from.rung().to_string(), to: to.rung().to_string(), cost: cost(&plan, from) })
}

fn cost(plan: &Plan<Gf>, code: &Code<Gf>) -> Cost {
    Cost {
        shards_read: plan.shards_read(),
        shards_written: plan.shards_written(),
        bandwidth: plan.sub_symbols_read() as f64 / code.alpha() as f64,
    }
}

fn baseline(from: Rung, to: Rung) -> Baseline {
    Baseline {
        from: from.to_string(),
        to: to.to_string(),
        stripes: to.k / from.k,
        lower_bound: Cost {
            shards_read: from.least_access(to),
            shards_written: to.r,
            bandwidth: from.least_bandwidth(to),
        },
        reencode: Cost { shards_read: to.k, shards_written: to.r, bandwidth: to.k as f64 },
    }
}

fn merge(from: &Code<Gf>, to: &Code<Gf>, with_plan: bool) -> Result<Merge, codes::Error> {
    let stripes = vec![from; to.rung().k / from.rung().k];
    let plan = Plan::convert(&stripes, &[to], &[])?;
    let steps = plan.steps().iter().filter(|_| with_plan);
    Ok(Merge {
        from: from.rung().to_string(),
        to: to.rung().to_string(),
        cost: cost(&plan, from),
        sub_symbols_read: plan.sub_symbols_read(),
        sub_symbols_written: plan.sub_symbols_written(),
        per_symbol: plan.is_per_symbol(),
        split_bandwidth: cost(&Plan::convert(&[to], &stripes, &[])?, to).bandwidth,
        plan: steps.map(|step| plan_step(step, from, to)).collect(),
    })
}

fn parity_matrix(code: &Code<Gf>) -> ParityMatrix {
    let matrix = code.parity();
    let column = |column| (0..matrix.rows()).map(|row| matrix[(row, column)]).collect();
    ParityMatrix {
        rung: code.rung().to_string(),
        parity_matrix: (0..matrix.columns()).map(column).collect(),
    }
}

fn plan_step(step: &Step<Gf>, from: &Code<Gf>, to: &Code<Gf>) -> PlanStep {
    let read = |symbol: &Symbol| format!("s{}.{}", symbol.stripe, shard_name(symbol, from));
    PlanStep {
        reads: step.reads().iter().map(read).collect(),
        writes: step.writes().iter().map(|symbol| shard_name(symbol, to)).collect(),
        matrix: (0..step.writes().len()).map(|row| step.matrix().row(row).to_vec()).collect(),
    }
}

fn shard_name(symbol: &Symbol, code: &Code<Gf>) -> String {
    let shard = match symbol.shard.checked_sub(code.rung().k) {
        Some(parity) => format!("p{parity}"),
        None => format!("d{}", symbol.shard),
    };
    if code.alpha() == 1 { shard } else { format!("{shard}[{}]", symbol.sub) }
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use serde_json::{Value, json};

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        args: super::Args,
    }

    fn output(line: &str) -> Result<String, String> {
        let words = ["codes"].into_iter().chain(line.split(' '));
        let command = Command::try_parse_from(words).map_err(|error| error.to_string())?;
        let mut out = Vec::new();
        super::run(&command.args, &mut out).map_err(|error| error.to_string())?;
        Ok(String::from_utf8(out).unwrap())
    }

    fn parsed(line: &str) -> Value {
        serde_json::from_str(&output(&format!("{line} --json")).unwrap()).unwrap()
    }

    #[test]
    fn the_listing_gives_costs_for_what_fits_and_reasons_for_the_rest() {
        let listing = parsed("8+2 16+6");
        assert_eq!(listing["auto"], "grs-doubly");
        assert_eq!(listing["merges"][0]["lower_bound"]["shards_read"], 16);
        assert_eq!(listing["merges"][0]["reencode"]["bandwidth"], 16.0);
        let entries = listing["constructions"].as_array().unwrap();
        let named = |name: &str| entries.iter().find(|entry| entry["name"] == name).unwrap();

        let doubly = named("grs-doubly");
        assert_eq!((&doubly["alpha"], &doubly["smallest_field"]), (&json!(3), &json!(23)));
        assert_eq!(doubly["merges"][0]["sub_symbols_read"], 44);
        assert_eq!(
            doubly["merges"][0]["bandwidth"],
            listing["merges"][0]["lower_bound"]["bandwidth"]
        );
        assert_eq!(named("additive")["fits"], false);
        assert_eq!(named("additive")["reason"], "r = 6 must divide q = 256");
    }

    #[test]
    fn alternatives_are_listed_with_their_source_their_bounds_and_the_ways_between_them() {
        let listing = parsed("8+2 16+4 16+6 --construction auto");
        let sources = json!([{"rung": "16+4", "from": "8+2"}, {"rung": "16+6", "from": "8+2"}]);
        assert_eq!(listing["sources"], sources);
        let entry = &listing["constructions"][0];
        for (index, sub_symbols) in [72, 88].into_iter().enumerate() {
            let (merge, bound) =
                (&entry["merges"][index], &listing["merges"][index]["lower_bound"]);
            assert_eq!(merge["sub_symbols_read"], sub_symbols);
            assert_eq!(merge["bandwidth"], bound["bandwidth"]);
        }
        assert_eq!(
            (&entry["switches"][1]["to"], &entry["switches"][1]["shards_read"]),
            (&json!("16+4"), &json!(6))
        );
        let text = output("8+2 16+4 16+6").unwrap();
        assert!(
            text.contains("16+6 is reached from 8+2") && text.contains("16+6 -> 16+4"),
            "{text}"
        );
    }

    #[test]
    fn matrices_and_plans_are_printed_on_request() {
        let line = "5+4,10+4 --construction multiplicative-b --field 13";
        let (plan, row) = ("p0 = 1*s0.p0 + 12*s1.p1", "    9    8   10    1");
        let (brief, full) =
            (output(line).unwrap(), output(&format!("{line} --matrices --plan")).unwrap());
        assert!(!brief.contains(plan) && !brief.contains(row));
        assert!(full.contains(plan) && full.contains(row), "{full}");

        let grs = &parsed("6+4 12+3 --points 0,143,3,6 --matrices")["constructions"][0];
        assert_eq!(grs["matrices"][0]["parity_matrix"][0], json!([83, 196, 150, 191]));
    }

    #[test]
    fn impossible_requests_fail_with_what_to_try() {
        for (line, advice) in [
            ("6+3 13+3", "12+3"),
            ("80+63 160+64", "too large: with alpha = 64"),
            ("1+500 500+500 --field 1024", "fewer shards"),
            ("1+900 2+900 2+899 --field 1024", "too large"),
            ("8+2 16+4 16+4", "twice"),
            ("6x3", "such as 6+3"),
            ("6+3 --field 12", "try 11 or 13"),
            ("6+3 12+3 --field 8", "3+3,6+3"),
            ("6+3 12+3 --construction additive", "6+4,12+4"),
            ("6+3 --construction additive --points 0,3,6", "applies to grs"),
        ] {
            let message = output(line).unwrap_err();
            assert!(message.contains(advice), "{line}: {message}");
        }
    }
}
