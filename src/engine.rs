//! One open pool: the store, the filesystem and the upkeep together, with the threads that drive
//! them. This is all that the daemon and the commands see of the layers below.

mod background;
mod check;
mod commands;
mod ladder;
mod monitoring;
mod places;
mod status;
mod upgrade;
mod usage;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

pub use crate::upkeep::Settings;
pub use ladder::LadderOrigin;
pub use places::{check_passphrase, erase, is_encrypted, places, pool_id_of, pool_ids_of};

use crate::bell::Bell;
use crate::codes::{Construction, Ladder};
use crate::crypto::Passphrase;
use crate::disk::label::PoolId;
use crate::disk::{Backend, is_bucket};
use crate::error::{Error, Result};
use crate::fs::{self, Fs};
use crate::lock::{Mutex, rank};
use crate::meta::Tables;
use crate::meta::schema::TunerMode;
use crate::store::{Blueprint, OpenOptions, Store};
use crate::upkeep::{self, Upkeep};

#[derive(Clone, Debug)]
pub struct NewDisk {
    pub path: PathBuf,
    pub domain: Option<String>,
}

/// What a pool is made of.
#[derive(Clone, Debug)]
pub struct Description {
    pub pool_id: String,
    pub ladder: Ladder,
    pub construction: Construction,
    pub shard_size_bytes: u64,
    pub disks: Vec<PathBuf>,
    pub is_encrypted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
}

pub struct Engine {
    pub(crate) store: Arc<Store>,
    fs: Arc<Fs>,
    pub(crate) upkeep: Upkeep,
    access: Access,
    warnings: Vec<String>,
    /// Held through each change of disks.
    changing_disks: Mutex<(), rank::DiskChange>,
    checks: check::Checks,
    findings: Mutex<Option<status::Findings>, rank::Census>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    probe_bell: Bell,
    latency_bell: Bell,
    snapshot_bell: Bell,
}

pub fn check_layout(
    disks: usize,
    ladder: &Ladder,
    construction: Construction,
    shard_bytes: Option<u64>,
) -> Result<()> {
    Blueprint::new(disks, ladder, construction, shard_bytes).map(drop)
}

#[derive(Default)]
pub struct FormatOptions<'a> {
    pub construction: Construction,
    pub shard_bytes: Option<u64>,
    pub passphrase: Option<&'a Passphrase>,
    /// The pool estimates its disks' rates, and has the durability target of 6+R.
    pub is_automatic: bool,
}

/// Makes a pool of empty disks. Its root directory belongs to the caller.
pub fn format(
    backend: Arc<dyn Backend>,
    disks: &[NewDisk],
    ladder: &Ladder,
    options: FormatOptions,
) -> Result<Description> {
    let FormatOptions { construction, shard_bytes, passphrase, is_automatic } = options;
    let blueprint = Blueprint::new(disks.len(), ladder, construction, shard_bytes)?;
    let places: Vec<_> =
        disks.iter().map(|disk| (disk.path.clone(), disk.domain.clone())).collect();
    let mut records =
        fs::empty(rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let mode = TunerMode { has_standard_target: true, estimates_rates: true };
    records.extend(is_automatic.then(|| Tables::change(&(), Some(&mode))));
    let (pool, geometry) = blueprint.format(backend, &places, records, passphrase)?;
    Ok(Description {
        pool_id: pool.to_string(),
        ladder: ladder.clone(),
        construction: blueprint.construction(),
        shard_size_bytes: geometry.shard_bytes(),
        disks: places.into_iter().map(|(path, _)| path).collect(),
        is_encrypted: passphrase.is_some(),
    })
}

impl Engine {
    /// Opens the pool whose disks are among `places`. Nothing runs by itself until `start`.
    pub fn open(
        backend: Arc<dyn Backend>,
        pool_id: &str,
        passphrase: Option<&Passphrase>,
        index_dir: &Path,
        places: &[PathBuf],
        settings: Settings,
        access: Access,
    ) -> Result<Arc<Engine>> {
        let pool = u128::from_str_radix(pool_id, 16).map(PoolId);
        let pool = pool.map_err(|_| {
            Error::Refused(format!("{pool_id:?} is not a pool id; run `ebbfs recover`"))
        })?;
        let rates = upkeep::load_rates(&settings)?;
        let (disk_timeout, writable) = (settings.disk_timeout, access == Access::ReadWrite);
        let (store, warnings) = Store::open(OpenOptions {
            pool,
            backend,
            places,
            index_dir,
            disk_timeout,
            writable,
            overrides: settings.overrides,
            compresses: settings.compresses,
            stream_limits: settings.stream_limits,
            passphrase,
        })?;
        let store = Arc::new(store);
        let fs = Arc::new(Fs::new(store.clone()));
        Ok(Arc::new(Engine {
            upkeep: Upkeep::new(store.clone(), fs.clone(), settings, rates)?,
            fs,
            store,
            access,
            warnings,
            changing_disks: Mutex::default(),
            checks: Default::default(),
            findings: Mutex::default(),
            threads: Mutex::default(),
            probe_bell: Bell::default(),
            latency_bell: Bell::default(),
            snapshot_bell: Bell::default(),
        }))
    }

    /// What whoever opened the pool should be told.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    pub fn fs(&self) -> Arc<Fs> {
        self.fs.clone()
    }

    /// Makes a call on the filesystem. If it lacks room, it waits while room is being made, and
    /// is made again. It also waits for a transaction, and for deleted files to leave their quotas.
    pub fn with_room<T>(&self, mut call: impl FnMut(&Fs) -> Result<T>) -> Result<T> {
        let mut may_have_deleted = true;
        loop {
            let result = match call(&self.fs) {
                Err(Error::NoSpace) => self.upkeep.await_room(|| call(&self.fs)),
                result => result,
            };
            match result {
                Err(Error::Busy) => self.fs.await_turn()?,
                Err(Error::OverQuota) if std::mem::take(&mut may_have_deleted) => {
                    self.fs.orphans.await_forgetting();
                    self.fs.intents.finish_owed()?;
                }
                result => return result,
            }
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.store.commit()
    }

    pub fn describe(&self) -> Description {
        self.store.peek(|state| {
            let mut disks: Vec<PathBuf> = Vec::new();
            for path in state.catalog().members().values().map(|member| member.path()) {
                if !disks.iter().any(|listed| listed == path) {
                    disks.push(path.to_owned());
                }
            }
            Description {
                pool_id: self.store.array.pool.to_string(),
                ladder: state.catalog().rungs().to_ladder(),
                construction: state.catalog().rungs().construction,
                shard_size_bytes: self.store.geometry.shard_bytes(),
                disks,
                is_encrypted: self.store.is_encrypted(),
            }
        })
    }

    /// Where the filesystem of each disk that is a directory was mounted when it was last seen.
    pub fn mount_points(&self) -> Result<Vec<PathBuf>> {
        self.store.view(|state| {
            let members = state.catalog().members().iter().filter(|(_, it)| !is_bucket(it.path()));
            members.filter_map(|(id, _)| state.catalog().mount_point(*id).transpose()).collect()
        })
    }

    /// Ends all work, and makes everything durable.
    pub fn close(&self) -> Result<()> {
        self.stop_threads();
        self.upkeep.join();
        self.store.close()
    }
}
