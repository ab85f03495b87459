//! The equations that the records must satisfy, as the amounts that each record adds to them.

use libc::{S_IFDIR, S_IFLNK};

use super::Kind;
use super::sums::Side::{self, Found, Stated};
use crate::disk::DiskId;
use crate::meta::Tables;
use crate::meta::schema::*;

/// Something that one record states and others add up to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Quantity {
    /// An owner record states what an extent is found to be.
    Owner {
        ino: Ino,
        file_offset: u64,
        segment: SegmentId,
        offset: u64,
    },
    SegmentBytes(SegmentId),
    /// A segment states the group in whose stripes it is found.
    Membership(SegmentId, GroupId),
    DataBytes(Ino),
    Attributes(Ino),
    Targets(Ino),
    /// With the inode's type.
    Links(Ino, u32),
    /// A directory states the parent in which its entry is found.
    Parent {
        ino: Ino,
        parent: Ino,
    },
    /// The record by name states the one that is found by position.
    Entry {
        directory: Ino,
        position: u64,
        ino: Ino,
    },
    // These three are the changes in a count from the byte before an address to the byte at it.
    FileReferences(u64),
    SnapshotReferences(u64),
    FrameStorage(u64),
    Total(&'static str),
    StripesOfCode(CodeId),
    ShardsOnDisk(DiskId),
    UsedBytes(Account),
    UsedFiles(Account),
    /// The list states what the folder's marks are found to say.
    Exclusion(Ino),
}

const LIVE_BYTES: Quantity = Quantity::Total("live bytes");
const SEGMENTS: Quantity = Quantity::Total("segments");
const GROUPS: Quantity = Quantity::Total("groups");
const UNSOUND_SHARDS: Quantity = Quantity::Total("unsound shards");
const INODES: Quantity = Quantity::Total("inodes");
const FRAMED_BYTES: Quantity = Quantity::Total("live bytes in frames");
const FRAME_BYTES: Quantity = Quantity::Total("stored bytes of frames");
const SNAPSHOT_BYTES: Quantity = Quantity::Total("bytes that only snapshots keep");

type Add<'a> = &'a mut dyn FnMut(Quantity, Side, i64);

pub fn decoded<R: Record>(key: &[u8], value: &[u8]) -> Option<(R::Key, R)> {
    R::Key::read(&mut &key[1..]).zip(Tables::decode(value).ok())
}

/// Tells `add` the amounts of one record. If it cannot be decoded, it has none, and gives `None`.
pub fn count(key: &[u8], value: &[u8], add: Add) -> Option<()> {
    match *key.first()? {
        Totals::TAG => totals(decoded(key, value)?.1, add),
        Group::TAG => decoded(key, value).and_then(|(id, it)| group(id, it, add))?,
        Segment::TAG => {
            let (id, Segment { group, live_bytes }) = decoded(key, value)?;
            add(Quantity::Membership(id, group), Stated, 1);
            add(Quantity::SegmentBytes(id), Stated, live_bytes as i64);
        }
        Extent::TAG => decoded(key, value).map(|(key, it)| extent(key, it, add))?,
        Owner::TAG => {
            let ((segment, offset), Owner { ino, file_offset }) = decoded(key, value)?;
            add(Quantity::Owner { ino, file_offset, segment, offset }, Stated, 1);
        }
        Reference::TAG => {
            let ((ino, _), Reference { address, len }) = decoded(key, value)?;
            add(Quantity::DataBytes(ino), Found, len as i64);
            edges(Quantity::FileReferences, address, len)
                .for_each(|(it, step)| add(it, Found, step));
        }
        Past::TAG => {
            if let (_, Past { address: Some(address), len }) = decoded(key, value)? {
                let edges = edges(Quantity::SnapshotReferences, address, len);
                edges.for_each(|(it, step)| add(it, Found, step));
            }
        }
        Share::TAG => decoded(key, value).map(|(((), address), it)| share(address, it, add))?,
        Frame::TAG => {
            let (_, Frame { live_bytes, stored_at, stored_len, .. }) = decoded(key, value)?;
            add(FRAMED_BYTES, Found, live_bytes as i64);
            add(FRAME_BYTES, Found, stored_len as i64);
            let edges = edges(Quantity::FrameStorage, stored_at, stored_len);
            edges.for_each(|(it, step)| add(it, Stated, step));
        }
        SharedTotals::TAG => {
            let totals: SharedTotals = decoded(key, value)?.1;
            add(FRAMED_BYTES, Stated, totals.framed_bytes as i64);
            add(FRAME_BYTES, Stated, totals.frame_bytes as i64);
            add(SNAPSHOT_BYTES, Stated, totals.snapshot_only_bytes as i64);
        }
        Inodes::TAG => add(INODES, Stated, decoded::<Inodes>(key, value)?.1.count as i64),
        Inode::TAG => decoded(key, value).map(|(ino, it)| inode(ino, it, add))?,
        Name::TAG => {
            let ((directory, _), Name { ino, position }) = decoded(key, value)?;
            add(Quantity::Entry { directory, position, ino }, Stated, 1);
        }
        Entry::TAG => decoded(key, value).map(|(key, it)| entry(key, it, add))?,
        Target::TAG => add(Quantity::Targets(decoded::<Target>(key, value)?.0), Found, 1),
        Xattr::TAG | Acl::TAG | NamedXattr::TAG => {
            add(Quantity::Attributes(Ino::read(&mut &key[1..])?), Found, 1)
        }
        Used::TAG => decoded(key, value).map(|(account, it)| used(account, it, Stated, add))?,
        Excluded::TAG => add(Quantity::Exclusion(decoded::<Excluded>(key, value)?.0), Stated, 1),
        Fill::TAG => drop(decoded::<Fill>(key, value)?),
        Kept::TAG => drop(decoded::<Kept>(key, value)?),
        _ => {}
    }
    Some(())
}

