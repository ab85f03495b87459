//! Carries out one request on an open pool. It trusts nothing in the request.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::protocol::{DiskName, LadderWish, Limit, Overview, Pipe, QuotaHolder, Reply, Request};
use crate::backup;
use crate::disk::{Address, is_bucket};
use crate::engine::{LadderOrigin, NewDisk};
use crate::meta::schema::{Account, Ino};
use crate::pool::paths::{resolve, shown};
use crate::pool::{OpenPool, Result, create, ladder};
use crate::report::LadderForecast;
use crate::units;

pub fn handle(open: &OpenPool, request: Request, pipe: Pipe) -> Result<Reply> {
    if !open.writable && !request.only_reads() {
        return Err("the pool is mounted read-only; mount it without `ro`, or unmount it, and \
                    run the command again"
            .into());
    }
    let engine = &open.engine;
    let mut warnings = Vec::new();
    match request {
        Request::Status { events } => {
            return Ok(Reply::Status(Box::new(Overview {
                status: open.status()?,
                events: match events {
                    0 => Vec::new(),
                    limit => engine.history(limit)?,
                },
                pid: None,
            })));
        }
        Request::Locate { path } => {
            let path = Path::new(OsStr::from_bytes(&path));
            return Ok(Reply::Located(engine.locate(path)?));
        }
        Request::Scrub => return Ok(Reply::Scrubbed(engine.scrub()?)),
        Request::Check => return Ok(Reply::Checked(engine.check()?)),
        Request::SetAfr { afr, disk } => {
            units::check_rate(afr).map_err(|cause| format!("the rate {cause}"))?;
            let disk = disk.map(|name| find_disk(open, &name)).transpose()?;
            warnings.extend(engine.set_afr(afr, disk.as_deref())?);
        }
        Request::EstimateRates => warnings.extend(engine.estimate_rates()?),
        Request::Pin { rung } => engine.pin(rung.map(|text| text.parse()).transpose()?)?,
        Request::SetPaused { paused } => engine.set_paused(paused)?,
        Request::Wait => engine.wait()?,
        Request::AddDisk { path, domain, force } => {
            warnings = open.add_disk(&new_disk(&path, domain)?, force)?
        }
        Request::ReplaceDisk { old, path, domain, force } => {
            warnings =
                open.replace_disk(&find_disk(open, &old)?, &new_disk(&path, domain)?, force)?;
        }
        Request::OfflineDisk { disk } => {
            warnings = engine.take_offline(&find_disk(open, &disk)?)?
        }
        Request::OnlineDisk { disk } => {
            warnings.extend(engine.bring_online(&find_disk(open, &disk)?)?)
        }
        Request::RemoveDisk { disk } => warnings = open.remove_disk(&find_disk(open, &disk)?)?,
        Request::ClearDisk { disk } => engine.clear_disk(&find_disk(open, &disk)?)?,
        Request::SetLadder { ladder } => open.set_ladder(&ladder.parse()?, LadderOrigin::Owner)?,
        Request::ChangeLadder { wish, dry_run } => return change_ladder(open, wish, dry_run),
        Request::CreateSnapshot { name } => {
            return Ok(Reply::Snapshotted {
                path: engine.with_room(|fs| fs.snapshots().create(name.as_deref()))?,
            });
        }
        Request::ListSnapshots => return Ok(Reply::Snapshots(engine.fs().snapshots().list()?)),
        Request::DeleteSnapshot { name } => engine.fs().snapshots().delete(&name)?,
        Request::DiffSnapshots { old, new } => {
            return Ok(Reply::Differences(backup::diff(engine, &old, new.as_deref())?));
        }
        Request::RollBack { name, path, save_as } => {
            let path = Path::new(OsStr::from_bytes(&path));
            return Ok(Reply::Added {
                name: backup::rollback(engine, &name, path, save_as.as_deref())?,
            });
        }
        Request::MountSnapshot { .. } => {
            return Err("the pool's daemon serves its snapshots; mount the pool first".into());
        }
        Request::SetExcluded { folder, excluded } => {
            engine.with_room(|fs| fs.snapshots().set_excluded(Ino(folder), excluded))?;
        }
        Request::ListExcluded => return Ok(Reply::Excluded(engine.excluded_folders()?)),
        Request::SetQuota { holder, bytes, files } => set_quota(open, holder, bytes, files)?,
        Request::ListQuotas => return Ok(Reply::Quotas(engine.quotas(true)?)),
        Request::Send { name, since, resume } => {
            let Pipe::To(sink) = pipe else { return Err("the stream has nowhere to go".into()) };
            let resume = resume.map(|token| token.parse()).transpose()?;
            backup::send(engine, &name, since.as_deref(), resume, sink)?;
        }
        Request::Receive { may_rename } => {
            let Pipe::From(input) = pipe else { return Err("there is no stream".into()) };
            return Ok(Reply::Added { name: backup::receive(engine, input, may_rename)? });
        }
        Request::AbortReceive => return Ok(Reply::Aborted { bytes: backup::abort(engine)? }),
        Request::Inventory => return Ok(Reply::Inventory(backup::inventory(engine)?)),
        Request::BeginReplication { target, arguments, overdue_s } => {
            engine.begin_replication(&target, &arguments, overdue_s)?;
        }
        Request::KeepForReplication { target, names } => {
            engine.keep_for_replication(&target, names)?;
        }
        Request::EndReplication { target, failure } => {
            engine.end_replication(&target, failure.as_deref())?;
        }
        Request::ForgetReplication { target } => engine.forget_replication(&target)?,
        Request::ChangeKey { old, new } => warnings = engine.change_passphrase(&old.0, &new.0)?,
        Request::ListUpgrades => return Ok(Reply::Upgrades(engine.upgrades())),
        Request::Upgrade => engine.upgrade()?,
        Request::Unmount => return Err("the pool is not mounted".into()),
    }
    Ok(Reply::Done { warnings })
}

