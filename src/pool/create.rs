//! Making a pool, and deciding which directories may become disks. Every check runs before
//! anything is changed, and an `init` that fails later takes its changes back.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::devices::{self, Device};
use super::key::KeySource;
use super::paths::{self, NewDirs, shown};
use super::rollback::Rollback;
use super::sizing::DiskSizes;
use super::{
    CONFIG_FILE, Context, Failure, Pool, Result, buckets, config, ladder, mounts, unmounted,
};
use crate::codes::{Construction, Ladder};
use crate::crypto::Passphrase;
use crate::disk::{Address, DiskId, endpoint_domain, is_bucket};
use crate::engine::{self, Description, FormatOptions, NewDisk};
use crate::store::Domains;

const MIN_DISKS: usize = 3;

#[derive(Default)]
pub struct NewPool {
    pub dir: PathBuf,
    pub disks: Vec<PathBuf>,
    /// Each disk at or below a path is in the domain named with it. The deepest path wins.
    pub domains: Vec<(String, PathBuf)>,
    pub ladder: Option<Ladder>,
    /// How many disks may fail. The ladder is then picked for the disks, and their rates are estimated.
    pub tolerance: Option<usize>,
    pub construction: Construction,
    pub shard_size_bytes: Option<u64>,
    pub compresses: bool,
    /// Given for a pool that is to be encrypted.
    pub key: Option<KeySource>,
}

impl NewPool {
    pub fn new_disks(&self) -> Result<Vec<NewDisk>> {
        assign_domains(&self.resolved_disks()?, &self.domains)
    }

    pub fn failure_domains(&self) -> Result<Domains> {
        let disks = self.new_disks()?;
        Ok(Domains::new((0..).map(DiskId).zip(disks.iter().map(|disk| disk.domain.as_deref()))))
    }

    fn resolved_disks(&self) -> Result<Vec<PathBuf>> {
        self.disks.iter().map(|disk| paths::resolve(disk)).collect()
    }
}

/// A pool that `init` or `recover` has set up.
pub struct Created {
    pub pool: Pool,
    pub description: Description,
    pub warnings: Vec<String>,
}

/// A new pool that has passed every check. Nothing has been written for it.
pub struct Checked {
    dir: PathBuf,
    disks: Vec<NewDisk>,
    pub sizes: DiskSizes,
    pub ladder: Ladder,
    pub warnings: Vec<String>,
}

pub fn check(new: &NewPool) -> Result<Checked> {
    if new.disks.len() < MIN_DISKS {
        return Err(format!(
            "a pool needs at least {MIN_DISKS} disks, and the command names {}; name the pool \
             directory first, then one directory on each drive",
            new.disks.len()
        )
        .into());
    }
    let dir = paths::resolve_local(&new.dir)?;
    let disks = new.resolved_disks()?;
    check_pool_dir(&dir)?;
    let places: Vec<Place> = directories(&disks).map(|disk| Place::of(disk)).collect();
    for (index, place) in places.iter().enumerate() {
        check_disk(&dir, &places[..index], place)?;
    }
    let sizes = DiskSizes::of(&disks)?;
    let ladder = match (&new.ladder, new.tolerance) {
        (Some(ladder), _) => ladder.clone(),
        (None, Some(parities)) => ladder::for_tolerance(&sizes, parities, new.construction)?,
        (None, None) => ladder::choose(disks.len(), new.construction)?,
    };
    ladder::check(&ladder)?;
    engine::check_layout(disks.len(), &ladder, new.construction, new.shard_size_bytes)?;
    if let Some(shard_bytes) = new.shard_size_bytes {
        sizes.check_shard_size(ladder.rungs()[0], shard_bytes)?;
    }
    let new_disks = assign_domains(&disks, &new.domains)?;
    for (index, disk) in disks.iter().enumerate() {
        buckets::check(&disks[..index], disk)?;
    }
    let mut warnings = unmounted::warnings_for_new(&disks);
    warnings.extend(shared_devices(&disks).into_iter().map(|group| group.warning()));
    Ok(Checked { dir, disks: new_disks, sizes, ladder, warnings })
}

pub fn init(new: &NewPool) -> Result<Created> {
    make(new, &check(new)?)
}

pub fn make(new: &NewPool, checked: &Checked) -> Result<Created> {
    let Checked { dir, disks, ladder, warnings, .. } = checked;
    let passphrase = new.key.as_ref().map(KeySource::choose).transpose()?;

    let pool = Pool { dir: dir.clone(), key: KeySource::default() };
    let dirs = || disks.iter().map(|disk| disk.path.as_path()).chain([pool.dir()]);
    let made = NewDirs::create(dirs())?;
    let _lock = pool.lock()?;
    // Another `init` may have held the lock.
    check_pool_dir(&pool.dir)?;
    let mut rollback = Rollback::record(dirs())?;
    let description = write_pool(&pool, new, passphrase.as_ref(), disks, ladder, &mut rollback)
        .map_err(|failure| rollback.undo(failure))?;
    made.keep();
    Ok(Created { pool, description, warnings: warnings.clone() })
}

