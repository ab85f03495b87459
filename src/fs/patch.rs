//! Making one [`Change`] to the live records, inside a transaction.
//!
//! A change may come from a hostile stream. So link counts, parents and marks are never taken from it:
//! they follow from the names, as they do for a program's calls. Whatever the changes, the records agree
//! with each other. An inode without a name is an orphan. Such a directory has the parent 0, and may have
//! entries until the transaction ends.

use std::ops::Range;

use super::acl::Acl;
use super::data::count_data;
use super::difference::{Attributes, Change, Source};
use super::inodes::{DIRECTORY_BYTES, NAME_BYTES, ROOT, store_xattr};
use super::marks::{self, Place};
use super::names::FIRST_POSITION;
use super::orphans::{drop_extents, drop_xattrs};
use super::xattrs::{VALUE_BYTES, XATTRS_PER_INODE};
use crate::error::{Error, Result};
use crate::meta::schema::{Entry, Ino, Inode, Marks};
use crate::store::{ACL_NAMES, CopyRange, Payload, State};

const TARGET_BYTES: usize = 4095;
const POSITION_END: u64 = 1 << 62;
const KINDS: [u32; 7] = [
    libc::S_IFREG,
    libc::S_IFDIR,
    libc::S_IFLNK,
    libc::S_IFIFO,
    libc::S_IFSOCK,
    libc::S_IFCHR,
    libc::S_IFBLK,
];

fn require(holds: bool, fault: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Impossible(fault)) }
}

impl Change {
    /// Fails for a change that no pool could have listed, whatever its files.
    pub fn check(&self) -> Result<()> {
        let is_number = |ino: &Ino| (ROOT..Ino::RECEIVED_END).contains(ino);
        let is_name = |name: &[u8]| (1..=NAME_BYTES).contains(&name.len()) && !name.contains(&0);
        let is_offset = |offset: u64| i64::try_from(offset).is_ok();
        match self {
            Change::Unlink { directory, position, entry }
            | Change::Link { directory, position, entry } => {
                require(is_number(directory) && is_number(&entry.ino), "a number is too large")?;
                require(*position < POSITION_END, "a number is too large")?;
                let (name, is_dots) = (&entry.name, matches!(&entry.name[..], b"." | b".."));
                require(is_name(name) && !name.contains(&b'/') && !is_dots, "a name is not valid")
            }
            Change::Inode { ino, attributes: it, .. } => {
                let kind = it.mode & !0o7777;
                require(is_number(ino) && is_offset(it.size), "a number is too large")?;
                require(
                    KINDS.contains(&kind) && it.flags & !Marks::CHATTR == 0,
                    "a mode is unknown",
                )?;
                let times = [it.atime, it.mtime, it.ctime, it.btime];
                require(times.iter().all(|it| it.nanos < 1_000_000_000), "a time is not valid")?;
                let target = &it.target;
                let is_target = (1..=TARGET_BYTES).contains(&target.len()) && !target.contains(&0);
                let fits = match kind {
                    libc::S_IFLNK => is_target && it.size == target.len() as u64,
                    libc::S_IFDIR => target.is_empty() && it.size == DIRECTORY_BYTES,
                    _ => target.is_empty() && (kind == libc::S_IFREG || it.size == 0),
                };
                require(fits, "a size or a link's target does not fit the type of its file")
            }
            Change::Xattr { ino, name, value } => {
                let fits =
                    value.as_ref().is_none_or(|value| match ACL_NAMES.contains(&&name[..]) {
                        true => value.len() <= VALUE_BYTES && Acl::parse(value.clone()).is_ok(),
                        false => value.len() <= VALUE_BYTES,
                    });
                require(is_number(ino) && is_name(name) && fits, "an attribute is not valid")
            }
            Change::Data { ino, range, source } => {
                let offset = if let Source::File { offset, .. } = source { *offset } else { 0 };
                let is_valid = is_offset(range.end) && is_offset(offset) && !range.is_empty();
                require(is_number(ino) && is_valid, "a range is not valid")
            }
        }
    }
}

