//! The records of inodes, names and attributes. The filesystem reaches them through these accessors
//! alone, and gives them their meaning.
//!
//! A read takes the number of an inode in a snapshot as well, and answers with numbers in the same
//! snapshot. A change keeps the old value for the snapshots that see it. In an encrypted pool, keys
//! hold blinded names, because the index cannot encrypt the keys of its pages.
//!
//! During a transaction, a read of a live inode answers as the transaction's snapshot would. Only the
//! transaction's own updates see the records as they are.

mod attributes;
mod changes;
mod marks;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use attributes::ACL_NAMES;

use super::quotas::Quotas;
use super::snapshots::Snapshots;
use super::versions::Versions;
use crate::crypto;
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::meta::schema::{
    Entry, Family, HadMarks, Ino, Inode, Inodes, Kept, Name, Orphan, Record, Snapshot, SnapshotId,
    Target, Time,
};
use crate::meta::{Changes, Tables};

/// In the directory of snapshots, `.` and `..` take the positions up to this.
const DOT_POSITIONS: u64 = 2;
const SIZE_BOUNDS_KEPT: usize = 4096;

type Records<'a, R> = Box<dyn Iterator<Item = Result<(<R as Record>::Key, R)>> + 'a>;

pub struct Files {
    tables: Tables,
    versions: Versions,
    snapshots: Snapshots,
    quotas: Quotas,
    had_marks: Option<HadMarks>,
    /// The update under way belongs to the transaction.
    is_inside_transaction: bool,
    key: Option<Arc<crypto::Key>>,
    /// The size of all the ACLs that this mount has stored.
    acl_bytes: usize,
    /// For some files, a size that none of their snapshots exceeds. It spares an append a look at each.
    size_bounds: Mutex<HashMap<Ino, u64>>,
}

impl Files {
    pub(in crate::store) fn new(
        tables: impl Fn(Family) -> Tables,
        key: Option<Arc<crypto::Key>>,
    ) -> Result<Self> {
        let own = tables(Family::Files);
        Ok(Files {
            quotas: Quotas::new(tables(Family::Quotas), &own)?,
            had_marks: own.get(&())?,
            is_inside_transaction: false,
            tables: own,
            versions: Versions { tables: tables(Family::Versions) },
            snapshots: Snapshots::new(tables(Family::Snapshots))?,
            key,
            acl_bytes: 0,
            size_bounds: Mutex::default(),
        })
    }

    /// The records of a filesystem that has only its root.
    pub fn first_records(root: &Inode) -> Changes {
        let inodes = Inodes { last: Ino::ROOT.0, count: 1 };
        Changes::from([Tables::change(&Ino::ROOT, Some(root)), Tables::change(&(), Some(&inodes))])
    }

    pub(in crate::store) fn tables(&self) -> [&Tables; 4] {
        [&self.tables, &self.versions.tables, &self.snapshots.tables, &self.quotas.tables]
    }

    pub(in crate::store) fn tables_mut(&mut self) -> [&mut Tables; 4] {
        let Files { tables, versions, snapshots, quotas, .. } = self;
        [tables, &mut versions.tables, &mut snapshots.tables, &mut quotas.tables]
    }

    /// Rises with every change to a file or a snapshot.
    pub(in crate::store) fn edits(&self) -> u64 {
        self.tables().into_iter().map(Tables::edits).sum()
    }

    pub(in crate::store) fn edited_bytes(&self) -> u64 {
        self.tables().into_iter().map(Tables::edited_bytes).sum()
    }

    // Records of any kind. `holder` is the inode that the key starts with.

    /// The snapshot that a read of the inode goes to.
    pub fn viewer(&self, ino: Ino) -> Option<SnapshotId> {
        let transaction = self.snapshots.transaction().filter(|_| !self.is_inside_transaction);
        ino.snapshot().or(transaction.map(|it| it.before))
    }

    pub fn is_in_transaction(&self) -> bool {
        self.snapshots.transaction().is_some()
    }

    pub(in crate::store) fn set_inside_transaction(&mut self, is_inside: bool) {
        self.is_inside_transaction = is_inside;
    }

    /// Whether the inode was made before the snapshot, which still exists.
    fn is_possible(&self, holder: Ino, id: SnapshotId) -> bool {
        self.snapshots.get(id).is_some_and(|snapshot| holder.live() <= snapshot.last_ino)
    }

    fn get<R: Record>(&self, holder: Ino, key: &R::Key) -> Result<Option<R>> {
        match self.viewer(holder) {
            None => self.tables.get(key),
            Some(id) if !self.is_possible(holder, id) => Ok(None),
            Some(id) => self.versions.get(id, key)?.map_or_else(|| self.tables.get(key), Ok),
        }
    }