/// Tries the pool directory first, so that a full or read-only one fails before any disk changes.
fn write_pool(
    pool: &Pool,
    new: &NewPool,
    passphrase: Option<&Passphrase>,
    disks: &[NewDisk],
    ladder: &Ladder,
    rollback: &mut Rollback,
) -> Result<Description> {
    let advised = |failure: Failure| -> Failure {
        format!("{failure}; name a pool directory that is writable and has room").into()
    };
    pool.make_private().map_err(advised)?;
    // Formatting picks the id and the shard size, so the draft has stand-ins that are no shorter.
    let draft = Description {
        pool_id: "0".repeat(64),
        ladder: ladder.clone(),
        construction: new.construction,
        shard_size_bytes: u64::MAX,
        disks: disks.iter().map(|disk| disk.path.clone()).collect(),
        is_encrypted: passphrase.is_some(),
    };
    config::write_draft(&pool.config_path(), &config::render(&draft, new.compresses)?)
        .map_err(advised)?;
    let backend = engine::places();
    let options = FormatOptions {
        construction: new.construction,
        shard_bytes: new.shard_size_bytes,
        passphrase,
        is_automatic: new.tolerance.is_some(),
    };
    let description = engine::format(backend, disks, ladder, options)?;
    rollback.pool_id = Some(description.pool_id.clone());
    config::write(&pool.config_path(), &config::render(&description, new.compresses)?)
        .map_err(advised)?;
    Ok(description)
}

/// Checks a disk that is to join `others`, and returns warnings about it.
pub fn check_added_disk(pool_dir: &Path, others: &[PathBuf], disk: &Path) -> Result<Vec<String>> {
    if mounts::of(pool_dir).iter().any(|mount| disk.starts_with(&mount.point)) {
        let disk = shown(disk);
        return Err(
            format!("{disk} is inside the pool's own mount; name a directory on a drive").into()
        );
    }
    if is_bucket(disk) {
        return buckets::check(others, disk).map(|()| Vec::new());
    }
    let places: Vec<Place> = directories(others).map(|other| Place::of(other)).collect();
    check_disk(pool_dir, &places, &Place::of(disk))?;
    // A missing disk would be taken for the drive that holds its mount point.
    let is_there = |other: &&PathBuf| first_entry(other).is_ok_and(|entry| entry.is_some());
    let mut disks: Vec<PathBuf> = directories(others).filter(is_there).cloned().collect();
    disks.push(disk.to_owned());
    let groups = shared_devices(&disks).into_iter().filter(|group| group.disks.contains(&disk));
    Ok(groups.map(|group| group.warning()).collect())
}

fn directories(disks: &[PathBuf]) -> impl Iterator<Item = &PathBuf> {
    disks.iter().filter(|disk| !is_bucket(disk))
}

/// A directory that may not exist yet, known whichever link or bind mount leads to it.
struct Place<'a> {
    path: &'a Path,
    /// For each ancestor that exists, deepest first: its device and inode, and the way from it.
    anchors: Vec<((u64, u64), &'a Path)>,
}

