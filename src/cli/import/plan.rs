//! What an import would do, as people and scripts see it.

use std::io::Write;

use serde::Serialize;

use super::branches::Branches;
use super::drives::Drives;
use super::progress::Amount;
use super::scan::Scan;
use crate::cli::output::count;
use crate::pool::Result;
use crate::pool::paths::shown;
use crate::units::format_size;

#[derive(Serialize)]
pub struct Plan {
    /// In the order in which their drives are first freed.
    branches: Vec<BranchPlan>,
    files: u64,
    bytes: u64,
    pub fits: bool,
    /// The room that would be left, or be lacking if it is negative.
    spare_bytes: i64,
    /// Why it does not fit, and what to do.
    #[serde(skip)]
    pub obstacle: Option<String>,
}

#[derive(Serialize)]
struct BranchPlan {
    path: String,
    files: u64,
    bytes: u64,
    /// On its filesystem, now.
    free_bytes: u64,
    /// The pool has a disk on the same filesystem.
    shares_a_disk: bool,
}

impl Plan {
    pub fn new(branches: &Branches, scan: &Scan, drives: &Drives) -> Result<Plan> {
        let (mut amounts, mut total) =
            (vec![Amount::default(); branches.list.len()], Amount::default());
        for item in &scan.items {
            amounts[item.names[0].branch].add(item.names.len(), item.data_bytes);
            total.add(item.names.len(), item.data_bytes);
        }
        let numbers = (0..scan.items.len()).filter(|at| !scan.items[*at].is_shadowed());
        let forecast = drives.schedule(&scan.items, &Vec::from_iter(numbers))?.forecast();
        let mut order = Vec::from_iter(0..amounts.len());
        order.sort_by_key(|at| {
            let turn = forecast.order.iter().position(|drive| *drive == drives.of_branch[*at]);
            turn.unwrap_or(usize::MAX)
        });
        let branch = |at: usize| BranchPlan {
            path: shown(&branches.list[at].path),
            files: amounts[at].files,
            bytes: amounts[at].bytes,
            free_bytes: drives.free_bytes(drives.of_branch[at]),
            shares_a_disk: drives.is_shared(drives.of_branch[at]),
        };
        let remedy = match drives.estimate_gain_bytes() {
            0 => "add a disk",
            _ => "let its stripes widen with `ebbfs afr POOL auto`, add a disk",
        };
        let obstacle = match forecast.stuck {
            _ if forecast.spare_bytes < 0 => Some(format!(
                "the files do not fit: the pool would lack about {}; {remedy}, or delete or \
                 exclude that much",
                format_size(forecast.spare_bytes.unsigned_abs())
            )),
            Some(job) => Some(format!(
                "the files do not fit on the way: after {}, the pool would have no room for {} \
                 ({}), whose copy has to be whole before it is freed; {remedy}, or make room on \
                 the fullest drives by moving files to the emptier ones",
                format_size(forecast.moved_bytes),
                shown(&scan.source_paths(branches, &scan.items[job.item])[0]),
                format_size(job.new_bytes)
            )),
            None => None,
        };
        Ok(Plan {
            branches: order.into_iter().map(branch).collect(),
            files: total.files,
            bytes: total.bytes,
            fits: forecast.fits(),
            spare_bytes: forecast.spare_bytes,
            obstacle,
        })
    }

    pub fn total(&self) -> Amount {
        Amount { files: self.files, bytes: self.bytes }
    }

    pub fn write(&self, out: &mut dyn Write) -> Result<()> {
        writeln!(out, "{:>9} {:>10} {:>10}  directory", "files", "data", "free")?;
        for BranchPlan { path, files, bytes, free_bytes, shares_a_disk } in &self.branches {
            let (bytes, free) = (format_size(*bytes), format_size(*free_bytes));
            let remark = if *shares_a_disk { "" } else { " (frees no room for the pool)" };
            writeln!(out, "{files:>9} {bytes:>10} {free:>10}  {path}{remark}")?;
        }
        if self.branches.iter().filter(|it| it.shares_a_disk && it.files > 0).count() > 1 {
            writeln!(out, "\nThe drives are freed in turns, beginning in this order.")?;
        }
        if self.fits {
            let (files, bytes) = (count(self.files, "file"), format_size(self.bytes));
            let spare = format_size(self.spare_bytes.unsigned_abs());
            writeln!(out, "It fits: {bytes} in {files}, with about {spare} to spare.")?;
        }
        Ok(())
    }
}
