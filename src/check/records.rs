//! The passes through the records, and the checks that look up a record's neighbours.

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::rules::{self, Quantity, decoded};
use super::sums::Sums;
use super::{Findings, Kind, Observer, progress};
use crate::disk::block::PAYLOAD_BYTES;
use crate::error::Result;
use crate::lock::Mutex;
use crate::meta::schema::*;
use crate::meta::{Index, Tables};

/// Returns the record that the last clean stop left. `is_tallied` says that every inode was counted
/// for its owners before the last commit.
pub fn check(
    index: &Index,
    is_tallied: bool,
    findings: &mut Findings,
    observer: Observer,
) -> Result<Startup> {
    let mut neighbours = Neighbours::new(index, findings);
    let hashed = pass(index, Sums::hashed(), is_tallied, "records", observer, |key, value| {
        neighbours.findings.report.records += 1;
        if rules::count(key, value, &mut |_, _, _| {}).is_some() {
            return neighbours.check(key, value);
        }
        let message = format!("the record with the key {} cannot be decoded", hex(key));
        neighbours.findings.add(Kind::Malformed, None, message);
        Ok(())
    })?;
    let startup = neighbours.startup;
    let Some((named, is_partial)) = hashed.lock().for_naming() else { return Ok(startup) };
    findings.report.more_disagreements |= is_partial;
    let named = pass(index, named, is_tallied, "details", observer, |_, _| Ok(()))?;
    for (quantity, [stated, found]) in named.lock().differences() {
        let (kind, ino, message) = quantity.describe(stated, found);
        findings.add(kind, ino, message);
    }
    Ok(startup)
}

