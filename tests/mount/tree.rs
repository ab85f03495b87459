//! What a move has to keep of a tree of files, and drives that are nearly full of such trees.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, lgetxattr, llistxattr, seek};

use crate::machine::{MIB, Machine};
use crate::rig::uncache;
use crate::site::random_bytes;

/// A description of each path below the top.
#[derive(Clone, Default, PartialEq)]
pub struct Tree(pub BTreeMap<PathBuf, String>);

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut list = [0; 4096];
    let len = llistxattr(path, &mut list).unwrap();
    let names = str::from_utf8(&list[..len]).unwrap().split_terminator('\0');
    let value = |name: &str| {
        let mut value = [0; 4096];
        let len = lgetxattr(path, name, &mut value).unwrap();
        (name.to_owned(), value[..len].to_vec())
    };
    names.map(value).collect()
}

/// A hash of a file's bytes, and where its first hole begins and ends.
fn contents(path: &Path) -> String {
    uncache(path).unwrap();
    let (mut hasher, file) = (DefaultHasher::new(), File::open(path).unwrap());
    fs::read(path).unwrap().hash(&mut hasher);
    let hole = seek(&file, SeekFrom::Hole(0)).unwrap_or(0);
    format!("{:x} {hole} {:?}", hasher.finish(), seek(&file, SeekFrom::Data(hole)).ok())
}

impl Tree {
    /// The tree that `tops` make together. A folder has the time of the newest of its parts.
    pub fn of(tops: &[PathBuf]) -> Tree {
        let (mut tree, mut times) = (Tree::default(), BTreeMap::new());
        let mut pending = Vec::from_iter(tops.iter().rev().map(|top| (top, PathBuf::new())));
        while let Some((top, folder)) = pending.pop() {
            for entry in top.join(&folder).read_dir().unwrap() {
                let path = folder.join(entry.unwrap().file_name());
                let full = top.join(&path);
                let about = full.symlink_metadata().unwrap();
                let time = times.entry(path.clone()).or_insert(about.modified().unwrap());
                *time = about.modified().unwrap().max(*time);
                let (mode, owner) = (about.mode(), (about.uid(), about.gid()));
                let mut text = format!("{mode:o} {owner:?} {:?}", xattrs(&full));
                if about.is_dir() {
                    pending.push((top, path.clone()));
                } else {
                    let target = fs::read_link(&full).ok();
                    let contents = about.is_file().then(|| contents(&full));
                    text += &format!(" {} {} {target:?} {contents:?}", about.nlink(), about.rdev());
                }
                tree.0.entry(path).or_insert(text);
            }
        }
        tree.0.iter_mut().for_each(|(path, text)| *text += &format!(" {:?}", times[path]));
        tree
    }

    #[track_caller]
    pub fn assert_is_at(&self, top: &Path) {
        let found = Tree::of(&[top.to_owned()]);
        for path in self.0.keys().chain(found.0.keys()) {
            assert_eq!(found.0.get(path), self.0.get(path), "{path:?}");
        }
    }
}

/// One file of every kind, with every kind of attribute. It is run in a branch.
pub const ODD_FILES: &str = r#"
    mkdir -p odd/empty odd/shared; cd odd
    echo text > plain; : > nothing; echo bytes > "$(printf 'caf\351\nline')"
    head -c 8192 /dev/urandom > sparse; truncate -s 3M sparse; echo end >> sparse
    truncate -s 1M hole
    echo linked > link1; ln link1 link2; ln link1 shared/link3
    ln -s ../nowhere dangling; ln dangling dangling2; ln -s shared folder-link
    mkfifo fifo; mknod null c 1 3
    echo program > set-id; chown 1000:100 set-id; chmod 6755 set-id
    chown -h 1001:101 dangling fifo shared; chmod 2770 shared; chmod 0 nothing
    setfattr -n user.comment -v kept plain shared; setfattr -h -n trusted.note -v root dangling
    setfacl -m u:1002:rw plain fifo; setfacl -m d:g:102:rwx,g:102:rx shared
    touch -h -d '1969-07-20 20:17:40.123456789' plain dangling shared empty
"#;

/// Writes so many MiB of files of mixed sizes below `top`. Their names have `number` in them.
pub fn write_films(top: &Path, number: usize, mib: usize) {
    let (mut rng, mut left) = (fastrand::Rng::with_seed(number as u64), mib * MIB);
    let mut file = 0;
    while left > 0 {
        let len = rng.usize(1..=[4000, 200_000, MIB][file % 3]).min(left);
        let folder = top.join(format!("films/{}", file % 7));
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(format!("{number}-{file}")), random_bytes(rng.u64(..), len)).unwrap();
        (left, file) = (left.saturating_sub(len.next_multiple_of(4096)), file + 1);
    }
}

impl Machine {
    /// Makes the tmpfs `drive{number}`, with `full_mib` of files in its folder `data`.
    pub fn branch(&self, number: usize, size_mib: usize, full_mib: usize) {
        self.tmpfs(&format!("drive{number}"), &format!("size={size_mib}m"));
        let top = self.path(&format!("drive{number}/data"));
        fs::create_dir(&top).unwrap();
        write_films(&top, number, full_mib);
    }

    /// The tree in the branches of the first `count` drives.
    pub fn branches(&self, count: usize) -> Tree {
        Tree::of(&Vec::from_iter((0..count).map(|it| self.path(&format!("drive{it}/data")))))
    }
}

/// The folder `name` on each of these drives.
pub fn on_drives(numbers: impl IntoIterator<Item = usize>, name: &str) -> String {
    Vec::from_iter(numbers.into_iter().map(|number| format!("drive{number}/{name}"))).join(" ")
}