/// A range adds one to the count from its start on, and takes it away again at its end.
fn edges(
    count: fn(u64) -> Quantity,
    start: u64,
    len: u64,
) -> impl Iterator<Item = (Quantity, i64)> {
    [(count(start), 1), (count(start.wrapping_add(len)), -1)].into_iter()
}

fn totals(totals: Totals, add: Add) {
    let mut state = |quantity, amount: u64| add(quantity, Stated, amount as i64);
    state(LIVE_BYTES, totals.live_bytes);
    state(SEGMENTS, totals.segments);
    state(GROUPS, totals.groups);
    state(UNSOUND_SHARDS, totals.unsound_shards);
    totals
        .stripes
        .into_iter()
        .for_each(|(code, count)| state(Quantity::StripesOfCode(code), count));
    totals.shards.into_iter().for_each(|(disk, count)| state(Quantity::ShardsOnDisk(disk), count));
}

fn group(id: GroupId, group: Group, add: Add) -> Option<()> {
    if group.stripes.iter().any(|stripe| stripe.segments.is_empty()) {
        return None;
    }
    add(GROUPS, Found, 1);
    for stripe in &group.stripes {
        let unsound = stripe.shards.iter().filter(|shard| shard.damaged || shard.disk.is_none());
        add(UNSOUND_SHARDS, Found, unsound.count() as i64);
        add(SEGMENTS, Found, stripe.segments.len() as i64);
        add(Quantity::StripesOfCode(stripe.code), Found, 1);
        stripe.disks().for_each(|disk| add(Quantity::ShardsOnDisk(disk), Found, 1));
        stripe.segments.iter().for_each(|it| add(Quantity::Membership(*it, id), Found, 1));
    }
    Some(())
}

fn extent((ino, file_offset): (Ino, u64), Extent { segment, offset, len }: Extent, add: Add) {
    add(Quantity::Owner { ino, file_offset, segment, offset }, Found, 1);
    add(Quantity::SegmentBytes(segment), Found, len as i64);
    add(LIVE_BYTES, Found, len as i64);
    match ino {
        Ino::SHARED => {}
        Ino::FRAMES => {
            let edges = edges(Quantity::FrameStorage, file_offset, len);
            edges.for_each(|(it, step)| add(it, Found, step));
        }
        _ => add(Quantity::DataBytes(ino), Found, len as i64),
    }
}

fn share(address: u64, Share { len, files, snapshots }: Share, add: Add) {
    let mut state = |quantity, count: u64| {
        let edges = edges(quantity, address, len);
        edges.for_each(|(it, step)| add(it, Stated, step.wrapping_mul(count as i64)));
    };
    state(Quantity::FileReferences, files);
    state(Quantity::SnapshotReferences, snapshots);
    add(SNAPSHOT_BYTES, Found, if files == 0 { len as i64 } else { 0 });
}

fn used(account: Account, Used { bytes, files }: Used, side: Side, add: Add) {
    add(Quantity::UsedBytes(account), side, bytes as i64);
    add(Quantity::UsedFiles(account), side, files as i64);
}

fn inode(ino: Ino, inode: Inode, add: Add) {
    let folder = Some(inode.marks.project).filter(|it| *it != Ino(0)).map(Account::Folder);
    for account in inode.owners().into_iter().chain(folder).filter(|_| ino != Ino::ROOT) {
        used(account, inode.used(), Found, add);
    }
    if inode.marks.has(Marks::EXCLUDED) {
        add(Quantity::Exclusion(ino), Found, 1);
    }
    add(INODES, Found, 1);
    add(Quantity::DataBytes(ino), Stated, inode.data_bytes as i64);
    add(Quantity::Attributes(ino), Stated, inode.xattrs.into());
    add(Quantity::Targets(ino), Stated, (inode.kind() == S_IFLNK).into());
    add(Quantity::Links(ino, inode.kind()), Stated, inode.links.into());
    if ino == Ino::ROOT {
        add(Quantity::Links(ino, S_IFDIR), Found, 2);
    } else if inode.kind() == S_IFDIR && inode.has_name() {
        add(Quantity::Parent { ino, parent: inode.parent }, Stated, 1);
    }
}