    fn scan<R: Record<Key: Ord + 'static> + 'static>(
        &self,
        holder: Ino,
        keys: RangeInclusive<R::Key>,
    ) -> Records<'_, R> {
        match self.viewer(holder) {
            None => Box::new(self.tables.scan(keys, false)),
            Some(id) if !self.is_possible(holder, id) => Box::new(std::iter::empty()),
            Some(id) => Box::new(self.versions.scan(&self.tables, id, keys)),
        }
    }

    fn set<R: Record>(&mut self, holder: Ino, key: &R::Key, value: Option<&R>) -> Result<()> {
        assert!(self.viewer(holder).is_none(), "a snapshot is never changed");
        if self.is_in_snapshot(holder) {
            let key = Tables::key::<R>(key);
            let old = || Ok(Kept(self.tables.get_encoded(&key)?.map(|it| it.to_vec().into())));
            self.versions.keep(&self.snapshots, &key, SnapshotId::LIVE, old)?;
            if value.is_none() {
                self.versions.note_absent(&key)?;
            }
        }
        self.snapshots.note_change();
        match value {
            Some(value) => self.tables.put(key, value),
            None => self.tables.delete::<R>(key),
        }
        Ok(())
    }

    fn name_key(&self, holder: Ino, name: &[u8]) -> (Ino, Vec<u8>) {
        let ino = holder.live();
        (ino, self.key.as_ref().map_or_else(|| name.to_vec(), |key| key.blind(ino.0, name)))
    }

    // Inodes.

    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.tables.require::<Inodes>(&())?.count)
    }

    pub fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        if ino == Ino::SNAPSHOTS {
            return self.snapshots_inode().map(Some);
        }
        let found = self.get::<Inode>(ino, &ino.live())?;
        if ino.is_live() {
            return Ok(found);
        }
        let shown = match self.hides_excluded(ino) {
            true => found.and_then(Inode::without_excluded),
            false => found.filter(|inode| inode.links > 0),
        };
        Ok(shown.map(|inode| match ino.live() {
            Ino::ROOT => Inode { parent: Ino::SNAPSHOTS, ..inode },
            _ => Inode { parent: inode.parent.at(ino.snapshot()), ..inode },
        }))
    }

    /// Whoever can enter the root can list the snapshots.
    fn snapshots_inode(&self) -> Result<Inode> {
        let (root, totals) = (self.inode(Ino::ROOT)?, self.snapshots.totals());
        Ok(Inode {
            mode: libc::S_IFDIR | 0o555,
            links: 2 + self.snapshots.count() as u32,
            atime: totals.changed_at,
            mtime: totals.changed_at,
            ctime: totals.changed_at,
            xattrs: 0,
            marks: Default::default(),
            last_position: DOT_POSITIONS + totals.last_id,
            ..root
        })
    }

    /// An inode that another record refers to.
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.find_inode(ino)?.ok_or_else(|| Error::Index(format!("inode {} is missing", ino.0)))
    }

    /// The number that a new inode gets.
    pub fn next_ino(&self) -> Result<Ino> {
        Ok(Ino(self.tables.require::<Inodes>(&())?.last + 1))
    }

    /// `ino` is not in use, though it may have been.
    pub fn add_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let Inodes { last, count } = self.tables.require(&())?;
        self.tables.put(&(), &Inodes { last: last.max(ino.0), count: count + 1 });
        self.put_inode(ino, inode)
    }

    pub fn put_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        self.follow_inode(ino, Some(inode))?;
        self.set(ino, &ino, Some(inode))
    }

    /// Deletes an inode with its link target. It has no name, no extent and no attribute left.
    pub fn delete_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.mode & libc::S_IFMT == libc::S_IFLNK {
            self.put_target(ino, None)?;
        }
        self.follow_inode(ino, None)?;
        self.set::<Inode>(ino, &ino, None)?;
        let inodes = self.tables.require::<Inodes>(&())?;
        self.tables.put(&(), &Inodes { count: inodes.count - 1, ..inodes });
        Ok(())
    }

    // Names.

    pub fn name(&self, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
        if directory == Ino::SNAPSHOTS {
            let root = |id: SnapshotId| Name {
                ino: Ino::ROOT.at(Some(id)),
                position: DOT_POSITIONS + id.0,
            };
            return Ok(self.snapshots.find(name).map(root));
        }
        if self.is_shown_empty(directory)? {
            return Ok(None);
        }
        let found = self.get::<Name>(directory, &self.name_key(directory, name))?;
        Ok(found.map(|name| Name { ino: name.ino.at(directory.snapshot()), ..name }))
    }

    /// Stores an entry both by its name and by its position.
    pub fn put_entry(&mut self, directory: Ino, position: u64, entry: &Entry) -> Result<()> {
        let name = Name { ino: entry.ino, position };
        self.set(directory, &self.name_key(directory, &entry.name), Some(&name))?;
        self.set(directory, &(directory, position), Some(entry))
    }

    pub fn delete_entry(&mut self, directory: Ino, position: u64, name: &[u8]) -> Result<()> {
        self.set::<Name>(directory, &self.name_key(directory, name), None)?;
        self.set::<Entry>(directory, &(directory, position), None)
    }

    /// The entries of a directory whose positions are in `positions`, each with its position.
    pub fn entries(
        &self,
        directory: Ino,
        positions: RangeInclusive<u64>,
    ) -> Box<dyn Iterator<Item = Result<(u64, Entry)>> + '_> {
        if directory == Ino::SNAPSHOTS || positions.is_empty() {
            let first = SnapshotId(positions.start().saturating_sub(DOT_POSITIONS));
            let entries = self.snapshots.named(first).map(|(id, snapshot)| {
                let (ino, name) = (Ino::ROOT.at(Some(id)), snapshot.name.clone());
                (DOT_POSITIONS + id.0, Entry { ino, kind: libc::S_IFDIR, name })
            });
            return Box::new(entries.take_while(move |(at, _)| positions.contains(at)).map(Ok));
        }
        match self.is_shown_empty(directory) {
            Ok(false) => {}
            result => return Box::new(result.err().into_iter().map(Err)),
        }
        let keys = (directory.live(), *positions.start())..=(directory.live(), *positions.end());
        let placed = move |((_, at), entry): (_, Entry)| {
            (at, Entry { ino: entry.ino.at(directory.snapshot()), ..entry })
        };
        Box::new(self.scan(directory, keys).map(move |found| found.map(placed)))
    }

    pub fn entry(&self, directory: Ino, position: u64) -> Result<Option<Entry>> {
        Ok(self.entries(directory, position..=position).next().transpose()?.map(|(_, it)| it))
    }

    pub fn is_empty(&self, directory: Ino) -> Result<bool> {
        Ok(self.entries(directory, 0..=u64::MAX).next().transpose()?.is_none())
    }

    pub fn target(&self, ino: Ino) -> Result<Option<Vec<u8>>> {
        Ok(self.get(ino, &ino.live())?.map(|Target(bytes)| bytes))
    }

    pub fn put_target(&mut self, ino: Ino, target: Option<&[u8]>) -> Result<()> {
        self.set(ino, &ino, target.map(|it| Target(it.to_vec())).as_ref())
    }

    // Orphans. No snapshot sees these records.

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

    // Snapshots.

    pub fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    pub fn snapshots_mut(&mut self) -> &mut Snapshots {
        &mut self.snapshots
    }

    /// Whether a live inode is older than some snapshot, so that changing it takes room.
    pub fn is_in_snapshot(&self, ino: Ino) -> bool {
        self.snapshots.viewers(ino, SnapshotId::LIVE).next().is_some()
    }

    /// Tells `visit` the size that a file has in each snapshot before `id`, latest first, for as long
    /// as that returns true. A file that a snapshot does not show has none. If no size is above `floor`, it may
    /// leave them all out.
    pub(in crate::store) fn visit_sizes(
        &self,
        ino: Ino,
        id: SnapshotId,
        floor: u64,
        mut visit: impl FnMut(SnapshotId, u64) -> Result<bool>,
    ) -> Result<()> {
        let size = |inode: &Option<Inode>| {
            inode.as_ref().filter(|it| it.is_in_snapshots()).map_or(0, |it| it.size)
        };
        let mut viewers = self.snapshots.viewers(ino, id);
        let is_bounded = || self.size_bounds.lock().get(&ino).is_some_and(|bound| *bound <= floor);
        let Some(latest) = viewers.next().filter(|_| !is_bounded()) else { return Ok(()) };
        let mut inode = self.get::<Inode>(ino.at(Some(latest)), &ino)?;
        let mut largest = size(&inode);
        if !visit(latest, largest)? {
            return Ok(());
        }
        let mut older = self.versions.before::<Inode>(latest, &ino)?.into_iter().peekable();
        for viewer in viewers {
            while let Some((_, version)) = older.next_if(|(kept_for, _)| *kept_for >= viewer) {
                inode = version;
            }
            largest = largest.max(size(&inode));
            if !visit(viewer, size(&inode))? {
                return Ok(());
            }
        }
        let mut bounds = self.size_bounds.lock();
        if bounds.len() >= SIZE_BOUNDS_KEPT {
            bounds.clear();
        }
        bounds.extend((id == SnapshotId::LIVE).then_some((ino, largest)));
        Ok(())
    }

    pub(in crate::store) fn add_snapshot(
        &mut self,
        name: &[u8],
        taken_at: Time,
        is_automatic: bool,
    ) -> Result<SnapshotId> {
        self.size_bounds.get_mut().clear();
        let last_ino = Ino(self.tables.require::<Inodes>(&())?.last);
        self.snapshots.add(Snapshot { name: name.to_vec(), taken_at, last_ino, is_automatic })
    }

    /// Goes through some kept values, from `first` on, and returns where to go on. It changes at
    /// most one record's versions.
    pub(in crate::store) fn sweep(&mut self, first: Vec<u8>) -> Result<Option<Vec<u8>>> {
        self.versions.sweep(&self.tables, &self.snapshots, first)
    }
}
