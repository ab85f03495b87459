//! The real files that the demo copies. They are held in memory, so that a file which changes
//! meanwhile cannot spoil the comparison.

use std::collections::VecDeque;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::pool::paths::{self, shown};
use crate::pool::{Context, Result};

const MAX_BYTES: u64 = 192 << 20;
const MAX_FILES: usize = 3000;
const MAX_DIRS: usize = 20_000;
/// Less than this would not fill a few wide stripes, even of the smallest shards.
const MIN_BYTES: u64 = 8 << 20;
const SYSTEM_FOLDERS: [&str; 4] = ["/usr/bin", "/usr/lib", "/usr/share", "/nix/store"];

#[derive(Default)]
pub struct Sample {
    /// Each file's path in the pool, and its contents.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    pub bytes: u64,
    pub folders: Vec<String>,
}

impl Sample {
    /// Takes from `folder`, and from the system's folders if that gives too little.
    pub fn gather(folder: Option<&Path>) -> Result<Sample> {
        let mut sample = Sample::default();
        if let Some(folder) = folder {
            fs::read_dir(folder).cannot("read the folder", folder)?;
            sample.take(&paths::resolve(folder)?, "yours", MAX_FILES, MAX_BYTES);
        }
        let max_bytes = if folder.is_some() { 4 * MIN_BYTES } else { MAX_BYTES };
        for system in SYSTEM_FOLDERS {
            if sample.bytes < MIN_BYTES {
                let max_files = sample.files.len() + MAX_FILES;
                sample.take(Path::new(system), &system[1..], max_files, max_bytes);
            }
        }
        if sample.bytes < MIN_BYTES {
            return Err("too few files to show a merge; name a folder with 8 MiB or more".into());
        }
        Ok(sample)
    }

    /// Adds the readable regular files that fit, nearest the top first.
    fn take(&mut self, root: &Path, name: &str, max_files: usize, max_bytes: u64) {
        let before = self.files.len();
        let mut queue = VecDeque::from([PathBuf::new()]);
        'walk: for _ in 0..MAX_DIRS {
            let Some(dir) = queue.pop_front() else { break };
            for entry in fs::read_dir(root.join(&dir)).into_iter().flatten().flatten() {
                let room = max_bytes - self.bytes;
                if self.files.len() >= max_files || room < max_bytes / 100 {
                    break 'walk;
                }
                let relative = dir.join(entry.file_name());
                let Ok(found) = entry.metadata() else {
                    continue;
                };
                if found.is_dir() {
                    queue.push_back(relative);
                } else if found.is_file()
                    && found.len() <= room
                    && let Ok(contents) = read(&entry.path(), found.len())
                {
                    self.bytes += contents.len() as u64;
                    self.files.push((Path::new(name).join(relative), contents));
                }
            }
        }
        if self.files.len() > before {
            self.folders.push(shown(root));
        }
    }
}

fn read(path: &Path, max_bytes: u64) -> std::io::Result<Vec<u8>> {
    let mut contents = Vec::with_capacity(max_bytes as usize);
    fs::File::open(path)?.take(max_bytes).read_to_end(&mut contents)?;
    Ok(contents)
}
