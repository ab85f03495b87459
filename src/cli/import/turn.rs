//! Moves a few files together, so that they share the pool's syncs.
//!
//! 1. Each is copied to a file that has no name in the tree. The pool is synced.
//! 2. The copy is read back and compared with its source, which is leased from now on. It gets its
//!    names, and the pool is synced again.
//! 3. If the source is still as it was, its names are removed.
//!
//! A crash leaves a file in its branch, in the pool, or in both. The next run finds the name in the
//! pool, and starts at step 2.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;

use super::branches::Branches;
use super::contents::Leased;
use super::node::{Attributes, FileId, Node, id_of, times_of};
use super::progress::Progress;
use super::scan::{Item, NAME_IS_TAKEN, Name, Scan};
use super::target::{Mounted, Target};
use crate::pool::Result;

pub struct Mover<'a> {
    pub branches: &'a Branches,
    pub scan: &'a Scan,
    pub pool: &'a Mounted,
    pub target: &'a Target,
    pub progress: &'a Progress,
}

/// A source and its copy.
struct Pair<'a> {
    item: &'a Item,
    source: Node,
    /// The source before it was read.
    about: Metadata,
    lease: Option<Leased>,
    copy: Node,
    /// The copy was made in this turn.
    is_new: bool,
    /// The names that the copy was given in this turn.
    given: Vec<&'a Name>,
}

fn changed() -> io::Error {
    io::Error::other("it changed during the move")
}

fn lease(source: &Node, about: &Metadata) -> io::Result<Option<Leased>> {
    about.is_file().then(|| Leased::open(source)).transpose()
}

impl Pair<'_> {
    fn check_unchanged(&self) -> io::Result<()> {
        let stamp = |it: &Metadata| {
            (it.size(), times_of(it).last_modification, it.ctime(), it.ctime_nsec(), it.nlink())
        };
        self.lease.as_ref().map_or(Ok(()), Leased::check)?;
        if stamp(&self.source.about()?) == stamp(&self.about) { Ok(()) } else { Err(changed()) }
    }
}

/// Removes `name` from `folder` if it still leads to that file.
fn remove(folder: &Node, name: &Name, id: FileId) -> io::Result<()> {
    let path = folder.path().join(&*name.name);
    if id_of(&path.symlink_metadata()?) == id { fs::remove_file(path) } else { Err(changed()) }
}

