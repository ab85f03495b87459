//! What a new pool will hold, beside the RAID that its owner could have instead.

use std::io::{self, Write};

use crate::pool::ladder::usable_by_new_drives;
use crate::pool::sizing::DiskSizes;
use crate::risk::estimate::new_drive_afr;
use crate::tuner::policy::Policy;
use crate::units::{format_rate, format_size};

/// A pool that would hold less than this part of the limit is told why.
const EXPLAINED_BELOW: f64 = 0.98;

/// `estimates` says that the pool will estimate its disks' rates.
pub fn write(
    sizes: &DiskSizes,
    policy: &Policy,
    estimates: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    if !sizes.are_known() {
        return Ok(());
    }
    let (rungs, parities) = (policy.rungs(), policy.rungs()[0].r);
    let share = |bytes: u64| bytes as f64 / sizes.limit_bytes(parities).max(1) as f64;
    writeln!(out, "\nThese disks hold, less a few percent for the metadata and a reserve:\n")?;
    let mut row = |name: String, bytes: u64| {
        writeln!(out, "  {name:<26} {:>10}   {:>3.0}%", format_size(bytes), 100.0 * share(bytes))
    };
    for (level, rung) in rungs.iter().enumerate() {
        let name =
            if level == 0 { format!("on {rung}") } else { format!("with merges up to {rung}") };
        row(name, sizes.holds_bytes(&rungs[..=level]))?;
    }
    row(format!("RAID with {parities} parities"), sizes.raid_bytes(parities))?;
    row("SnapRAID, and the limit".into(), sizes.limit_bytes(parities))?;
    let usable = usable_by_new_drives(policy);
    let held = share(sizes.holds_bytes(usable));
    if estimates && held < EXPLAINED_BELOW {
        let (top, rate) = (usable[usable.len() - 1], format_rate(new_drive_afr()));
        let wider = crate::codes::Rung { k: top.k + 1, ..top };
        let cause = match wider.n() <= sizes.disks() && policy.enter_afr(wider) < new_drive_afr() {
            true => format!(
                "The durability target allows nothing wider than {top} on new drives, which are \
                 taken to fail at {rate} a year"
            ),
            false => format!("No ladder fits these disks better than one up to {top}"),
        };
        writeln!(out, "\n{cause}, so the pool holds {:.0}% of the limit.", 100.0 * held)?;
    }
    Ok(())
}
