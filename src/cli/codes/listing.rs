//! What `ebbfs codes` prints. The text and the JSON come from the same values, and scripts read
//! the JSON: add fields freely, and never rename or remove one.

use std::fmt;

use serde::Serialize;

use crate::gf::Element;
use crate::units::three_digits;

#[derive(Serialize)]
pub struct Listing {
    pub ladder: Vec<String>,
    pub field: usize,
    /// What `init` would use, if anything fits.
    pub auto: Option<String>,
    /// For each rung but the first.
    pub sources: Vec<Source>,
    /// For each rung and each wider one, in the order of each construction's `merges`.
    pub merges: Vec<Baseline>,
    pub constructions: Vec<Entry>,
}

/// The rung that another is reached from.
#[derive(Serialize)]
pub struct Source {
    pub rung: String,
    pub from: String,
}

#[derive(Serialize)]
pub struct Baseline {
    pub from: String,
    pub to: String,
    pub stripes: usize,
    pub lower_bound: Cost,
    pub reencode: Cost,
}

#[derive(Serialize)]
pub struct Cost {
    /// Shards of which any part is read.
    pub shards_read: usize,
    pub shards_written: usize,
    /// Bytes read, in shards.
    pub bandwidth: f64,
}

#[derive(Serialize)]
pub struct Entry {
    pub name: String,
    pub fits: bool,
    pub smallest_field: Option<usize>,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Verdict {
    Fits {
        alpha: usize,
        merges: Vec<Merge>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        switches: Vec<Switch>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        matrices: Vec<ParityMatrix>,
    },
    Fails {
        reason: String,
        nearest_ladder: Option<String>,
    },
}

#[derive(Serialize)]
pub struct Merge {
    pub from: String,
    pub to: String,
    #[serde(flatten)]
    pub cost: Cost,
    pub sub_symbols_read: usize,
    pub sub_symbols_written: usize,
    pub per_symbol: bool,
    /// Bytes read to undo the merge, in shards.
    pub split_bandwidth: f64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub plan: Vec<PlanStep>,
}

/// The conversion of one stripe into an alternative of its rung.
#[derive(Serialize)]
pub struct Switch {
    pub from: String,
    pub to: String,
    #[serde(flatten)]
    pub cost: Cost,
}

/// The paper's P: a row for each data sub-symbol and a column for each parity sub-symbol.
#[derive(Serialize)]
pub struct ParityMatrix {
    pub rung: String,
    pub parity_matrix: Vec<Vec<Element>>,
}

#[derive(Serialize)]
pub struct PlanStep {
    pub reads: Vec<String>,
    pub writes: Vec<String>,
    pub matrix: Vec<Vec<Element>>,
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} over GF({}): ", self.ladder.join(","), self.field)?;
        match &self.auto {
            Some(name) => writeln!(f, "auto chooses {name}.")?,
            None => writeln!(f, "nothing fits.")?,
        }
        if self.sources.array_windows().any(|[one, next]| one.from == next.from) {
            for Source { rung, from } in &self.sources {
                writeln!(f, "{rung} is reached from {from}.")?;
            }
        }
        writeln!(f, "\nconstruction      smallest field  fits")?;
        self.constructions.iter().try_for_each(|entry| entry.write_verdict(f))?;
        if self.auto.is_some() && !self.merges.is_empty() {
            (0..self.merges.len()).try_for_each(|index| self.write_costs(f, index))?;
            self.constructions.iter().try_for_each(|entry| entry.write_switches(f))?;
            writeln!(
                f,
                "\nAccess is the number of shards read from. Bandwidth is the amount read, in shards."
            )?;
        }
        self.constructions.iter().try_for_each(|entry| entry.write_details(f))
    }
}

impl Listing {
    fn write_costs(&self, f: &mut fmt::Formatter<'_>, index: usize) -> fmt::Result {
        let Baseline { from, to, stripes, lower_bound, reencode } = &self.merges[index];
        writeln!(
            f,
            "\n{stripes} x {from} -> {to}, writing {} new parities",
            reencode.shards_written
        )?;
        writeln!(
            f,
            "                  access  bandwidth  sub-symbols  per-symbol  split bandwidth"
        )?;
        writeln!(f, "{}", lower_bound.columns("lower bound"))?;
        for entry in &self.constructions {
            if let Verdict::Fits { merges, .. } = &entry.verdict {
                let merge = &merges[index];
                writeln!(
                    f,
                    "{}{:>13}{:>12}{:>17}",
                    merge.cost.columns(&entry.name),
                    merge.sub_symbols_read,
                    if merge.per_symbol { "yes" } else { "no" },
                    three_digits(merge.split_bandwidth)
                )?;
            }
        }
        writeln!(f, "{}{:>42}", reencode.columns("re-encoding"), reencode.shards_read)
    }
}

impl Cost {
    fn columns(&self, name: &str) -> String {
        format!("{name:<18}{:>6}{:>11}", self.shards_read, three_digits(self.bandwidth))
    }
}

impl Entry {
    fn write_verdict(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let field = self.smallest_field.map_or("-".into(), |q| format!("GF({q})"));
        write!(f, "{:<18}{field:<16}", self.name)?;
        match &self.verdict {
            Verdict::Fits { alpha, .. } => writeln!(f, "yes, with alpha {alpha}"),
            Verdict::Fails { reason, nearest_ladder } => {
                writeln!(f, "no: {reason}")?;
                nearest_ladder
                    .iter()
                    .try_for_each(|ladder| writeln!(f, "{:38}nearest: {ladder}", ""))
            }
        }
    }

    fn write_switches(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Verdict::Fits { switches, .. } = &self.verdict else { return Ok(()) };
        if !switches.is_empty() {
            writeln!(f, "\nBetween alternatives, with {}", self.name)?;
            writeln!(f, "                  access  bandwidth")?;
        }
        let row = |it: &Switch| it.cost.columns(&format!("{} -> {}", it.from, it.to));
        switches.iter().try_for_each(|switch| writeln!(f, "{}", row(switch)))
    }

    fn write_details(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Verdict::Fits { merges, matrices, .. } = &self.verdict else {
            return Ok(());
        };
        for ParityMatrix { rung, parity_matrix } in matrices {
            writeln!(
                f,
                "\n{} {rung}: parity matrix (rows are data, columns are parities)",
                self.name
            )?;
            for row in parity_matrix {
                row.iter().try_for_each(|entry| write!(f, " {entry:>4}"))?;
                writeln!(f)?;
            }
        }
        for Merge { from, to, plan, .. } in merges.iter().filter(|merge| !merge.plan.is_empty()) {
            let legend = "s is an old stripe, d data, p parity";
            writeln!(f, "\n{} {from} -> {to}: merge plan ({legend})", self.name)?;
            for step in plan {
                for (write, row) in step.writes.iter().zip(&step.matrix) {
                    let used = row.iter().zip(&step.reads).filter(|(factor, _)| **factor != 0);
                    let terms: Vec<_> =
                        used.map(|(factor, read)| format!("{factor}*{read}")).collect();
                    writeln!(f, "  {write} = {}", terms.join(" + "))?;
                }
            }
        }
        Ok(())
    }
}
