//! `ebbfs key`: the passphrase of an encrypted pool.

use std::io::Write;
use std::path::PathBuf;

use clap::{Subcommand, ValueHint};

use super::shared_args::{PoolArg, examples};
use crate::control::protocol::{Request, Secret};
use crate::pool::paths::shown;
use crate::pool::{Result, key};

#[derive(Subcommand)]
pub enum Command {
    /// Change the passphrase or key file; no data is rewritten
    ///
    /// It needs the present passphrase too. If it is interrupted, one of the two opens the pool.
    #[command(after_help = examples!(
        "ebbfs key change pool",
        "ebbfs key change pool --key-file old.key --new-key-file new.key"
    ))]
    Change {
        #[command(flatten)]
        pool: PoolArg,
        /// The file that holds the new passphrase [default: ask on the terminal]
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        new_key_file: Option<PathBuf>,
    },
}

pub fn run(Command::Change { pool, new_key_file }: Command, out: &mut dyn Write) -> Result<()> {
    let pool = pool.find()?;
    let old = pool.passphrase(&pool.config()?)?.ok_or_else(|| {
        let dir = shown(pool.dir());
        format!("the pool {dir} is not encrypted; only `ebbfs init --encrypt` makes one that is")
    })?;
    let new = key::choose(new_key_file.as_deref(), "--new-key-file")?;
    let request = Request::ChangeKey { old: Secret(old.clone()), new: Secret(new) };
    super::order(&pool, &request, "The passphrase is changed.", out)
}
