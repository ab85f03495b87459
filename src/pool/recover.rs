//! Rebuilding a pool directory from the disks, which are only read.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::config::{self, Config};
use super::create::{self, Created};
use super::key::KeySource;
use super::paths::{self, NewDirs, shown};
use super::{CONFIG_FILE, Context, INDEX_DIR, Pool, Result, sides};
use crate::crypto::Passphrase;
use crate::disk::{DiskId, Overrides, is_bucket, is_same_place};
use crate::engine::{self, Access, Description, Engine, Settings};

/// Makes `dir` the pool directory of the disks among `given`, keeping the settings in it if they
/// can be read, and else taking them from the disks. If the disks were mounted apart, it follows the side of the disk `side`.
pub fn recover(
    dir: &Path,
    given: &[PathBuf],
    key: KeySource,
    side: Option<DiskId>,
) -> Result<Created> {
    let pool = Pool::find(dir)?.with_key(key);
    paths::as_text(&pool.dir)?;
    pool.check_not_mounted()?;
    let mut warnings = Vec::new();
    let (pool_id, mut disks) = find_disks(given, &mut warnings)?;
    for disk in disks.iter().filter(|disk| !is_bucket(disk)) {
        create::check_apart(&pool.dir, disk)?;
    }
    check_reusable(&pool)?;
    let made = NewDirs::create([pool.dir.as_path()])?;
    let _lock = pool.lock()?;
    let config_path = pool.config_path();
    let old = config_path.exists().then(|| pool.config());
    if let Some(Ok(old)) = &old {
        if old.pool_id != pool_id && !holders(&old.disks, &[], &old.pool_id).is_empty() {
            return Err(format!(
                "{} is the directory of another pool, {}; name a new directory for these disks",
                shown(&pool.dir),
                old.pool_id
            )
            .into());
        }
        let still_there = holders(&old.disks, &disks, &pool_id);
        add_new(&mut disks, &still_there);
    }
    let was_encrypted = matches!(&old, Some(Ok(old)) if old.is_encrypted && old.pool_id == pool_id);
    let needs_key = was_encrypted || pool.key.is_given() || engine::is_encrypted(&disks);
    let passphrase = needs_key.then(|| pool.key.passphrase(&pool.dir)).transpose()?;
    passphrase.map(|passphrase| engine::check_passphrase(&disks, passphrase)).transpose()?;
    pool.make_private()?;

    let index_dir = pool.dir.join(INDEX_DIR);
    let search = Search { pool_id: &pool_id, passphrase, side };
    let (description, saved) = match rebuild_index(&index_dir, &search, disks, &mut warnings) {
        Ok(found) => found,
        Err(failure) => {
            let _ = remove_index(&index_dir);
            return Err(failure);
        }
    };
    write_config(&config_path, old, &description, &saved, &mut warnings)?;
    sides::choose(&pool, side)?;
    made.keep();
    Ok(Created { pool, description, warnings })
}

pub(super) fn holds(disk: &Path, pool_id: &str) -> bool {
    matches!(engine::pool_id_of(disk), Ok(Some(id)) if id == pool_id)
}

/// Those of `places` that are disks of the pool, leaving out the `known` ones.
fn holders(places: &[PathBuf], known: &[PathBuf], pool_id: &str) -> Vec<PathBuf> {
    let is_new = |place: &&PathBuf| !known.iter().any(|disk| is_same_place(disk, place));
    let places = Vec::from_iter(places.iter().filter(is_new).cloned());
    let ids = engine::pool_ids_of(&places);
    let held =
        places.into_iter().zip(ids).filter(|(_, id)| matches!(id, Ok(Some(id)) if id == pool_id));
    held.map(|(place, _)| place).collect()
}

/// Returns whether any of `more` was new.
fn add_new<'a>(disks: &mut Vec<PathBuf>, more: impl IntoIterator<Item = &'a PathBuf>) -> bool {
    let before = disks.len();
    for disk in more {
        if !disks.iter().any(|known| is_same_place(known, disk)) {
            disks.push(disk.clone());
        }
    }
    disks.len() > before
}

