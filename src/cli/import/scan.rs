//! Reads the branches as the one tree that they are to become. It changes nothing.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::branches::Branches;
use super::contents;
use super::node::{FileId, Node, id_of, times_of};
use super::progress::Progress;

pub const NAME_IS_TAKEN: &str = "a different file has its name";

/// A folder of the merged tree.
pub struct Folder {
    /// From the top of the tree.
    pub path: PathBuf,
    /// The branches that have it, in order.
    pub branches: Vec<usize>,
}

pub struct Name {
    pub branch: usize,
    pub folder: usize,
    pub name: Box<OsStr>,
    /// It belongs to a file of an earlier branch, so this one may be dropped as a duplicate but
    /// never takes it.
    pub is_shadowed: bool,
}

/// One inode of any kind but a folder, with all its names in the branches.
pub struct Item {
    pub id: FileId,
    pub names: Vec<Name>,
    pub data_bytes: u64,
    block_bytes: u64,
    links: u64,
    /// The pool has a file of this name, size and time, as after an import that was interrupted.
    pub is_in_pool: bool,
}

impl Item {
    pub fn is_shadowed(&self) -> bool {
        self.names.iter().any(|name| name.is_shadowed)
    }

    pub fn has_links_outside(&self) -> bool {
        self.links > self.names.len() as u64
    }

    /// What the pool has to find room for.
    pub fn new_bytes(&self) -> u64 {
        if self.is_in_pool || self.is_shadowed() { 0 } else { self.data_bytes }
    }

    /// What its drive gains when it is gone.
    pub fn freed_bytes(&self) -> u64 {
        if self.has_links_outside() { 0 } else { self.block_bytes }
    }
}

/// Paths in the branches, each with the reason that it stays there.
pub type Reasons = BTreeMap<PathBuf, String>;

#[derive(Default)]
pub struct Scan {
    /// Each comes after its parent.
    pub folders: Vec<Folder>,
    pub items: Vec<Item>,
    /// What is not meant to move.
    pub skipped: Reasons,
    /// What cannot.
    pub left: Reasons,
}

/// One name in one branch.
struct Entry {
    branch: usize,
    about: Metadata,
    data_bytes: u64,
}

struct Scanner<'a> {
    branches: &'a Branches,
    pool: Option<&'a Node>,
    scan: Scan,
    /// The items with several links.
    linked: HashMap<FileId, usize>,
    /// The items with a name that they cannot have.
    clashing: Vec<usize>,
}

impl Scan {
    /// `pool` is the folder that the tree goes into, if it exists.
    pub fn of(branches: &Branches, pool: Option<&Node>, progress: &Progress) -> Scan {
        let (scan, linked, clashing) = Default::default();
        let mut scanner = Scanner { branches, pool, scan, linked, clashing };
        let all = (0..branches.list.len()).collect();
        let mut pending = vec![Folder { path: PathBuf::new(), branches: all }];
        while let Some(folder) = pending.pop() {
            pending.extend(scanner.read_folder(folder).into_iter().rev());
            progress.found(scanner.scan.items.len());
        }
        let Scanner { mut scan, mut clashing, .. } = scanner;
        clashing.sort_unstable();
        for at in &clashing {
            let paths = scan.source_paths(branches, &scan.items[*at]);
            scan.left.extend(paths.into_iter().map(|path| (path, NAME_IS_TAKEN.to_owned())));
        }
        let mut numbers = 0..;
        scan.items
            .retain(|_| numbers.next().is_some_and(|at| clashing.binary_search(&at).is_err()));
        scan
    }

    pub fn source_paths(&self, branches: &Branches, item: &Item) -> Vec<PathBuf> {
        let path = |name: &Name| {
            branches.list[name.branch].path.join(&self.folders[name.folder].path).join(&*name.name)
        };
        item.names.iter().map(path).collect()
    }
}