/// Adds up all records as of the commit at which the pass ends, and shows each to `visit` while the
/// index holds one whole commit.
fn pass(
    index: &Index,
    sums: Sums<Quantity>,
    is_tallied: bool,
    activity: &str,
    observer: Observer,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<Arc<Mutex<Sums<Quantity>>>> {
    let sums = Arc::new(Mutex::new(sums));
    let shared = sums.clone();
    let mut scan = index.consistent_scan(Box::new(move |key, value, sign| {
        let sums = &mut shared.lock();
        rules::count(key, value, &mut |it, side, amount| {
            if is_tallied || !it.needs_tally() {
                sums.add(it, side, amount.wrapping_mul(sign));
            }
        });
    }))?;
    while scan.advance(&mut visit)? {
        observer(progress(activity, scan.read_bytes() >> 10, index.bytes() >> 10));
    }
    Ok(sums)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A neighbour that cannot be decoded counts as absent. It is reported in its own turn.
fn or_absent<R: Record>(value: Option<impl AsRef<[u8]>>) -> Option<R> {
    value.and_then(|value| Tables::decode(value.as_ref()).ok())
}

struct Neighbours<'a> {
    tables: Vec<(Family, Tables)>,
    findings: &'a mut Findings,
    startup: Startup,
}

impl<'a> Neighbours<'a> {
    fn new(index: &Index, findings: &'a mut Findings) -> Self {
        use Family::*;
        let families = [Catalog, Extents, Shared, Files, Versions, Snapshots, Quotas];
        let tables = families.map(|family| (family, index.scanned_tables(family))).into();
        Neighbours { tables, findings, startup: Startup::default() }
    }

    fn tables<R: Record>(&self) -> &Tables {
        let own = self.tables.iter().find(|(family, _)| *family == Family::of(&[R::TAG]));
        &own.expect("only the listed families are looked up").1
    }

    fn get<R: Record>(&self, key: &R::Key) -> Result<Option<R>> {
        Ok(or_absent(self.tables::<R>().get_encoded(&Tables::key::<R>(key))?))
    }

    /// Whether the record can be decoded is known.
    fn check(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        macro_rules! dispatch {
            ($($record:ident => $check:ident),*) => {
                match key[0] {
                    $($record::TAG => decoded::<$record>(key, value)
                        .map_or(Ok(()), |(key, record)| self.$check(key, record)),)*
                    _ => Ok(()),
                }
            };
        }
        dispatch! {
            Startup => startup, Group => group, Tail => tail, Extent => extent,
            Reference => reference, Share => share, Frame => frame, Inode => inode, Entry => entry,
            Orphan => orphan, Kept => kept, Past => past
        }
    }

    fn startup(&mut self, (): (), startup: Startup) -> Result<()> {
        self.startup = startup;
        Ok(())
    }

    // Stripes.

    fn group(&mut self, id: GroupId, group: Group) -> Result<()> {
        let mut add =
            |what| self.findings.add(Kind::Stripe, None, format!("group {} {what}", id.0));
        if group.stripes.windows(2).any(|pair| pair[0].slots().end > pair[1].slot) {
            add("has stripes whose slots overlap");
        }
        let is_spread = |it: &Stripe| BTreeSet::from_iter(it.disks()).len() == it.disks().count();
        if !group.stripes.iter().all(is_spread) {
            add("has a stripe with two shards on one disk");
        }
        Ok(())
    }

    /// How many bytes of an incomplete segment are on its shards.
    fn sharded_bytes(&self, id: SegmentId) -> Result<Option<u64>> {
        let found = self.get::<Fill>(&id)?.zip(self.get::<Segment>(&id)?).zip(self.get(&())?);
        let Some(((fill, segment), Layout { sub_blocks, .. })) = found else { return Ok(None) };
        let stripes = self.get::<Group>(&segment.group)?.unwrap_or_default().stripes;
        let Some(stripe) = stripes.iter().find(|it| it.segments == [id]) else { return Ok(None) };
        let row_bytes = |it: StoredCode| it.k * it.alpha * sub_blocks * PAYLOAD_BYTES as u64;
        Ok(self.get(&stripe.code)?.map(|code| fill.rows.saturating_mul(row_bytes(code))))
    }

    fn tail(&mut self, (segment, offset): (SegmentId, u64), _: Tail) -> Result<()> {
        if self.sharded_bytes(segment)?.is_none_or(|bytes| offset < bytes) {
            let id = segment.0;
            let message = format!("the journal holds byte {offset} of segment {id} for nothing");
            self.findings.add(Kind::Stripe, None, message);
        }
        Ok(())
    }

    // Files.

    fn extent(&mut self, (ino, offset): (Ino, u64), extent: Extent) -> Result<()> {
        let range = offset..offset.saturating_add(extent.len);
        match ino {
            Ino::FRAMES => Ok(()),
            Ino::SHARED => {
                if !covers_once(self.shares_in(&range)?, &range) {
                    let message = format!("the shared bytes {range:?} are stored, and not counted");
                    self.findings.add(Kind::Shared, None, message);
                }
                Ok(())
            }
            _ => self.within_file(ino, range.end),
        }
    }

    fn reference(&mut self, (ino, offset): (Ino, u64), reference: Reference) -> Result<()> {
        self.within_file(ino, offset.saturating_add(reference.len))
    }

    /// An orphan may be a file whose truncation is not finished.
    fn within_file(&mut self, ino: Ino, end: u64) -> Result<()> {
        let Some(size) = self.get::<Inode>(&ino)?.map(|it| it.size).filter(|size| *size < end)
        else {
            return Ok(());
        };
        if self.get::<Orphan>(&ino)?.is_some() {
            self.findings.add_pending("extents that a truncation has yet to drop");
        } else {
            let message = format!("inode {} has {size} bytes, and data up to byte {end}", ino.0);
            self.findings.add(Kind::Extent, Some(ino), message);
        }
        Ok(())
    }

    fn inode(&mut self, ino: Ino, inode: Inode) -> Result<()> {
        if inode.links == 0 && self.get::<Orphan>(&ino)?.is_none() {
            let message = format!("inode {} has no links, and is not listed for deletion", ino.0);
            self.findings.add(Kind::Inode, None, message);
        }
        Ok(())
    }

    fn orphan(&mut self, ino: Ino, _: Orphan) -> Result<()> {
        match self.get::<Inode>(&ino)? {
            Some(Inode { links: 0, .. }) => {}
            Some(_) => self.findings.add_pending("truncations that are not finished"),
            None => {
                let message = format!("inode {} is listed for deletion, and is missing", ino.0);
                self.findings.add(Kind::Inode, None, message);
            }
        }
        Ok(())
    }

    fn entry(&mut self, (directory, position): (Ino, u64), entry: Entry) -> Result<()> {
        let holds_it = |it: &Inode| it.kind() == libc::S_IFDIR && position <= it.last_position;
        let Some(holder) = self.get(&directory)?.filter(holds_it) else {
            let message = format!("inode {} cannot have its entry {position}", directory.0);
            self.findings.add(Kind::Name, None, message);
            return Ok(());
        };
        if self.get::<HadMarks>(&())?.is_none() {
            return Ok(());
        }
        let heritage = match self.get::<Marking>(&directory)? {
            Some(marking) if position < marking.position => marking.new,
            Some(marking) => marking.old,
            None => {
                let has_quota = self.get::<Quota>(&Account::Folder(directory))?.is_some();
                Heritage::of(directory, &holder, has_quota)
            }
        };
        let Some(inode) = self.get::<Inode>(&entry.ino)? else { return Ok(()) };
        let (marks, names) = (inode.marks, if inode.is_directory() { 1 } else { inode.links });
        let is_hidden_rightly =
            if heritage.hides { marks.hidden_links > 0 } else { marks.hidden_links < names };
        // A file that has had names in two projects may count for the other.
        if !is_hidden_rightly || inode.is_directory() && marks.project != heritage.project {
            let message =
                format!("inode {} lacks the marks of directory {}", entry.ino.0, directory.0);
            self.findings.add(Kind::Quota, Some(entry.ino), message);
        }
        Ok(())
    }

    // The shared space.

    /// The parts of `range` that records of one kind describe. `key` makes a key of an address,
    /// and `span` tells the address and the length of a record.
    fn parts_in<R: Record>(
        &self,
        range: &Range<u64>,
        key: impl Fn(u64) -> R::Key,
        span: impl Fn(R::Key, R) -> (u64, u64),
    ) -> Result<Vec<Range<u64>>> {
        let keys: RangeInclusive<_> = key(0)..=key(range.end.saturating_sub(1));
        let mut parts = Vec::new();
        for found in self.tables::<R>().scan::<R>(keys, true) {
            let (start, len) = found.map(|(key, record)| span(key, record))?;
            parts.push(start.max(range.start)..start.saturating_add(len).min(range.end));
            if start <= range.start {
                break;
            }
        }
        parts.retain(|part| !part.is_empty());
        Ok(parts)
    }

    fn shares_in(&self, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        self.parts_in(range, |at| ((), at), |((), at), share: Share| (at, share.len))
    }

    fn share(&mut self, ((), address): ((), u64), share: Share) -> Result<()> {
        let range = address..address.saturating_add(share.len);
        let mut parts = self.parts_in(&range, |at| at, |at, frame: Frame| (at, frame.len))?;
        parts.extend(self.parts_in(
            &range,
            |at| (Ino::SHARED, at),
            |key, it: Extent| (key.1, it.len),
        )?);
        let fault = match (share.files, share.snapshots) {
            (0, 0) => "are kept, and nothing refers to them",
            _ if !covers_once(parts, &range) => "are not stored exactly once",
            _ => return Ok(()),
        };
        self.findings.add(Kind::Shared, None, format!("the shared bytes {range:?} {fault}"));
        Ok(())
    }

    fn frame(&mut self, address: u64, frame: Frame) -> Result<()> {
        let parts = self.shares_in(&(address..address.saturating_add(frame.len)))?;
        let (stated, found): (u64, u64) =
            (frame.live_bytes, parts.iter().map(|it| it.end - it.start).sum());
        if stated != found || found == 0 {
            let message = format!("frame {address} counts {stated} live bytes, and has {found}");
            self.findings.add(Kind::Shared, None, message);
        }
        Ok(())
    }

    // Snapshots.

    fn kept(&mut self, key: Vec<u8>, _: Kept) -> Result<()> {
        let id = key.last_chunk().map_or(0, |id| u64::from_be_bytes(*id));
        match self.get::<Snapshot>(&SnapshotId(id))? {
            Some(_) => Ok(()),
            None => self.unneeded(format!("snapshot {id} is gone, and keeps record {}", hex(&key))),
        }
    }

    fn past(&mut self, ((ino, id), offset): ((Ino, SnapshotId), u64), past: Past) -> Result<()> {
        let range = offset..offset.saturating_add(past.len);
        if range.end <= self.size_in_snapshot(ino, id)? {
            return Ok(());
        }
        let (id, ino) = (id.0, ino.0);
        self.unneeded(format!("snapshot {id} keeps the bytes {range:?} of inode {ino} for nothing"))
    }

    /// It is 0 if the snapshot is gone, or has no name for the inode.
    fn size_in_snapshot(&self, ino: Ino, id: SnapshotId) -> Result<u64> {
        if self.get::<Snapshot>(&id)?.is_none_or(|snapshot| snapshot.last_ino < ino) {
            return Ok(0);
        }
        let key = |id: u64| [&Tables::key::<Inode>(&ino)[..], &[0], &id.to_be_bytes()].concat();
        let inode: Option<Inode> =
            match self.tables::<Kept>().range(key(id.0)..=key(u64::MAX), 1)?.pop() {
                Some((_, Kept(value))) => or_absent(value),
                None => self.get(&ino)?,
            };
        Ok(inode.filter(Inode::is_in_snapshots).map_or(0, |it| it.size))
    }

    /// Reports a record that no snapshot needs, unless a deletion is still being carried out.
    fn unneeded(&mut self, message: String) -> Result<()> {
        match self.get::<SnapshotTotals>(&())?.unwrap_or_default().unswept {
            0 => self.findings.add(Kind::Snapshot, None, message),
            _ => self.findings.add_pending("records that deleted snapshots still keep"),
        }
        Ok(())
    }
}

fn covers_once(mut parts: Vec<Range<u64>>, range: &Range<u64>) -> bool {
    parts.sort_by_key(|part| part.start);
    let follow = |end, part: &Range<u64>| (part.start == end).then_some(part.end);
    parts.iter().try_fold(range.start, follow) == Some(range.end)
}
