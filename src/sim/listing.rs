//! All that a program can see of a tree, by path. Two pools can be compared by it.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::fs::{Fs, Seek};
use crate::meta::schema::{Ino, Inode};

#[derive(Clone, PartialEq)]
pub struct Seen {
    /// With no field that depends on the pool's own history.
    pub inode: Inode,
    pub number: Ino,
    pub bytes: Vec<u8>,
    /// The offsets at which data and holes begin, in turns.
    pub edges: Vec<u64>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub type Listing = BTreeMap<Vec<u8>, Seen>;

pub fn list(fs: &Fs, root: Ino) -> Result<Listing> {
    let (mut listing, mut pending) = (Listing::new(), vec![(Vec::new(), root)]);
    while let Some((path, ino)) = pending.pop() {
        let mut inode = fs.attributes(ino)?;
        let (mut bytes, mut edges, mut xattrs) = (Vec::new(), Vec::new(), BTreeMap::new());
        match inode.kind() {
            libc::S_IFDIR => fs.names().list(ino, 2, |_, entry| {
                pending.push(([&path[..], b"/", &entry.name].concat(), entry.ino));
                true
            })?,
            libc::S_IFLNK => bytes = fs.names().read_link(ino)?,
            libc::S_IFREG => {
                bytes = fs.data().read(ino, 0, inode.size.min(1 << 20) as usize)?.to_vec();
                for goal in [Seek::Data, Seek::Hole].into_iter().cycle() {
                    let Ok(edge) = fs.data().seek(ino, edges.last().copied().unwrap_or(0), goal)
                    else {
                        break;
                    };
                    edges.push(edge);
                }
            }
            _ => {}
        }
        for name in fs.xattrs().names(ino)? {
            xattrs.insert(name.clone(), fs.xattrs().get(ino, &name)?);
        }
        let flags = inode.marks.flags & crate::meta::schema::Marks::CHATTR;
        (inode.parent, inode.last_position, inode.marks, inode.data_bytes) = Default::default();
        inode.marks.flags = flags;
        listing.insert(path, Seen { inode, number: ino.live(), bytes, edges, xattrs });
    }
    Ok(listing)
}

/// The first path at which two listings differ.
pub fn first_difference(one: &Listing, other: &Listing) -> Option<String> {
    let path = one.keys().chain(other.keys()).find(|path| one.get(*path) != other.get(*path))?;
    let [a, b] = [one, other].map(|it| it.get(path).map(|it| (&it.inode, it.number, &it.edges)));
    Some(format!("{}: {a:?} and {b:?}", path.escape_ascii()))
}