/// Whether two files are worth comparing byte for byte.
fn look_alike(one: &Metadata, other: &Metadata) -> bool {
    let outline = |it: &Metadata| (it.file_type(), it.size(), times_of(it).last_modification);
    outline(one) == outline(other)
}

impl Scanner<'_> {
    fn leave(&mut self, branch: usize, path: &Path, reason: impl ToString) {
        self.scan.left.insert(self.branches.list[branch].path.join(path), reason.to_string());
    }

    /// Returns the folders in it.
    fn read_folder(&mut self, mut folder: Folder) -> Vec<Folder> {
        let mut entries = BTreeMap::new();
        folder.branches.retain(|branch| {
            let listed = self.list(*branch, &folder.path, &mut entries);
            listed.map_err(|error| self.leave(*branch, &folder.path, error)).is_ok()
        });
        let in_pool = self.pool.and_then(|pool| pool.below(&folder.path).ok());
        let mut folders = Vec::new();
        for (name, entries) in entries {
            let path = folder.path.join(&name);
            let present = in_pool.as_ref().and_then(|it| it.child(&name).ok()?.about().ok());
            let holder = present.as_ref().unwrap_or(&entries[0].about);
            let mut branches = Vec::new();
            for (at, entry) in entries.iter().enumerate() {
                if !entry.about.is_dir() {
                    let item = self.add_name(entry, &name, present.is_none() && at > 0);
                    self.scan.items[item].is_in_pool |= present.is_some();
                    self.clashing.extend((!look_alike(holder, &entry.about)).then_some(item));
                } else if holder.is_dir() {
                    branches.push(entry.branch);
                } else {
                    self.leave(entry.branch, &path, NAME_IS_TAKEN);
                }
            }
            folders.extend((!branches.is_empty()).then_some(Folder { path, branches }));
        }
        self.scan.folders.push(folder);
        folders
    }

    fn list(
        &mut self,
        branch: usize,
        path: &Path,
        entries: &mut BTreeMap<OsString, Vec<Entry>>,
    ) -> io::Result<()> {
        let folder = self.branches.list[branch].root.below(path)?;
        for name in folder.names()? {
            let path = path.join(&name);
            match self.entry(branch, &folder, &path) {
                Ok(Some(entry)) => entries.entry(name).or_default().push(entry),
                Ok(None) => {}
                Err(error) => self.leave(branch, &path, error),
            }
        }
        Ok(())
    }

    fn entry(&mut self, branch: usize, folder: &Node, path: &Path) -> io::Result<Option<Entry>> {
        let Some(node) = folder.find(path.file_name().unwrap_or_default())? else {
            return Ok(None);
        };
        let about = node.about()?;
        if let Some(reason) = self.branches.reason_to_skip(branch, path, &about) {
            self.scan.skipped.insert(self.branches.list[branch].path.join(path), reason);
            return Ok(None);
        }
        let data_bytes = match about.is_file() {
            true if about.blocks() * 512 < about.size() => {
                contents::data_bytes(&node, about.size())?
            }
            true => about.size(),
            false => 0,
        };
        Ok(Some(Entry { branch, about, data_bytes }))
    }

    /// Adds a name in the folder that is being read, and returns the number of its item.
    fn add_name(&mut self, entry: &Entry, name: &OsStr, is_shadowed: bool) -> usize {
        let (Entry { branch, about, data_bytes }, items) = (entry, &mut self.scan.items);
        let (id, links) = (id_of(about), about.nlink());
        let at =
            if links > 1 { *self.linked.entry(id).or_insert(items.len()) } else { items.len() };
        if at == items.len() {
            items.push(Item {
                id,
                names: Vec::with_capacity(1),
                data_bytes: *data_bytes,
                block_bytes: about.blocks() * 512,
                links,
                is_in_pool: false,
            });
        }
        let folder = self.scan.folders.len();
        items[at].names.push(Name { branch: *branch, folder, name: name.into(), is_shadowed });
        at
    }
}
