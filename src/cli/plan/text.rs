//! A forecast as people read it.

use std::io::{self, Write};

use super::Report;
use crate::risk::durability::DAYS_PER_YEAR;
use crate::tuner::fixed_raid::FixedRaid;
use crate::tuner::policy::{Policy, overhead};
use crate::units::{format_rate, format_size, three_digits};

const MOVES_SHOWN: usize = 12;

pub fn write(out: &mut dyn Write, report: &Report, policy: &Policy) -> io::Result<()> {
    write_totals(out, report)?;
    write_fixed_raid(out, report)?;
    writeln!(out, "\nrung     overhead  enter at  leave over     days")?;
    for &rung in policy.rungs() {
        writeln!(
            out,
            "{rung:<8} {:>8.3} {:>9} {:>11} {:>8}",
            overhead(rung),
            format_rate(policy.enter_afr(rung)),
            format_rate(policy.leave_afr(rung)),
            three_digits(report.forecast.days_on_rung[&rung.to_string()]),
        )?;
    }
    let moves = &report.forecast.moves;
    if !moves.is_empty() {
        writeln!(out, "\n     day  move            share of data")?;
    }
    for step in moves.iter().take(MOVES_SHOWN) {
        let what = format!("{} -> {}", step.from, step.to);
        writeln!(
            out,
            "{:>8}  {what:<15} {:>13}",
            three_digits(step.day),
            format_rate(step.share_of_data)
        )?;
    }
    if moves.len() > MOVES_SHOWN {
        writeln!(out, "     ...  --json lists more")?;
    }
    writeln!(
        out,
        "\nThe target is a mean time to data loss of {:.2e} years for each stripe.\n\
         Assumes that disks fail independently, that a repair on {} takes {} h, and\n\
         that each disk holds {} of data and gives {}/s to conversions.",
        report.target_mttdl_years,
        report.ladder[0],
        report.repair_hours,
        format_size(report.data_per_disk_bytes),
        format_size(report.io_per_disk_bytes_per_s),
    )
}

fn write_totals(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let forecast = &report.forecast;
    let io = forecast.io_per_data_byte;
    writeln!(
        out,
        "{} disks for {} days ({} years) on {} ({})\n",
        report.disks,
        three_digits(report.days),
        three_digits(report.days / DAYS_PER_YEAR),
        report.ladder.join(","),
        report.construction
    )?;
    writeln!(
        out,
        "Space saved        {} against {} alone: {:.3} bytes stored per byte, not {:.3}",
        format_rate(forecast.space_saved),
        report.ladder[0],
        forecast.mean_overhead,
        forecast.static_overhead
    )?;
    writeln!(
        out,
        "Conversion I/O     {:.3} read and {:.3} written per byte of data",
        io.read, io.written
    )?;
    writeln!(out, "Re-encoding        {:.3} read and {:.3} written", io.reencode_read, io.written)?;
    if forecast.days_held_by_domains > 0.0 {
        writeln!(
            out,
            "Days held back     {} by domain_tolerance, which rules out {}",
            three_digits(forecast.days_held_by_domains),
            forecast.rungs_ruled_out_by_domains.join(" and ")
        )?;
    }
    write!(out, "Days below target  {}", three_digits(forecast.days_below_target))?;
    if forecast.days_below_target > 0.0 {
        let hopeless = forecast.days_no_rung_meets_target;
        let converting = three_digits((forecast.days_below_target - hopeless).max(0.0));
        write!(
            out,
            ": {converting} while converting, {} with no rung to meet it",
            three_digits(hopeless)
        )?;
    }
    writeln!(out)
}

fn write_fixed_raid(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let describe = |raid: &FixedRaid| {
        let excess = report.forecast.mean_overhead / raid.overhead - 1.0;
        format!(
            "{} stores {:.3} and is below target for {} days; ebbfs stores {:.1}% {}",
            raid.code,
            raid.overhead,
            three_digits(raid.days_below_target),
            100.0 * excess.abs(),
            if excess > 0.0 { "more" } else { "less" }
        )
    };
    let durable = report.fixed_raid.equal_durability.as_ref();
    let durable = durable.map_or("no code on these disks always meets the target".into(), describe);
    writeln!(out, "\nFixed RAID on the same disks, with up to six parities:")?;
    writeln!(out, "Equal durability   {durable}")?;
    writeln!(out, "Equal tolerance    {}", describe(&report.fixed_raid.equal_tolerance))
}
