//! All that programs can see of a small tree, in terms that two filesystems share.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, lgetxattr, llistxattr};

/// The times that calls set explicitly are below this.
pub const LATEST_GIVEN_S: i64 = 1_000_000;

pub struct Tree(BTreeMap<PathBuf, Node>);

struct Node {
    about: Metadata,
    /// A file's size and digest, a link's target, or a directory's listing.
    contents: String,
    xattrs: Vec<(String, Vec<u8>)>,
}

impl Tree {
    pub fn read(root: &Path) -> Tree {
        let (mut nodes, mut pending) = (BTreeMap::new(), vec![PathBuf::from(".")]);
        while let Some(name) = pending.pop() {
            let path = root.join(&name);
            let about = path.symlink_metadata().unwrap();
            let contents = if about.is_dir() {
                let children = path.read_dir().unwrap();
                pending.extend(children.map(|child| name.join(child.unwrap().file_name())));
                listing(&path)
            } else if about.is_file() {
                let mut digest = DefaultHasher::new();
                fs::read(&path).unwrap().hash(&mut digest);
                format!("{} bytes {:x}", about.len(), digest.finish())
            } else {
                format!("{} bytes {:?}", about.len(), path.read_link().ok())
            };
            nodes.insert(name, Node { about, contents, xattrs: xattrs(&path) });
        }
        Tree(nodes)
    }

    pub fn paths(&self, is_wanted: impl Fn(&Metadata) -> bool) -> Vec<PathBuf> {
        self.0.iter().filter(|(_, it)| is_wanted(&it.about)).map(|(path, _)| path.clone()).collect()
    }

    /// A line for each path, which also says which of its times have changed since `earlier`.
    pub fn describe(&self, earlier: &Tree) -> Vec<String> {
        let line = |(path, Node { about, contents, xattrs }): (&PathBuf, &Node)| {
            let same_inode = |tree: &'_ Tree| tree.paths(|other| other.ino() == about.ino());
            let old = same_inode(earlier).first().map(|path| &earlier.0[path].about);
            let has_changed = |time: fn(&Metadata) -> _| old.map(|old| time(old) != time(about));
            let given_mtime = (about.mtime() < LATEST_GIVEN_S).then(|| about.modified().unwrap());
            format!(
                "{path:?} {:o} {}:{} links {} {:?} {contents} {xattrs:?} mtime {given_mtime:?} \
                 changed mtime {:?} ctime {:?} birth {:?}",
                about.mode(),
                about.uid(),
                about.gid(),
                about.nlink(),
                same_inode(self),
                has_changed(|it| (it.mtime(), it.mtime_nsec())),
                has_changed(|it| (it.ctime(), it.ctime_nsec())),
                old.map(|old| old.created().unwrap() != about.created().unwrap()),
            )
        };
        self.0.iter().map(line).collect()
    }
}

/// Each name with its type, and whether its number is the one that `stat` gives.
fn listing(directory: &Path) -> String {
    let entries = Dir::new(File::open(directory).unwrap()).unwrap().map(|entry| {
        let entry = entry.unwrap();
        let name = entry.file_name().to_str().unwrap();
        let has_its_number = directory.join(name).symlink_metadata().unwrap().ino() == entry.ino();
        format!("{name}:{:?}:{has_its_number}", entry.file_type())
    });
    let mut entries = Vec::from_iter(entries);
    entries.sort();
    entries.join(" ")
}

/// Those that this thread may list, in order.
pub fn xattr_names(path: &Path) -> rustix::io::Result<Vec<String>> {
    let mut list = [0; 1024];
    let len = llistxattr(path, &mut list[..])?;
    let text = std::str::from_utf8(&list[..len]).unwrap();
    let mut names = Vec::from_iter(text.split_terminator('\0').map(String::from));
    names.sort();
    Ok(names)
}

pub fn xattr(path: &Path, name: &str) -> rustix::io::Result<Vec<u8>> {
    let mut value = [0; 256];
    lgetxattr(path, name, &mut value[..]).map(|len| value[..len].to_vec())
}

fn xattrs(path: &Path) -> Vec<(String, Vec<u8>)> {
    let names = xattr_names(path).unwrap().into_iter();
    names.map(|name| (name.clone(), xattr(path, &name).unwrap())).collect()
}
