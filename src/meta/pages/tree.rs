//! The sled tree that holds the pages. Every search of sled goes through here.
//!
//! To step back from one node to the one before, sled 0.34.7 looks for the node's first key less
//! one, followed by four 0xff bytes. If a node begins between those two keys, which takes a longer
//! run of 0xff, it goes round in circles and then panics. The hidden inodes' numbers have such a
//! run, and an offset or a name may. So sled gets each 0xff of a key with a zero after it, which
//! keeps the keys in their order.

use std::ops::Bound::{self, Unbounded};

use super::fingers::Page;
use crate::error::Result;
use crate::meta::Bytes;
use crate::meta::index_dir::IndexDir;

/// Earlier releases keep their pages in sled's default tree, under keys that are not escaped. They
/// find that tree empty, and rebuild their index.
const NAME: &str = "pages";

pub(in crate::meta) struct Tree(sled::Tree);

fn escape(key: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(2 * key.len());
    for &byte in key {
        escaped.push(byte);
        escaped.extend((byte == 0xff).then_some(0));
    }
    escaped
}

fn unescape((escaped, page): Page) -> Page {
    let (mut key, mut follows_0xff) = (escaped.to_vec(), false);
    key.retain(|byte| !std::mem::replace(&mut follows_0xff, *byte == 0xff));
    (key.into(), page)
}

impl Tree {
    /// Takes over the pages that an earlier release has left, which saves a rebuild.
    pub fn open(db: &sled::Db, dir: &IndexDir) -> Result<Tree> {
        let (tree, mut has_room) = (Tree(db.open_tree(NAME)?), dir.room_check());
        for old in db.iter() {
            let (key, page) = old?;
            if !has_room(key.len() + page.len()) {
                return Err(dir.full());
            }
            tree.insert(&key, page)?;
            db.remove(key)?;
        }
        Ok(tree)
    }

    pub fn first_from(&self, from: Bound<&Bytes>) -> Result<Option<Page>> {
        let mut pages = self.0.range((from.map(|key| escape(key)), Unbounded));
        Ok(pages.next().transpose()?.map(unescape))
    }

    pub fn last_before(&self, key: &[u8]) -> Result<Option<Page>> {
        Ok(self.0.get_lt(escape(key))?.map(unescape))
    }

    pub fn insert(&self, key: &[u8], page: Bytes) -> Result<()> {
        Ok(self.0.insert(escape(key), page).map(drop)?)
    }

    pub fn remove(&self, key: &[u8]) -> Result<()> {
        Ok(self.0.remove(escape(key)).map(drop)?)
    }

    pub fn flush(&self) -> Result<()> {
        Ok(self.0.flush().map(drop)?)
    }
}

#[cfg(test)]
impl Tree {
    pub fn temporary() -> Tree {
        Tree(sled::Config::new().temporary(true).open().unwrap().open_tree(NAME).unwrap())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ops::Bound::Included;

    use super::*;

    /// The keys of some extents of a hidden inode, and then of the next kind of record.
    fn hidden_then_next(extents: u64) -> impl Iterator<Item = Vec<u8>> {
        let key =
            |tag: u8, id: u64, at: u64| [&[tag][..], &id.to_be_bytes(), &at.to_be_bytes()].concat();
        let hidden = (0..extents).map(move |at| key(0x15, u64::MAX - 1, at));
        hidden.chain((0..40).map(move |at| key(0x16, 1, at)))
    }

    #[test]
    fn every_key_finds_its_neighbours_wherever_a_node_begins_after_a_run_of_0xff() {
        for count in 40..60 {
            let (tree, keys) = (Tree::temporary(), BTreeSet::from_iter(hidden_then_next(count)));
            keys.iter().for_each(|key| tree.insert(key, Bytes::default()).unwrap());
            for (before, key) in keys.iter().zip(keys.iter().skip(1)) {
                assert_eq!(tree.last_before(key).unwrap().unwrap().0, before);
                let between = Bytes::from([before, &[0][..]].concat());
                assert_eq!(tree.first_from(Included(&between)).unwrap().unwrap().0, key);
            }
        }
    }

    #[test]
    fn the_pages_of_an_earlier_release_are_taken_over_and_none_is_left_for_it() {
        let temp = tempfile::tempdir().unwrap();
        let dir = IndexDir::new(temp.path()).unwrap();
        let db = dir.open().unwrap();
        hidden_then_next(40).for_each(|key| drop(db.insert(&key, &key[..]).unwrap()));
        let tree = Tree::open(&db, &dir).unwrap();
        assert!(db.is_empty());
        for key in hidden_then_next(40).map(Bytes::from) {
            assert_eq!(tree.first_from(Included(&key)).unwrap(), Some((key.clone(), key)));
        }
    }
}