/// Does one step's worth of `change`, and returns what is left. `payload` has its bytes, if any.
pub(super) fn step(
    state: &mut State,
    change: &Change,
    payload: Option<&Payload>,
) -> Result<Option<Change>> {
    match change {
        Change::Unlink { directory, entry, .. } => unlink(state, *directory, entry)?,
        Change::Link { directory, position, entry } => link(state, *directory, *position, entry)?,
        Change::Xattr { ino, name, value } => {
            let mut holder = existing(state, *ino)?;
            let has_room = holder.xattrs < XATTRS_PER_INODE || value.is_none();
            let has_room = has_room || state.files().xattr(*ino, name)?.is_some();
            require(has_room, "a file has too many attributes")?;
            store_xattr(state, *ino, &mut holder, name, value.as_deref())?;
            state.files_mut().put_inode(*ino, &holder)?;
        }
        Change::Inode { ino, is_new, attributes } => {
            return Ok((!put_inode(state, *ino, *is_new, attributes)?).then(|| change.clone()));
        }
        Change::Data { ino, range, source } => {
            let end = put_data(state, *ino, range.clone(), *source, payload)?;
            let source = match *source {
                Source::File { ino, offset } => {
                    Source::File { ino, offset: offset + (end - range.start) }
                }
                other => other,
            };
            return Ok((end < range.end).then_some(Change::Data {
                ino: *ino,
                range: end..range.end,
                source,
            }));
        }
    }
    Ok(None)
}

fn existing(state: &State, ino: Ino) -> Result<Inode> {
    state.files().find_inode(ino)?.ok_or(Error::Impossible("a file is missing"))
}

impl Inode {
    /// Inside a transaction, a directory can have links from below it and no name.
    pub fn has_name(&self) -> bool {
        self.links > 0 && (!self.is_directory() || self.parent != Ino(0))
    }
}

fn unlink(state: &mut State, directory: Ino, entry: &Entry) -> Result<()> {
    let mut holder = existing(state, directory)?;
    let name = state.files().name(directory, &entry.name)?.filter(|it| it.ino == entry.ino);
    let name = name.ok_or(Error::Impossible("a name that should go is not there"))?;
    let place = Place::new(state, directory, &holder, name.position)?;
    let unlinked = marks::edit(state, name.ino, |inode| {
        inode.links -= if inode.is_directory() { 2 } else { 1 };
        inode.parent = if inode.is_directory() { Ino(0) } else { inode.parent };
        place.leave(inode);
    })?;
    holder.links -= u32::from(unlinked.is_directory());
    state.files_mut().put_inode(directory, &holder)?;
    if !unlinked.has_name() {
        state.files_mut().set_orphan(name.ino, true);
    }
    state.files_mut().delete_entry(directory, name.position, &entry.name)
}

fn link(state: &mut State, directory: Ino, position: u64, entry: &Entry) -> Result<()> {
    let (mut holder, linked) = (existing(state, directory)?, existing(state, entry.ino)?);
    require(holder.is_directory() && linked.kind() == entry.kind, "a file has another type")?;
    require(state.files().name(directory, &entry.name)?.is_none(), "a name is there twice")?;
    require(holder.links.max(linked.links) < u32::MAX - 2, "a file has too many links")?;
    if linked.is_directory() {
        require(!linked.has_name(), "a folder has two names")?;
        let (mut ancestor, mut inode) = (directory, holder.clone());
        while ancestor != ROOT && inode.has_name() {
            ancestor = inode.parent;
            inode = state.files().inode(ancestor)?;
        }
        require(ancestor != entry.ino, "a folder is inside itself")?;
    }
    let is_free = position >= FIRST_POSITION && state.files().entry(directory, position)?.is_none();
    let position = if is_free { position } else { FIRST_POSITION.max(holder.last_position + 1) };
    let place = Place::new(state, directory, &holder, position)?;
    // A truncation that is not finished keeps the file on the list of orphans.
    let is_trimmed = linked.data_bytes == 0
        || state.resolver().data(entry.ino, &mut (linked.size..u64::MAX), 1)?.is_empty();
    marks::edit(state, entry.ino, |inode| {
        inode.links += if inode.is_directory() { 2 } else { 1 };
        place.enter(inode);
    })?;
    if !linked.has_name() && is_trimmed {
        state.files_mut().set_orphan(entry.ino, false);
    }
    holder.parent = if holder.has_name() { holder.parent } else { Ino(0) };
    holder.links += u32::from(linked.is_directory());
    holder.last_position = holder.last_position.max(position);
    state.files_mut().put_inode(directory, &holder)?;
    state.files_mut().put_entry(directory, position, entry)
}