fn entry((directory, position): (Ino, u64), Entry { ino, kind, .. }: Entry, add: Add) {
    add(Quantity::Entry { directory, position, ino }, Found, 1);
    add(Quantity::Links(ino, kind), Found, 1);
    if kind == S_IFDIR {
        // Its `.` and its `..` are links too.
        add(Quantity::Links(ino, S_IFDIR), Found, 1);
        add(Quantity::Links(directory, S_IFDIR), Found, 1);
        add(Quantity::Parent { ino, parent: directory }, Found, 1);
    }
}

impl Quantity {
    /// Whether it adds up only once every inode has been counted for its owners.
    pub fn needs_tally(self) -> bool {
        matches!(self, Quantity::UsedBytes(it) | Quantity::UsedFiles(it) if !matches!(it, Account::Folder(_)))
    }

    /// The kind of disagreement, the inode that it is about, and a sentence.
    pub fn describe(self, stated: i64, found: i64) -> (Kind, Option<Ino>, String) {
        let counts =
            |who: String, what: &str| format!("{who} counts {stated} {what}, and has {found}");
        let of_inode =
            |kind, ino: Ino, what| (kind, Some(ino), counts(format!("inode {}", ino.0), what));
        let of_pool = |what: String| (Kind::Total, None, counts("the pool".into(), &what));
        let either = |if_stated, if_found| if stated > found { if_stated } else { if_found };
        let of_account = |account, what| {
            let who = match account {
                Account::Pool => "the root's quota".to_owned(),
                Account::Folder(Ino(ino)) => format!("the quota of directory {ino}"),
                Account::User(id) => format!("the quota of user {id}"),
                Account::Group(id) => format!("the quota of group {id}"),
            };
            (Kind::Quota, None, counts(who, what))
        };
        let shared = |message| (Kind::Shared, None, message);
        match self {
            Quantity::Owner { ino, file_offset, segment: SegmentId(segment), offset } => {
                let fault = either("has an owner record and no extent", "has no owner record");
                let place = format!("byte {file_offset} of inode {}", ino.0);
                (
                    Kind::Extent,
                    Some(ino),
                    format!("{place}, at {offset} in segment {segment}, {fault}"),
                )
            }
            Quantity::SegmentBytes(SegmentId(id)) => {
                (Kind::Extent, None, counts(format!("segment {id}"), "live bytes"))
            }
            Quantity::Membership(SegmentId(id), GroupId(group)) => {
                let fault = either("is in none of the stripes", "has no record as a member");
                (Kind::Stripe, None, format!("segment {id} {fault} of group {group}"))
            }
            Quantity::DataBytes(ino) => of_inode(Kind::Inode, ino, "bytes of data"),
            Quantity::Attributes(ino) => of_inode(Kind::Inode, ino, "attributes"),
            Quantity::Targets(ino) => of_inode(Kind::Inode, ino, "link targets"),
            Quantity::Links(ino, kind) => {
                of_inode(Kind::Name, ino, &format!("links of type {kind:#o}"))
            }
            Quantity::Parent { ino: Ino(ino), parent: Ino(parent) } => {
                let fault = either("has no entry in its parent", "does not name as its parent");
                (Kind::Name, None, format!("directory {ino} {fault}, directory {parent}"))
            }
            Quantity::Entry { directory: Ino(directory), position, ino: Ino(ino) } => {
                let fault = either("is not listed", "cannot be looked up by its name");
                (
                    Kind::Name,
                    None,
                    format!("entry {position} of directory {directory}, for inode {ino}, {fault}"),
                )
            }
            Quantity::FileReferences(address) => shared(format!(
                "the references of files are miscounted at the shared byte {address}"
            )),
            Quantity::SnapshotReferences(address) => shared(format!(
                "the references of snapshots are miscounted at the shared byte {address}"
            )),
            Quantity::FrameStorage(offset) => {
                shared(format!("the frames and the extents that hold them differ at byte {offset}"))
            }
            Quantity::UsedBytes(account) => of_account(account, "bytes"),
            Quantity::UsedFiles(account) => of_account(account, "files"),
            Quantity::Exclusion(Ino(ino)) => {
                let fault =
                    either("is listed as excluded, and is not", "is excluded, and not listed");
                (Kind::Snapshot, None, format!("directory {ino} {fault}"))
            }
            Quantity::Total(what) => of_pool(what.into()),
            Quantity::StripesOfCode(CodeId(code)) => of_pool(format!("stripes of code {code}")),
            Quantity::ShardsOnDisk(DiskId(disk)) => of_pool(format!("shards on disk {disk}")),
        }
    }
}
