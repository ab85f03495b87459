//! What the grammars of many commands share.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};

use crate::meta::schema::Ino;
use crate::pool::key::KeySource;
use crate::pool::paths::{self, shown};
use crate::pool::{self, Context, Pool, mounts};

/// The text after a command's options, from one line for each example.
macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  ", $line),+) };
}
pub(super) use examples;

#[derive(Args)]
pub struct PoolArg {
    /// The pool directory, or the place where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    pool: PathBuf,
    #[command(flatten)]
    key: KeyArg,
}

#[derive(Args)]
pub struct KeyArg {
    /// For an encrypted pool, the file that holds the passphrase [default: $EBBFS_KEY_FILE, or ask
    /// on the terminal]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub key_file: Option<PathBuf>,
}

impl PoolArg {
    /// As it was typed.
    pub fn path(&self) -> &Path {
        &self.pool
    }

    /// The file that the command or the environment names for the passphrase.
    pub fn key_file(&self) -> Option<PathBuf> {
        KeySource::new(self.key.key_file.clone()).into_file()
    }

    pub fn find(&self) -> pool::Result<Pool> {
        self.find_with(None)
    }

    /// `key_file` counts if `--key-file` is not given.
    pub fn find_with(&self, key_file: Option<PathBuf>) -> pool::Result<Pool> {
        Ok(Pool::find(&self.pool)?.with_key(KeySource::new(self.key.key_file.clone().or(key_file))))
    }
}

#[derive(Args)]
pub struct FolderArg {
    /// A folder in a mounted pool. The pool directory stands for the pool's root
    #[arg(value_hint = ValueHint::DirPath)]
    pub path: PathBuf,
    #[command(flatten)]
    key: KeyArg,
}

impl FolderArg {
    /// The folder's pool, and its inode number.
    pub fn find(&self) -> pool::Result<(Pool, u64)> {
        let real = paths::resolve_local(&self.path)?;
        let found = real.metadata().cannot("find", &self.path)?;
        let (dir, ino) = match mounts::holding(&real).filter(|it| it.kind == mounts::KIND) {
            _ if !found.is_dir() => Err(format!("{} is not a folder", shown(&self.path)))?,
            Some(_) if !Ino(found.ino()).is_live() => {
                Err(format!("{} is in a snapshot; name the live folder", shown(&self.path)))?
            }
            Some(filesystem) => (filesystem.mount.pool_dir, found.ino()),
            None if real.join(pool::CONFIG_FILE).exists() => (real, Ino::ROOT.0),
            None => Err(format!("{} is not in a mounted pool", shown(&self.path)))?,
        };
        Ok((Pool::find(&dir)?.with_key(KeySource::new(self.key.key_file.clone())), ino))
    }
}

/// A path that leads through the mount is cut there; any other starts at the pool's root.
pub fn below_root(pool: &Pool, path: &Path, real: &Path) -> PathBuf {
    let mounts = mounts::of(pool.dir());
    let inside = mounts.iter().find_map(|mount| real.strip_prefix(&mount.point).ok());
    inside.unwrap_or(path.strip_prefix("/").unwrap_or(path)).to_owned()
}
