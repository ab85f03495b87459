//! The records of inodes, names and attributes. The filesystem reaches them through these accessors
//! alone, and gives them their meaning.

use crate::error::Result;
use crate::meta::schema::{Entry, Ino, Inode, Inodes, Key, Name, Orphan, Target, Xattr};
use crate::meta::{Changes, Tables};

pub struct Files {
    tables: Tables,
}

impl Files {
    pub(super) fn new(tables: Tables) -> Self {
        Files { tables }
    }

    /// The records of a filesystem that has only its root.
    pub fn first_records(ino: Ino, root: &Inode) -> Changes {
        let inodes = Inodes { last: ino.0, count: 1 };
        Changes::from([Tables::change(&ino, Some(root)), Tables::change(&(), Some(&inodes))])
    }

    pub(super) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(super) fn tables_mut(&mut self) -> &mut Tables {
        &mut self.tables
    }

    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.tables.require::<Inodes>(&())?.count)
    }

    pub fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.tables.get(&ino)
    }

    /// An inode that another record refers to.
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.tables.require(&ino)
    }

    pub fn add_inode(&mut self, inode: &Inode) -> Result<Ino> {
        let Inodes { last, count } = self.tables.require(&())?;
        self.tables.put(&(), &Inodes { last: last + 1, count: count + 1 });
        self.tables.put(&Ino(last + 1), inode);
        Ok(Ino(last + 1))
    }

    pub fn put_inode(&mut self, ino: Ino, inode: &Inode) {
        self.tables.put(&ino, inode);
    }

    /// Deletes an inode with its attributes and its link target. It has no name and no extent left.
    pub fn delete_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        for name in self.xattr_names(ino, inode)? {
            self.put_xattr(ino, &name, None);
        }
        if inode.mode & libc::S_IFMT == libc::S_IFLNK {
            self.tables.delete::<Target>(&ino);
        }
        self.tables.delete::<Inode>(&ino);
        let inodes = self.tables.require::<Inodes>(&())?;
        self.tables.put(&(), &Inodes { count: inodes.count - 1, ..inodes });
        Ok(())
    }

    pub fn name(&self, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
        self.tables.get(&(directory, name.to_vec()))
    }

    /// Stores an entry both by its name and by its position.
    pub fn put_entry(&mut self, directory: Ino, position: u64, entry: &Entry) {
        self.tables.put(&(directory, entry.name.clone()), &Name { ino: entry.ino, position });
        self.tables.put(&(directory, position), entry);
    }

    pub fn delete_entry(&mut self, directory: Ino, position: u64, name: &[u8]) {
        self.tables.delete::<Name>(&(directory, name.to_vec()));
        self.tables.delete::<Entry>(&(directory, position));
    }

    /// The entries of a directory that come after position `after`, each with its position.
    pub fn entries(
        &self,
        directory: Ino,
        after: u64,
    ) -> impl Iterator<Item = Result<(u64, Entry)>> {
        let keys = (directory, after.saturating_add(1))..=(directory, u64::MAX);
        self.tables.scan(keys, false).map(|found| found.map(|((_, at), entry)| (at, entry)))
    }

    pub fn target(&self, ino: Ino) -> Result<Option<Vec<u8>>> {
        Ok(self.tables.get(&ino)?.map(|Target(bytes)| bytes))
    }

    pub fn put_target(&mut self, ino: Ino, target: &[u8]) {
        self.tables.put(&ino, &Target(target.to_vec()));
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.tables.get(&(ino, name.to_vec()))?.map(|Xattr(value)| value))
    }

    pub fn xattr_names(&self, ino: Ino, holder: &Inode) -> Result<Vec<Vec<u8>>> {
        if holder.xattrs == 0 {
            return Ok(Vec::new());
        }
        let (least, greatest) = Vec::limits();
        let xattrs = self.tables.scan::<Xattr>((ino, least)..=(ino, greatest), false);
        xattrs.map(|xattr| xattr.map(|((_, name), _)| name)).collect()
    }

    /// `None` deletes the attribute.
    pub fn put_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        match value {
            Some(value) => self.tables.put(&(ino, name.to_vec()), &Xattr(value.to_vec())),
            None => self.tables.delete::<Xattr>(&(ino, name.to_vec())),
        }
    }

    /// Whether the inode has no name, or has extents past its end.
    pub fn is_orphan(&self, ino: Ino) -> Result<bool> {
        Ok(self.tables.get::<Orphan>(&ino)?.is_some())
    }

    pub fn set_orphan(&mut self, ino: Ino, is_orphan: bool) {
        if is_orphan { self.tables.put(&ino, &Orphan) } else { self.tables.delete::<Orphan>(&ino) }
    }

    /// The first orphan from `first` on.
    pub fn next_orphan(&self, first: Ino) -> Result<Option<Ino>> {
        Ok(self.tables.range::<Orphan>(first..=Ino(u64::MAX), 1)?.first().map(|(ino, _)| *ino))
    }
}