impl<'a> Mover<'a> {
    /// Returns how each item fared. An error means that the pool cannot be synced, or has failed
    /// `check_pool`, which comes before the removals.
    pub fn run(
        &self,
        items: &[&'a Item],
        check_pool: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<io::Result<()>>> {
        let pairs = Vec::from_iter(items.iter().map(|item| self.copy(item)));
        self.pool.sync()?;
        let verify_and_name = |pair: io::Result<Pair<'a>>| {
            let mut pair = pair?;
            self.verify(&mut pair)?;
            self.give_names(&mut pair).inspect_err(|_| self.withdraw(&pair))?;
            Ok(pair)
        };
        let pairs = Vec::from_iter(pairs.into_iter().map(verify_and_name));
        self.target.clear_staging()?;
        self.pool.sync()?;
        check_pool()?;
        Ok(pairs.into_iter().map(|pair: io::Result<Pair>| self.remove_source(&pair?)).collect())
    }

    fn source_folder(&self, name: &Name) -> io::Result<Node> {
        self.branches.list[name.branch].root.below(&self.scan.folders[name.folder].path)
    }

    fn pool_folder(&self, name: &Name) -> io::Result<Node> {
        self.target.top.below(&self.scan.folders[name.folder].path)
    }

    fn in_pool(&self, name: &Name) -> io::Result<Option<Node>> {
        let folder = self.pool_folder(name)?;
        match folder.find(&name.name)? {
            Some(found) if found.about()?.dev() == folder.about()?.dev() => Ok(Some(found)),
            None if !name.is_shadowed => Ok(None),
            _ => Err(io::Error::other(NAME_IS_TAKEN)),
        }
    }

    fn copy(&self, item: &'a Item) -> io::Result<Pair<'a>> {
        let source = self.source_folder(&item.names[0])?.child(&item.names[0].name)?;
        let about = source.about()?;
        if id_of(&about) != item.id || about.is_dir() {
            return Err(changed());
        }
        let mut present = None;
        for name in &item.names {
            present = present.or(self.in_pool(name)?);
        }
        let is_new = present.is_none();
        let copy = present.map_or_else(|| self.make_copy(&source, &about), Ok)?;
        Ok(Pair { item, source, about, lease: None, copy, is_new, given: Vec::new() })
    }

    fn make_copy(&self, source: &Node, about: &Metadata) -> io::Result<Node> {
        let (lease, attributes) = (lease(source, about)?, Attributes::of(source)?);
        let copy = self.target.stage(&attributes)?;
        if let Some(lease) = lease {
            lease.copy_to(&copy.0, attributes.size, &|bytes| self.progress.advance(bytes))?;
        }
        attributes.give_to(&copy)?;
        copy.set_times(&times_of(about))?;
        Ok(copy)
    }

    fn is_same(&self, pair: &Pair, copy: &Node) -> io::Result<bool> {
        let attributes = Attributes::of(&pair.source)?;
        let advance = |bytes| self.progress.advance(bytes);
        let equals = |lease: &Leased| lease.equals(copy, attributes.size, &advance);
        Ok(attributes == Attributes::of(copy)? && pair.lease.as_ref().map_or(Ok(true), equals)?)
    }

    fn verify(&self, pair: &mut Pair) -> io::Result<()> {
        pair.lease = lease(&pair.source, &pair.about)?;
        pair.check_unchanged()?;
        let is_same = self.is_same(pair, &pair.copy)?;
        pair.check_unchanged()?;
        match (is_same, pair.is_new) {
            (true, _) => Ok(()),
            (false, true) => Err(io::Error::other("its copy did not read back the same")),
            (false, false) => Err(io::Error::other(NAME_IS_TAKEN)),
        }
    }

    fn give_names(&self, pair: &mut Pair<'a>) -> io::Result<()> {
        let id = id_of(&pair.copy.about()?);
        for name in &pair.item.names {
            match self.in_pool(name)? {
                Some(found) if id_of(&found.about()?) == id || self.is_same(pair, &found)? => {}
                Some(_) => return Err(io::Error::other(NAME_IS_TAKEN)),
                None => {
                    pair.copy.link(&self.pool_folder(name)?, &name.name)?;
                    pair.given.push(name);
                }
            }
        }
        Ok(())
    }

    /// Takes back the names of a copy whose source stays, or the next run would find them taken. A
    /// copy that someone has written to keeps them, and so does one whose source is gone.
    fn withdraw(&self, pair: &Pair) {
        let Ok(copy) = pair.copy.about() else { return };
        if times_of(&copy).last_modification != times_of(&pair.about).last_modification {
            return;
        }
        for name in &pair.given {
            if self.source_folder(name).and_then(|it| it.child(&name.name)).is_ok() {
                // If the name stays, the next run reports it.
                _ = self.pool_folder(name).and_then(|folder| remove(&folder, name, id_of(&copy)));
            }
        }
    }

    fn remove_source(&self, pair: &Pair) -> io::Result<()> {
        pair.check_unchanged().inspect_err(|_| self.withdraw(pair))?;
        for name in &pair.item.names {
            self.in_pool(name)?
                .ok_or_else(|| io::Error::other("its copy was removed meanwhile"))?;
            remove(&self.source_folder(name)?, name, pair.item.id).map_err(|cause| {
                io::Error::other(format!("it was copied, but cannot be removed: {cause}"))
            })?;
        }
        Ok(())
    }
}
