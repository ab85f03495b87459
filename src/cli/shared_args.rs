//! What the grammars of many commands share.

use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};

use crate::pool::key::KeySource;
use crate::pool::{self, Pool};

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