impl<'a> Place<'a> {
    fn of(path: &'a Path) -> Place<'a> {
        let anchors = path.ancestors().filter_map(|ancestor| {
            let found = fs::metadata(ancestor).ok()?;
            let rest = path.strip_prefix(ancestor).ok()?;
            Some(((found.dev(), found.ino()), rest))
        });
        Place { path, anchors: anchors.collect() }
    }

    /// Whether `other` is this directory or lies below it.
    fn holds(&self, other: &Place) -> bool {
        self.anchors.first().is_some_and(|(anchor, rest)| {
            let mut others = other.anchors.iter();
            others.any(|(id, way)| id == anchor && way.starts_with(rest))
        })
    }
}

fn check_pool_dir(dir: &Path) -> Result<()> {
    paths::as_text(dir)?;
    let problem = match first_entry(dir)? {
        None => return Ok(()),
        Some(_) if dir.join(CONFIG_FILE).exists() => "is already a pool".to_owned(),
        Some(_) if is_disk(dir) => "is a disk of a pool".to_owned(),
        Some(name) => format!("holds other files, such as {}", shown(name.as_ref())),
    };
    let advice = "name an empty or new directory for the pool's own files, before the disks";
    Err(format!("{} {problem}; {advice}", shown(dir)).into())
}

pub fn is_disk(dir: &Path) -> bool {
    matches!(engine::pool_id_of(dir), Ok(Some(_)))
}

/// Refuses a disk and a pool directory of which one holds the other.
pub fn check_apart(pool_dir: &Path, disk: &Path) -> Result<()> {
    let (pool_place, disk_place) = (Place::of(pool_dir), Place::of(disk));
    if pool_place.holds(&disk_place) || disk_place.holds(&pool_place) {
        return Err(format!(
            "the pool directory {} and the disk {} are the same or nested, so losing one could \
             take the other; give the pool a directory of its own beside the disks",
            shown(pool_dir),
            shown(disk)
        )
        .into());
    }
    Ok(())
}

fn check_disk(pool_dir: &Path, others: &[Place], disk: &Place) -> Result<()> {
    paths::as_text(disk.path)?;
    check_apart(pool_dir, disk.path)?;
    let path = shown(disk.path);
    for other in others {
        let problem = match (other.holds(disk), disk.holds(other)) {
            (false, false) => continue,
            (true, true) if other.path == disk.path => format!("the disk {path} is given twice"),
            (true, true) => format!("{path} and {} are the same disk twice", shown(other.path)),
            _ => format!("the disks {path} and {} are nested", shown(other.path)),
        };
        return Err(format!("{problem}; name one separate directory on each drive").into());
    }
    let Some(name) = first_entry(disk.path)? else {
        return Ok(());
    };
    Err(match engine::pool_id_of(disk.path) {
        Ok(Some(id)) => format!(
            "the disk {path} already belongs to the pool {id}; to use that pool run `ebbfs \
             recover`, or, if its data is no longer wanted, empty the directory"
        ),
        _ => format!(
            "the disk {path} is not empty: it holds {}; name an empty or new directory, such as \
             one inside it",
            shown(name.as_ref())
        ),
    }
    .into())
}

/// Some name in `dir`, other than `lost+found` and the files without data that stay behind when a
/// disk's label, logs and shards are deleted. An absent directory has none.
pub fn first_entry(dir: &Path) -> Result<Option<OsString>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        entries => entries.cannot("use the directory", dir)?,
    };
    for entry in entries {
        let name = entry.cannot("list", dir)?.file_name();
        let text = name.to_string_lossy();
        let is_left_over =
            ["ebbfs.lock", "ebbfs.owner"].contains(&&*text) || text.starts_with("ebbfs.reserve.");
        if name != "lost+found" && !is_left_over {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// Two or more disks on one device.
struct Group<'a> {
    device: Device,
    disks: Vec<&'a Path>,
}

impl Group<'_> {
    fn warning(&self) -> String {
        let name = match &self.device {
            Device::ZfsPool(name) => format!(" (the ZFS pool {name})"),
            Device::Btrfs(uuid) => format!(" (the btrfs {uuid})"),
            Device::Drive(name) => format!(" ({name})"),
            Device::Filesystem(_) => String::new(),
        };
        format!(
            "{} disks share a device{name}, {} and {} among them, so they would fail together; \
             that is fine for a trial, but real data needs a drive for each disk",
            self.disks.len(),
            shown(self.disks[0]),
            shown(self.disks[self.disks.len() - 1])
        )
    }
}

/// The disks that share a device, without the groups that another group includes.
fn shared_devices(disks: &[PathBuf]) -> Vec<Group<'_>> {
    let mut by_device: BTreeMap<Device, Vec<&Path>> = BTreeMap::new();
    for disk in directories(disks) {
        for device in devices::under(disk) {
            by_device.entry(device).or_default().push(disk);
        }
    }
    let mut largest_first: Vec<_> = by_device.into_iter().collect();
    largest_first.sort_by_key(|(_, disks)| std::cmp::Reverse(disks.len()));
    let mut groups: Vec<Group> = Vec::new();
    for (device, disks) in largest_first {
        let includes = |group: &Group| disks.iter().all(|disk| group.disks.contains(disk));
        if disks.len() > 1 && !groups.iter().any(includes) {
            groups.push(Group { device, disks });
        }
    }
    groups
}

pub fn check_domain(name: &str) -> std::result::Result<&str, String> {
    match name.len() {
        1..=64 => Ok(name),
        _ => Err("a domain's name takes 1 to 64 bytes, such as shelf1".to_owned()),
    }
}

/// How far `root` is below the top, if `disk` is at or below it.
fn depth_above(root: &Path, disk: &Path) -> Option<usize> {
    match Address::of(root) {
        Some(address) => address.holds(&Address::of(disk)?).then_some(address.prefix.len()),
        None => disk.starts_with(root).then(|| root.components().count()),
    }
}

fn assign_domains(disks: &[PathBuf], domains: &[(String, PathBuf)]) -> Result<Vec<NewDisk>> {
    let mut roots: BTreeMap<PathBuf, &String> = BTreeMap::new();
    for (name, path) in domains {
        let root = if is_bucket(path) { paths::absolute(path) } else { paths::resolve(path) }?;
        let path = shown(path);
        if !disks.iter().any(|disk| depth_above(&root, disk).is_some()) {
            return Err(format!("no disk is at or below {path}; correct that --domain").into());
        }
        if roots.insert(root, name).is_some_and(|other| other != name) {
            return Err(format!("{path} is given two domains; keep one --domain for it").into());
        }
    }
    let new_disk = |path: &PathBuf| {
        let named = roots.iter().filter_map(|(root, name)| Some((depth_above(root, path)?, name)));
        let domain = named.max().map(|(_, name)| name.to_string());
        NewDisk { path: path.clone(), domain: domain.or_else(|| endpoint_domain(path)) }
    };
    Ok(disks.iter().map(new_disk).collect())
}