/// Returns whether it is done. What the inode has to lose goes first, in steps.
fn put_inode(state: &mut State, ino: Ino, is_new: bool, new: &Attributes) -> Result<bool> {
    let (old, kind) = (state.files().find_inode(ino)?, new.mode & libc::S_IFMT);
    let mut inode = old.clone().unwrap_or_default();
    if is_new && ino != ROOT {
        require(!inode.has_name(), "a new file has the number of another")?;
    } else {
        require(old.is_some() && inode.kind() == kind, "a file is missing, or has another type")?;
    }
    require(!is_new || old.is_none() || state.files().is_empty(ino)?, "a new folder is not empty")?;
    let kept_bytes = if is_new { 0 } else { inode.size.min(new.size) };
    if !drop_extents(state, ino, &mut inode, kept_bytes..u64::MAX)?
        || is_new && !drop_xattrs(state, ino, &mut inode)?
    {
        return Ok(false);
    }
    if [kind, inode.kind()].contains(&libc::S_IFLNK) {
        state.files_mut().put_target(ino, (kind == libc::S_IFLNK).then_some(&new.target))?;
    }
    let Attributes { mode, uid, gid, rdev, size, atime, mtime, ctime, btime, flags, .. } = *new;
    let mut inode = Inode { mode, uid, gid, rdev, size, atime, mtime, ctime, btime, ..inode };
    inode.marks.flags = flags | if is_new { 0 } else { inode.marks.flags & !Marks::CHATTR };
    if old.is_some() {
        return state.files_mut().put_inode(ino, &inode).map(|()| true);
    }
    state.files_mut().set_orphan(ino, true);
    state.files_mut().add_inode(ino, &inode).map(|()| true)
}

/// Returns the offset that it came to.
fn put_data(
    state: &mut State,
    ino: Ino,
    range: Range<u64>,
    source: Source,
    payload: Option<&Payload>,
) -> Result<u64> {
    let (mut file, len) = (existing(state, ino)?, range.end - range.start);
    let has = |file: &Inode, end: u64| file.kind() == libc::S_IFREG && end <= file.size;
    require(has(&file, range.end), "data lies outside its file")?;
    let progress = match source {
        Source::Hole => state.edit_contents().punch(ino, range)?,
        Source::Bytes => {
            let payload = payload.filter(|it| it.end() == range.end && it.offset <= range.start);
            let payload = payload.ok_or(Error::Impossible("data has the wrong length"))?;
            state.edit_contents().write(ino, payload, range.start, file.data_bytes == 0)?
        }
        Source::File { ino: source, offset: from } => {
            let overlaps = source == ino && from.abs_diff(range.start) < len;
            let is_there = has(&existing(state, source)?, from + len);
            require(is_there && !overlaps, "a copy lies outside its source, or overlaps it")?;
            // A copy crosses a hole a few megabytes at a time, and a stream can name exabytes.
            let (mut seen, to) = (from..from + len, range.start);
            let data = state.resolver().data(source, &mut seen, 1)?;
            match data.first().map_or(seen.end, |it| it.start) - from {
                0 => {
                    state.edit_contents().copy(CopyRange { source, from, target: ino, to, len })?
                }
                hole_bytes => state.edit_contents().punch(ino, to..to + hole_bytes)?,
            }
        }
    };
    count_data(&mut file, progress);
    state.files_mut().put_inode(ino, &file).map(|()| progress.end)
}
