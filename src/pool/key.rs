//! Where the passphrase of an encrypted pool comes from: a file, or a person at the terminal.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::process::{DumpableBehavior, set_dumpable_behavior};

use super::paths::shown;
use super::{Context, Result};
use crate::crypto::{Passphrase, spelling};

pub(super) const VARIABLE: &str = "EBBFS_KEY_FILE";
const MOST_BYTES: usize = 4096;

/// It is read only when it is needed, and once, so the file may be a pipe.
#[derive(Clone, Default)]
pub struct KeySource {
    file: Option<PathBuf>,
    /// The command itself names the file, so it is meant for this pool.
    is_given: bool,
    /// The command is using the terminal for something else.
    never_asks: bool,
    known: Arc<OnceLock<Passphrase>>,
}

impl KeySource {
    /// Without a file, `EBBFS_KEY_FILE` names one.
    pub fn new(file: Option<PathBuf>) -> Self {
        let named = || std::env::var_os(VARIABLE).filter(|it| !it.is_empty()).map(PathBuf::from);
        KeySource { is_given: file.is_some(), file: file.or_else(named), ..Self::default() }
    }

    pub fn stop_asking(&mut self) {
        self.never_asks = true;
    }

    pub fn is_given(&self) -> bool {
        self.is_given
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn into_file(self) -> Option<PathBuf> {
        self.file
    }

    pub fn is_known(&self) -> bool {
        self.known.get().is_some()
    }

    /// The passphrase of the existing pool `dir`.
    pub fn passphrase(&self, dir: &Path) -> Result<&Passphrase> {
        if let Some(known) = self.known.get() {
            return Ok(known);
        }
        let dir = shown(dir);
        let typed = || (!self.never_asks).then(|| ask(&format!("Passphrase of {dir}: ")))?;
        let passphrase = match &self.file {
            Some(file) => read(file)?,
            None => typed().ok_or_else(|| {
                format!(
                    "the pool {dir} is encrypted, and there is no terminal to ask for its passphrase; \
                     name a key file with --key-file, with {VARIABLE}, or with keyfile= in fstab"
                )
            })??,
        };
        Ok(self.known.get_or_init(|| passphrase))
    }

    /// The passphrase for a new pool.
    pub fn choose(&self) -> Result<Passphrase> {
        choose(self.file.as_deref(), "--key-file").map(|chosen| spelling::usual(&chosen))
    }
}

/// A new passphrase, from `file` or else typed twice. `flag` is how to name the file.
pub fn choose(file: Option<&Path>, flag: &str) -> Result<Passphrase> {
    if let Some(file) = file {
        let passphrase = read(file)?;
        return sync(file).cannot("sync the key file", file).map(|()| passphrase);
    }
    let absent =
        || format!("there is no terminal to ask for a new passphrase; name a file with {flag}");
    let first = ask("New passphrase: ").ok_or_else(absent)??;
    if ask("The same again: ").ok_or_else(absent)?? != first {
        return Err("the two passphrases differ; nothing was changed".into());
    }
    Ok(first)
}

/// Keeps this process out of core dumps, and away from the debuggers of its user.
fn guard_memory() -> Result<()> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)
        .map_err(|errno| format!("cannot turn core dumps off: {errno}").into())
}

fn read(file: &Path) -> Result<Passphrase> {
    guard_memory()?;
    let mut bytes = Passphrase::new(Vec::with_capacity(2 * MOST_BYTES));
    File::open(file)
        .and_then(|file| file.take(MOST_BYTES as u64 + 8).read_to_end(&mut bytes))
        .cannot("read the key file", file)?;
    tidy(&bytes).cannot("use the key file", file)
}

/// Makes a new key file and its name durable, since the disks will soon open with nothing else.
fn sync(file: &Path) -> io::Result<()> {
    // A pipe has no path, and opening a named one again would block.
    let Some(file) = file.canonicalize().ok().filter(|file| file.is_file()) else { return Ok(()) };
    file.ancestors().take(2).try_for_each(|path| {
        use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
        File::open(path).and_then(|it| it.sync_all()).or_else(|error| match error.kind() {
            // This user cannot have written there just now.
            InvalidInput | PermissionDenied | ReadOnlyFilesystem => Ok(()),
            _ => Err(error),
        })
    })
}

/// `None` if there is no terminal.
fn ask(prompt: &str) -> Option<Result<Passphrase>> {
    io::stdin().is_terminal().then(|| {
        guard_memory()?;
        let typed = Passphrase::new(rpassword::prompt_password(prompt)?.into_bytes());
        tidy(&typed).map_err(|cause| format!("cannot use that passphrase: {cause}").into())
    })
}

/// Leaves out what editors add to a line: a byte order mark before it, and line ends after it.
fn tidy(mut bytes: &[u8]) -> std::result::Result<Passphrase, String> {
    let is_cut_short = bytes.len() > MOST_BYTES + 5;
    while let [0xef, 0xbb, 0xbf, rest @ ..] | [rest @ .., b'\r' | b'\n'] = bytes {
        bytes = rest;
    }
    match bytes.len() {
        0 => Err("it is empty".into()),
        len if len > MOST_BYTES || is_cut_short => Err(format!("it is over {MOST_BYTES} bytes")),
        _ => Ok(Passphrase::new(bytes.to_vec())),
    }
}