/// The one pool that the labels name, and the directories that carry them.
fn find_disks(given: &[PathBuf], warnings: &mut Vec<String>) -> Result<(String, Vec<PathBuf>)> {
    let mut pool_id: Option<String> = None;
    let mut disks: Vec<PathBuf> = Vec::new();
    let mut unreadable = None;
    let given = given.iter().map(|path| paths::resolve(path)).collect::<Result<Vec<_>>>()?;
    for (id, disk) in engine::pool_ids_of(&given).into_iter().zip(given) {
        paths::as_text(&disk)?;
        match id {
            Ok(Some(id)) if *pool_id.get_or_insert_with(|| id.clone()) == id => {
                add_new(&mut disks, [&disk]);
            }
            Ok(Some(_)) => {
                return Err(format!(
                    "{} and {} belong to different pools; name the disks of one pool",
                    shown(&disks[0]),
                    shown(&disk)
                )
                .into());
            }
            Ok(None) => warnings.push(format!("skipped {}: it has no label", shown(&disk))),
            Err(error) => {
                warnings.push(format!("skipped {}: {error}", shown(&disk)));
                unreadable = Some(error);
            }
        }
    }
    match (pool_id, unreadable) {
        (Some(id), _) => Ok((id, disks)),
        (None, Some(error)) => Err(error.into()),
        (None, None) => Err("none of those directories is an ebbfs disk; check that the drives \
                             are mounted, and name the pool directory first, then the disks"
            .into()),
    }
}

/// The index is about to be deleted, so the directory must be recognisably a pool's.
fn check_reusable(pool: &Pool) -> Result<()> {
    if pool.config_path().exists() {
        return pool.check_usable();
    }
    let Some(name) = create::first_entry(&pool.dir)? else {
        return Ok(());
    };
    if pool.dir.join(INDEX_DIR).join("sled").is_dir() || pool.log_path().exists() {
        return Ok(());
    }
    if create::is_disk(&pool.dir) {
        let dir = shown(&pool.dir);
        return Err(
            format!("{dir} is a disk; name the pool directory first, then the disks").into()
        );
    }
    Err(format!(
        "{} holds other files, such as {}, and no {CONFIG_FILE}; name an empty or new directory \
         for the pool, before the disks",
        shown(&pool.dir),
        shown(name.as_ref())
    )
    .into())
}

fn remove_index(index_dir: &Path) -> Result<()> {
    match fs::remove_dir_all(index_dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            fs::remove_file(index_dir).cannot("remove", index_dir)
        }
        result => result.cannot("remove", index_dir),
    }
}

/// Which pool, and which of its histories, to look for.
struct Search<'a> {
    pool_id: &'a str,
    passphrase: Option<&'a Passphrase>,
    side: Option<DiskId>,
}

/// Opens the pool on a fresh index. The description lists every place to look for disks. The
/// settings that the disks have kept come with it.
fn rebuild_index(
    index_dir: &Path,
    &Search { pool_id, passphrase, side }: &Search,
    mut disks: Vec<PathBuf>,
    warnings: &mut Vec<String>,
) -> Result<(Description, String)> {
    loop {
        remove_index(index_dir)?;
        let overrides = Overrides { side, ..Overrides::default() };
        let settings = Settings { overrides, ..Settings::default() };
        let engine = Engine::open(
            engine::places(),
            pool_id,
            passphrase,
            index_dir,
            &disks,
            settings,
            Access::ReadOnly,
        )?;
        let mut description = engine.describe();
        let (opening_warnings, saved) = (engine.warnings(), engine.saved_settings());
        engine.close()?;
        // A disk that was not named may still be at its old path, with a newer journal.
        let present = holders(&description.disks, &disks, pool_id);
        if !add_new(&mut disks, &present) {
            add_new(&mut description.disks, &disks);
            warnings.extend(opening_warnings);
            return Ok((description, saved?));
        }
    }
}

fn write_config(
    path: &Path,
    old: Option<Result<Config>>,
    description: &Description,
    saved: &str,
    warnings: &mut Vec<String>,
) -> Result<()> {
    match old {
        Some(Ok(_)) => return config::set_layout(path, description),
        Some(Err(failure)) => {
            let kept = path.with_extension("toml.damaged");
            fs::rename(path, &kept).cannot("set aside", path)?;
            warnings.push(format!(
                "the settings are as the disks have kept them, and the old file is kept as {}, \
                 because it could not be read ({failure})",
                shown(&kept)
            ));
        }
        None => {}
    }
    let text = config::render(description, false)?;
    config::write(path, &config::saved::restore(path, text, saved, warnings))
}