fn set_quota(
    open: &OpenPool,
    holder: QuotaHolder,
    bytes: Option<Limit>,
    files: Option<Limit>,
) -> Result<()> {
    let account = match holder {
        QuotaHolder::Folder(ino) => Account::Folder(Ino(ino)),
        QuotaHolder::User(id) => Account::User(id),
        QuotaHolder::Group(id) => Account::Group(id),
    };
    let changed = |old, limit| match limit {
        None => old,
        Some(Limit::Unlimited) => None,
        Some(Limit::AtMost(most)) => Some(most),
    };
    open.engine.fs().snapshots().check_not_receiving()?;
    Ok(open.engine.with_room(|fs| {
        fs.quotas().set(account, |it| {
            (it.bytes, it.files) = (changed(it.bytes, bytes), changed(it.files, files))
        })
    })?)
}

fn change_ladder(open: &OpenPool, wish: LadderWish, dry_run: bool) -> Result<Reply> {
    let (ladder, origin) = match wish {
        LadderWish::Rungs(text) => (text.parse()?, LadderOrigin::Owner),
        LadderWish::Tolerance(parities) => {
            (open.ladder_for_tolerance(parities.into())?, LadderOrigin::Tolerance)
        }
    };
    ladder::check(&ladder)?;
    let forecast = open.engine.forecast_ladder(&ladder, origin)?;
    if dry_run {
        return Ok(Reply::Ladder(forecast));
    }
    open.set_ladder(&ladder, origin)?;
    Ok(Reply::Ladder(LadderForecast { to_free_bytes: 0, ..forecast }))
}

fn new_disk(path: &Path, domain: Option<String>) -> Result<NewDisk> {
    if path.is_relative() && !is_bucket(path) {
        return Err(format!("the path {} is not absolute", shown(path)).into());
    }
    domain.as_deref().map(create::check_domain).transpose()?;
    Ok(NewDisk { path: resolve(path)?, domain })
}

/// The path under which the engine knows the disk. Links are followed only if need be, since the
/// disk being named may well be one that hangs.
fn find_disk(open: &OpenPool, name: &DiskName) -> Result<PathBuf> {
    let disks = open.engine.status()?.disks;
    let mut paths = disks.iter().map(|disk| Path::new(&disk.path));
    if let Some(path) = paths.clone().find(|path| *path == name.path) {
        return Ok(path.to_owned());
    }
    // Where directories are themselves numbered, a number could mean either.
    let is_also_a_name = paths.clone().any(|path| path.file_name() == name.path.file_name());
    if let Some(disk) = disks.iter().find(|disk| Some(disk.id) == name.id && !is_also_a_name) {
        return Ok(disk.path.clone().into());
    }
    let found = match Address::of(&name.path) {
        Some(address) => {
            let mut named =
                paths.filter(|path| Address::of(path).is_some_and(|it| address.names(&it)));
            let first = named.next();
            if named.any(|other| Some(other) != first) {
                let path = shown(&name.path);
                return Err(format!("{path} could be several disks; name one by its number").into());
            }
            first
        }
        None => {
            let real = resolve(&name.path)?;
            let found = paths.clone().find(|path| *path == real);
            found.or_else(|| paths.find(|path| resolve(path).is_ok_and(|path| path == real)))
        }
    };
    found.map(Path::to_owned).ok_or_else(|| {
        format!(
            "{} is not a disk of this pool; `ebbfs status --disks {}` lists their paths",
            name.id.map_or(shown(&name.path), |id| id.to_string()),
            shown(open.pool.dir())
        )
        .into()
    })
}
