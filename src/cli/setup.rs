//! `init`, `recover` and `rejoin`, and what they tell about the pool that they leave.

use std::io::Write;

use super::args::{InitArgs, RecoverArgs};
use super::output::{count, warn};
use super::status;
use crate::codes::Ladder;
use crate::control::client;
use crate::disk::DiskId;
use crate::engine::Settings;
use crate::pool::create::{self, Checked, NewPool};
use crate::pool::key::KeySource;
use crate::pool::paths::{shown, typed};
use crate::pool::{Pool, Result, recover, sides};
use crate::risk::estimate::new_drive_afr;
use crate::store::Domains;
use crate::tuner::domain_hold;
use crate::tuner::policy::overhead;
use crate::units::{format_rate, format_size};

pub fn init(args: InitArgs, out: &mut dyn Write) -> Result<()> {
    let new = NewPool {
        dir: args.pool,
        disks: args.disks,
        domains: args.domains,
        ladder: args.ladder,
        tolerance: args.tolerance.map(usize::from),
        construction: args.construction,
        shard_size_bytes: args.shard_size,
        compresses: args.compression,
        key: args.encrypt.then(|| KeySource::new(args.key_file)),
    };
    let checked = create::check(&new)?;
    if args.dry_run {
        warn(&checked.warnings);
        let (disks, ladder) = (new.disks.len(), &checked.ladder);
        writeln!(out, "The pool would have {disks} disks and the ladder {ladder}.\n")?;
        explain_pool(&new, &checked, out)?;
        return Ok(writeln!(out, "\nNothing was written.")?);
    }
    let created = create::make(&new, &checked)?;
    warn(&created.warnings);
    let layout = &created.description;
    let dir = shown(created.pool.dir());
    writeln!(
        out,
        "Made the pool {dir}: {} disks, ladder {}, {} codes, {} shards.\n",
        layout.disks.len(),
        layout.ladder,
        layout.construction,
        format_size(layout.shard_size_bytes)
    )?;
    explain_pool(&new, &checked, out)?;
    if layout.is_encrypted {
        writeln!(
            out,
            "\nThe pool is encrypted. Keep its passphrase safe: nothing else can open it."
        )?;
    }
    let (domains, first) = (new.failure_domains()?, layout.ladder.rungs()[0]);
    for paragraph in
        super::buckets::explain(&new.new_disks()?, &domains, first, layout.is_encrypted)
    {
        writeln!(out, "\n{paragraph}")?;
    }
    writeln!(out, "\nSettings: {}", shown(&created.pool.config_path()))?;
    Ok(writeln!(out, "Next:     ebbfs mount {} MNT", typed(created.pool.dir()))?)
}

fn explain_pool(new: &NewPool, checked: &Checked, out: &mut dyn Write) -> Result<()> {
    let (is_automatic, domains) = (new.tolerance.is_some(), new.failure_domains()?);
    explain_ladder(&checked.ladder, is_automatic, &domains, out)?;
    let policy = Settings::default().policy(checked.ladder.rungs(), is_automatic);
    Ok(super::holdings::write(&checked.sizes, &policy, is_automatic, out)?)
}

/// What each rung costs and buys, at the default settings.
pub fn explain_ladder(
    ladder: &Ladder,
    is_automatic: bool,
    domains: &Domains,
    out: &mut dyn Write,
) -> Result<()> {
    let (rungs, settings) = (ladder.rungs(), Settings::default());
    let policy = settings.policy(rungs, is_automatic);
    writeln!(out, "  rung    survives   space    saves   used")?;
    for (index, &rung) in rungs.iter().enumerate() {
        let used = match index {
            0 => "for new data, and when the risk is high".to_owned(),
            _ if domain_hold(domains, settings.domain_tolerance, rungs, index).is_some() => {
                "never, since it would not survive the loss of a domain".to_owned()
            }
            _ => {
                format!("once at most {} of disks fail a year", format_rate(policy.enter_afr(rung)))
            }
        };
        writeln!(
            out,
            "  {:<7} {:<10} {:.3}x   {:>4.0}%   {used}",
            rung.to_string(),
            count(rung.r, "disk"),
            overhead(rung),
            100.0 * (1.0 - overhead(rung) / overhead(rungs[0]))
        )?;
    }
    for paragraph in super::domains::explain(domains, settings.domain_tolerance, rungs) {
        writeln!(out, "\n{paragraph}")?;
    }
    let remark = match rungs {
        [only] => format!(
            "With one rung nothing merges. From {} disks up, `ebbfs ladder` can add a wider one.",
            2 * only.k + only.r
        ),
        _ if is_automatic => format!(
            "The rates are estimated from the disks' ages and failures, and start at {}.",
            format_rate(new_drive_afr())
        ),
        _ => "The rate is taken to be 10% until `ebbfs afr` or a source in the settings gives one."
            .to_owned(),
    };
    Ok(writeln!(out, "\n{remark}")?)
}

pub fn recover(args: RecoverArgs, out: &mut dyn Write) -> Result<()> {
    let key = KeySource::new(args.key.key_file);
    let recovered = recover::recover(&args.pool, &args.disks, key, args.side.map(DiskId))?;
    warn(&recovered.warnings);
    let pool = &recovered.pool;
    let status = client::overview(pool, 0)?.status;
    writeln!(out, "Recovered the pool directory {}.\n", shown(pool.dir()))?;
    status::write_summary(pool.dir(), &status, false, out)?;
    Ok(writeln!(out, "\nNext: ebbfs mount {} MNT", typed(pool.dir()))?)
}

pub fn rejoin(pool: &Pool, out: &mut dyn Write) -> Result<()> {
    warn(&sides::rejoin(pool)?);
    writeln!(out, "The disks have one history again. A mount repairs what the other side's lack.")?;
    Ok(writeln!(out, "\nNext: ebbfs mount {} MNT", typed(pool.dir()))?)
}
