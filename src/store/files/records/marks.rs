//! The records that follow from the marks of inodes: quotas, excluded folders, and the work of handing
//! marks down. A pool that has never had a mark or a quota looks up none of them.

use super::Files;
use crate::error::Result;
use crate::meta::schema::{Excluded, HadMarks, Ino, Inode, Marking, Marks, Tally};
use crate::store::files::quotas::Quotas;

impl Inode {
    /// Whether a snapshot that has this record shows the inode.
    pub fn is_in_snapshots(&self) -> bool {
        let names = if self.kind() == libc::S_IFDIR { self.links.min(1) } else { self.links };
        names > self.marks.hidden_links
    }

    /// The inode as a snapshot shows it, with only the links that the snapshot has.
    pub fn without_excluded(self) -> Option<Inode> {
        let links = match self.marks.has(Marks::EXCLUDED) {
            true => 2,
            false => self.links.saturating_sub(self.marks.hidden_links),
        };
        self.is_in_snapshots().then_some(Inode { links, ..self })
    }
}

impl Files {
    pub fn had_marks(&self) -> Option<HadMarks> {
        self.had_marks
    }

    pub fn quotas(&self) -> &Quotas {
        &self.quotas
    }

    pub fn quotas_mut(&mut self) -> &mut Quotas {
        &mut self.quotas
    }

    /// Whether an inode is in a snapshot that may leave out excluded folders. That of a transaction
    /// stands in for the live files, so it has them all.
    pub(super) fn hides_excluded(&self, ino: Ino) -> bool {
        self.had_marks.is_some_and(|it| it.had_exclusions)
            && !ino.is_live()
            && ino.snapshot() != self.snapshots.transaction().map(|it| it.before)
    }

    pub(super) fn is_shown_empty(&self, directory: Ino) -> Result<bool> {
        let is_shown = |it: Inode| it.is_in_snapshots() && !it.marks.has(Marks::EXCLUDED);
        Ok(self.hides_excluded(directory)
            && !self.get(directory, &directory.live())?.is_some_and(is_shown))
    }

    /// Keeps all that follows from an inode in step with it, before it is put or deleted.
    pub(super) fn follow_inode(&mut self, ino: Ino, new: Option<&Inode>) -> Result<()> {
        let marks = new.map(|it| it.marks).unwrap_or_default();
        let is_excluded = marks.has(Marks::EXCLUDED);
        let before = self.had_marks.unwrap_or_default();
        let had_marks = HadMarks {
            had_exclusions: before.had_exclusions || is_excluded,
            had_flags: before.had_flags || marks.has(Marks::CHATTR),
        };
        if marks != Marks::default() && self.had_marks != Some(had_marks) {
            self.tables.put(&(), &*self.had_marks.insert(had_marks));
        }
        if self.had_marks.is_none() && !self.quotas.counts_owners() && !self.quotas.is_project(ino)
        {
            return Ok(());
        }
        let old = self.tables.get::<Inode>(&ino)?;
        match (old.as_ref().is_some_and(|it| it.marks.has(Marks::EXCLUDED)), is_excluded) {
            (false, true) => self.tables.put(&ino, &Excluded),
            (true, false) => self.tables.delete::<Excluded>(&ino),
            _ => {}
        }
        self.quotas.follow(ino, old.as_ref(), new)
    }

    /// Puts an inode that differs only in marks which no snapshot looks at, so nothing is kept.
    pub fn put_unseen_marks(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        self.follow_inode(ino, Some(inode))?;
        self.tables.put(&ino, inode);
        Ok(())
    }

    pub fn excluded_folders(&self, limit: usize) -> Result<Vec<Ino>> {
        Ok(self.tables.first::<Excluded>(limit)?.into_iter().map(|(ino, _)| ino).collect())
    }

    pub fn marking(&self, directory: Ino) -> Result<Option<Marking>> {
        if self.had_marks.is_some() { self.tables.get(&directory) } else { Ok(None) }
    }

    pub fn first_marking(&self) -> Result<Option<(Ino, Marking)>> {
        if self.had_marks.is_some() { Ok(self.tables.first(1)?.pop()) } else { Ok(None) }
    }

    pub fn set_marking(&mut self, directory: Ino, marking: Option<Marking>) {
        if self.had_marks.is_none() {
            self.tables.put(&(), &*self.had_marks.insert(HadMarks::default()));
        }
        match marking {
            Some(marking) => self.tables.put(&directory, &marking),
            None => self.tables.delete::<Marking>(&directory),
        }
    }

    /// Counts the next inode for its owners. Returns false if all are counted.
    pub fn tally_next(&mut self) -> Result<bool> {
        let Some(first) = self.quotas.next_uncounted() else { return Ok(false) };
        match self.tables.range::<Inode>(first..=Ino::SNAPSHOTS, 1)?.pop() {
            Some((ino, inode)) => self.quotas.count(ino, &inode)?,
            None => self.quotas.set_tally(Tally::COMPLETE),
        }
        Ok(true)
    }
}
